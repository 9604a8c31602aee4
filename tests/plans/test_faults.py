"""Faults during a loop, with a real catalog."""

import errno
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from rig import Rig
from support import ROOT

import ff_bluesky
from ff_bluesky import plans
from ff_bluesky.catalog import find_run
from ff_bluesky.catalog.journal import Journal
from ff_bluesky.errors import HardwareError, NoLightError, RecordingError

GOOD = 6  # iterations before the fault


@pytest.fixture(scope="module")
def catalog(tmp_path_factory):
    return tmp_path_factory.mktemp("faults")


def after(rig, iterations, action):
    """Do something once, when that many iterations are recorded."""
    done = []

    def watch(name, doc):
        if name == "event" and doc["data"].get("iteration") == iterations - 1 and not done:
            done.append(action())

    rig.RE.subscribe(watch)


def break_method(driver, name, failure, times=np.inf):
    """Make a driver's method fail. Gives the function that mends it."""
    real, calls = getattr(driver, name), []

    def broken(*args):
        calls.append(args)
        if len(calls) <= times:
            failure()
        return real(*args)

    setattr(driver, name, broken)
    return lambda: setattr(driver, name, real)


def unplugged():
    raise OSError("device removed")


def light_off(rig, _):
    rig.twin.lit = False
    return lambda: setattr(rig.twin, "lit", True)


def camera_vanishes(rig, _):
    return break_method(rig.twin.camera, "expose", unplugged)


def write_fails(rig, _):
    return break_method(rig.twin.slm, "write", unplugged, times=2)


def camera_hangs(rig, _):
    wake = threading.Event()
    mend = break_method(rig.twin.camera, "expose", wake.wait)
    return lambda: (mend(), wake.set())


def disk_fills(_, monkeypatch):
    def full(*args):
        monkeypatch.undo()  # as when the recorder frees the space that it holds in reserve
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Journal, "append", full)
    return monkeypatch.undo


@pytest.mark.parametrize(
    ("fault", "error", "words"),
    [
        (light_off, NoLightError, "No light"),
        (camera_vanishes, HardwareError, "camera failed.*device removed"),
        (write_fails, HardwareError, "slm failed.*device removed"),
        (camera_hangs, HardwareError, "camera hangs"),
        (disk_fills, RecordingError, "is full"),
    ],
)
def test_a_fault_loses_nothing(catalog, monkeypatch, fault, error, words):
    rig, mends = Rig(camera={"timeout": 2}), []
    recorder = ff_bluesky.record(rig.RE, catalog)
    after(rig, GOOD, lambda: mends.append(fault(rig, monkeypatch)))
    with pytest.raises(error, match=words):
        rig.run(plans.ff_loop, 20)
    failed = rig.last("start")["uid"]
    best = rig.events()[-1]["best_iteration"]
    assert best >= GOOD - 2
    np.testing.assert_array_equal(rig.slm.phase.get(), rig.column("slm_phase")[best])
    assert rig.twin.truth().strehl > 0.95

    mends[0]()
    rig.run(plans.ff_loop, 2)
    recorder.close()
    stored = find_run(catalog, failed)
    assert stored.length() >= GOOD
    assert stored.outcome == "fail"
    assert find_run(catalog, -1).outcome == "success"


def test_a_write_that_hangs_and_then_lands_does_not_stay():
    rig, wake = Rig(slm={"timeout": 1}), threading.Event()
    after(rig, GOOD, lambda: break_method(rig.twin.slm, "write", wake.wait, times=1))
    with pytest.raises(HardwareError, match="slm hangs"):
        rig.run(plans.ff_loop, 20)
    best, clock = rig.twin.slm.frame, rig.twin.clock
    wake.set()
    deadline = time.monotonic() + 30
    while rig.twin.clock < clock + 0.09 and time.monotonic() < deadline:  # two more writes
        time.sleep(0.01)
    np.testing.assert_array_equal(rig.twin.slm.frame, best)


def test_a_dead_slm_says_that_the_best_pattern_is_not_on_it():
    rig = Rig()
    after(rig, GOOD, lambda: break_method(rig.twin.slm, "write", unplugged))
    with pytest.raises(HardwareError, match=r"NOT be put back.*restore_correction"):
        rig.run(plans.ff_loop, 20)


@pytest.mark.parametrize("plan", [plans.ff_loop, plans.ffgs_loop])
@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda image, blank: 0 * image, "No light"),
        (lambda image, blank: image + 2e-4 * image.max(), "background"),
        (lambda image, blank: blank, "more than the step explains"),
    ],
    ids=["dark", "room lights", "blank display"],
)
def test_one_bad_image_is_flagged_and_skipped(plan, spoil, words):
    rig = Rig()
    real, blank = rig.twin.image, rig.twin.image()
    after(rig, 10, lambda: setattr(rig.twin, "image", lambda: spoil(real(), blank)))
    after(rig, 11, lambda: setattr(rig.twin, "image", real))
    rig.run(plan, 20)
    assert np.flatnonzero(rig.column("skipped")).tolist() == [10]
    assert words in rig.column("flag")[10]
    np.testing.assert_array_equal(*rig.column("slm_phase")[10:12])
    assert rig.twin.truth().rms < 0.05


KILLED = """
import sys, time, ff_bluesky
from rig import Rig, plans
rig = Rig()
ff_bluesky.record(rig.RE, sys.argv[1])
def hang(name, doc):
    if name == "event" and doc["data"].get("iteration") == 12:
        print("ready", flush=True)
        time.sleep(300)
rig.RE.subscribe(hang)
rig.run(plans.ff_loop, 50)
"""


def test_after_kill_9_the_last_good_correction_comes_back(catalog):
    command = [sys.executable, "-c", KILLED, str(catalog)]
    with subprocess.Popen(command, cwd=ROOT / "tests", stdout=subprocess.PIPE) as process:
        assert process.stdout.readline().strip() == b"ready"
        process.send_signal(signal.SIGKILL)
    rig = Rig(calibrated=False)
    rig.run(plans.restore_correction, catalog=str(catalog))
    assert rig.twin.truth().strehl > 0.98
    killed = find_run(catalog, -1)
    assert (killed.outcome, killed.length()) == ("killed", 13)

    other = Rig(calibrated=False)
    other.run(plans.use_calibration, killed.uid[:8], catalog=str(catalog))
    assert other.slm.calibration.fingerprint == rig.slm.calibration.fingerprint
