from types import SimpleNamespace

import pytest

from ff_bluesky.bench import builtin_bench, checkup
from ff_bluesky.cli import main

FAULTY = """
import numpy as np
from ff_bluesky.bench import checkup
from ff_bluesky.sim import Twin, TwinConfig

twin = Twin(TwinConfig.small())

def camera(fault):

    expose = twin.camera.expose

    def faulty(exposure, frames):
        counts, used = expose(exposure, frames)
        if fault == "gamma":
            counts = 4095 * (counts / 4095) ** 0.5
        if fault == "black":
            counts = np.maximum(counts - 52, 0)
        return counts, used

    twin.camera.expose = faulty
    return twin.camera

def slm(fault):
    if fault == "late":
        write, pending = twin.slm.write, []
        twin.slm.write = pending.append
        checkup.time.sleep = lambda _: write(pending[-1])
    if fault == "broken":
        twin.slm.write = lambda frame: 1 / 0
    return twin.slm
"""


@pytest.fixture
def check(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(checkup, "time", SimpleNamespace(sleep=lambda _: None))

    def check(text, *options):
        (tmp_path / "bench.toml").write_text(text)
        status = main(["check", str(tmp_path / "bench.toml"), *options])
        lines = capsys.readouterr().out.splitlines()
        faults = [line for line in lines if line.startswith("FIX")]
        assert status == bool(faults)
        return faults, "\n".join(lines)

    return check


def twin(settings=""):
    return f'[camera]\ndriver="twin"\n[slm]\ndriver="twin"\n[twin]\npreset="small"\n{settings}'


@pytest.mark.parametrize("name", ["simulated", "basler_emulated"])
def test_a_working_bench_passes(check, name):
    faults, text = check(builtin_bench(name).read_text())
    assert not faults
    assert "The image changes with its pattern" in text
    assert "The bench works" in text


def test_faint_light_among_hot_pixels_raises_no_false_alarm(check):
    faults, text = check(twin("seed = 1\npeak_rate = 2e4\nhot_pixels = 50"))
    assert not faults
    assert "row 69" in text


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ("peak_rate = 0", "No light"),
        ("peak_rate = 1e10", "neutral-density"),
        ("stroke = 0", "polarisation"),
        ("stroke = 0\ndrift_rms = 0.02\nflux_noise = 0.05\njitter = 0.05", "polarisation"),
        ("psf_centre = [2, 80]", "edge"),
        ("q = 1.3", "longer focal length"),
    ],
)
def test_each_optical_fault_is_named_alone(check, settings, advice):
    faults, _ = check(twin(settings))
    assert len(faults) == 1
    assert advice in faults[0]


@pytest.mark.parametrize(
    ("fault", "advice"),
    [
        ("gamma", "gamma"),
        ("black", "black level"),
        ("late", "measure_settle_time"),
        ("broken", "ZeroDivisionError"),
    ],
)
def test_each_driver_fault_is_named(check, tmp_path, fault, advice):
    (tmp_path / "faulty.py").write_text(FAULTY)
    table = '[{0}]\ndriver = "faulty:{0}"\noptions = {{fault = "{1}"}}\n'
    faults, _ = check(table.format("camera", fault) + table.format("slm", fault))
    assert len(faults) == 1
    assert advice in faults[0]


def test_both_devices_are_tried_when_the_first_fails(check, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    camera = '[camera]\ndriver = "basler"\nemulated = true\nserial = 1\n'
    faults, _ = check(camera + '[slm]\ndriver = "window"\ndisplay = 0')
    assert "Camera 1 was not found" in faults[0]
    assert "no desktop" in faults[1]


def test_file_only_reports_mistakes_and_warnings(check, tmp_path):
    assert "Did you mean seed?" in check(twin("sed = 1"), "--file-only")[1]
    (tmp_path / "short.lut").write_text("5\n6\n7\n")
    text = "wavelength = 633\n" + twin().replace("[twin]", 'lut = "short.lut"\n[twin]')
    faults, text = check(text, "--file-only")
    assert not faults
    assert "cut short" in text
    assert "Connected" not in text
