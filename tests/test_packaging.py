"""The installed package, away from the checkout."""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT, require


def pip(*arguments):
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index"]
    subprocess.run([sys.executable, "-m", "pip", *map(str, arguments), *options], check=True)


def installed(source, folder):
    """Install into `folder`, and give a function that runs the command from there."""
    pip("install", "--target", folder / "site", source)

    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": str(folder / "site")}
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=folder,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert run("-c", "import ff_bluesky; print(ff_bluesky.__file__)").startswith(str(folder))
    return lambda *arguments: run(str(folder / "site/bin/ff-bluesky"), *arguments)


@pytest.mark.skipif(os.name == "nt", reason="runs the installed script through Python")
def test_the_demo_runs_from_a_wheel(tmp_path):
    pip("wheel", ROOT, "--wheel-dir", tmp_path)
    command = installed(next(tmp_path.glob("*.whl")), tmp_path)
    assert {p.name for p in (tmp_path / "site").iterdir() if "." not in p.name} == {
        "bin",
        "ff_bluesky",
    }

    rows = [line.split() for line in command("demo", "--quick").splitlines()]
    results = {row[0]: row for row in rows if row and row[0] in ("ff_loop", "ffgs_loop", "align")}
    assert len(results) == 3
    for _, _, _, before, after, true, _ in results.values():
        assert float(before) < 0.9 < 0.97 < float(true)
        assert float(after) == pytest.approx(float(true), abs=0.02)
    for name in ("demo.png", "calibration.png", "report.html"):
        assert (tmp_path / "ff-bluesky-demo" / name).stat().st_size > 20_000
    assert "dotf_calibration" in command("runs", "--catalog", "ff-bluesky-demo/catalog")


@pytest.mark.skipif(os.name == "nt", reason="runs the installed script through Python")
def test_a_git_url_installs_with_the_site_files(tmp_path):
    require(shutil.which("git") and (ROOT / ".git").exists(), "git and a clone")
    command = installed(f"git+{ROOT.as_uri()}", tmp_path)
    command("init", "lab")
    assert list((tmp_path / "lab/profile_collection/startup").glob("*.py"))
    assert "works" in command("check", "lab/devices/simulated.toml")
