import signal
import subprocess
import sys
import time

import numpy as np
import pandas
import pytest

from ff_bluesky.budget import studies, summary
from ff_bluesky.cli import main
from ff_bluesky.sim import ERROR_SOURCES, TwinConfig

BENCH = '[camera]\ndriver = "twin"\n[slm]\ndriver = "twin"\n[twin]\npreset = "small"\n'
SWEEP = ["--sweep", "peak_rate=9e6,3e3", "--methods", "ff", "ffgs-paper", "--iterations", "12"]


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    path = tmp_path_factory.mktemp("budget") / "bench.toml"
    path.write_text(BENCH)
    return path


def command(bench, folder, *more):
    return ["error-budget", str(bench), "-o", str(folder), "--wavefronts", "2", *more]


@pytest.fixture(scope="module")
def alone(bench):
    assert main(command(bench, bench.parent / "alone", *SWEEP, "--workers", "1")) == 0
    return (bench.parent / "alone" / "sweep.csv").read_text()


def test_a_dim_source_costs_accuracy(alone, bench):
    table = pandas.read_csv(bench.parent / "alone" / "sweep.csv")
    bright, dim = table[table.method == "ff"].groupby("case", sort=False).residual.mean()
    assert 0.01 < bright < 0.07 < dim


def test_processes_give_the_same_numbers_after_an_interruption(alone, bench, tmp_path):
    arguments = command(bench, tmp_path, *SWEEP, "--workers", "2")
    # A background job, as CI may be, hands down "ignore Ctrl-C"; a handler is not handed down.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen([sys.executable, "-m", "ff_bluesky.cli", *arguments])
    signal.signal(signal.SIGINT, before)
    with process:
        while not (kept := list(tmp_path.rglob("*.npz"))) and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGINT)
    assert process.returncode == 130
    stamps = [path.stat().st_mtime_ns for path in kept]
    assert main([*arguments, "--workers", "1"]) == 0
    assert [path.stat().st_mtime_ns for path in kept] == stamps
    assert (tmp_path / "sweep.csv").read_text() == alone


def test_a_dask_cluster_gives_the_same_numbers(alone, bench, tmp_path):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    with LocalCluster(n_workers=1, **options) as cluster:
        assert main(command(bench, tmp_path, *SWEEP, "--scheduler", cluster.scheduler_address)) == 0
    assert (tmp_path / "sweep.csv").read_text() == alone


def test_curves_are_drawn(bench, tmp_path):
    quick = ["--study", "curves", "--iterations", "1", "--methods", "ff", "fit", "--workers", "1"]
    assert main(command(bench, tmp_path, *quick, "--wavefronts", "1")) == 0
    assert {p.stem for p in tmp_path.glob("*.png")} == {"convergence", "rings", "profiles"}


def test_the_table_has_the_papers_rows_beside_ours():
    entries = studies.plan_study("table", studies.Base(TwinConfig(), {}, ["ff"], 3, 100))
    assert [entry.case.twin.errors for entry in entries[:9:3] + entries[-1:]] == [
        (),
        ("quantisation",),
        ("sampling",),
        ERROR_SOURCES,
    ]
    rows = [(row, "ff", [0.1, 0.2, np.nan][case.twin.seed]) for row, case in entries]
    text = summary.markdown(pandas.DataFrame(rows, columns=["case", "method", "residual"]), True)
    cells = [cell.strip() for cell in text.splitlines()[-1].split("|")[1:-1]]
    assert cells == ["all", "0.12 +- 0.01", "0.150 +- 0.071 (1 gave up)", "0.08 +- 0.00"]


@pytest.mark.parametrize(
    ("sweep", "words"),
    [
        ("jiter=1,2", "Did you mean jitter"),
        ("q", "KEY=VALUE"),
        ("q=4,many", "valid number"),
        ("q=1.5", "at least 2 pixels"),
        ("aperture=square", "'iris'"),
        ("gain=3", "at most 1"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_work(bench, tmp_path, capsys, sweep, words):
    assert main(command(bench, tmp_path / "out", "--sweep", sweep)) == 1
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
