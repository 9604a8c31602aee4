import numpy as np
import pytest
from bluesky import plans as bp
from bluesky.utils import RunEngineInterrupted
from ophyd.sim import SynAxis, SynSignal
from rig import Rig

import ff_bluesky
from ff_bluesky import CalibrationError, analysis, plans
from ff_bluesky.plans.holding import Hold

POINTS = 12


def drifting_scan(**hold):
    """A stock scan that dwells on each point, with the true Strehl ratio as its detector."""
    rig, motor = Rig(drift_rate=0.012, aberration_rms=0.1), SynAxis(name="stage")

    def dwell():
        rig.twin.wait(100)
        return rig.twin.truth().strehl

    scan = bp.scan([SynSignal(dwell, name="truth")], motor, -1, 1, POINTS)
    return rig, Hold(rig.camera, rig.slm, **hold).wrap(scan) if hold else scan


def test_left_alone_the_twin_drifts_away():
    rig, scan = drifting_scan()
    rig.RE(scan)
    assert rig.column("truth")[-3:].mean() < 0.85


@pytest.mark.parametrize("method", ["fit", "ff"])
def test_every_n_points(method):
    rig, scan = drifting_scan(every=2, method=method)
    uid = rig.RE(scan).plan_result
    assert (rig.last("start")["plan_name"], rig.last("start")["uid"]) == ("scan", uid)
    np.testing.assert_allclose(rig.column("stage"), np.linspace(-1, 1, POINTS))
    assert rig.column("truth")[-6:].mean() > 0.93
    assert (rig.column("iteration", "wavefront") == 0).sum() == POINTS / 2
    assert len(rig.events("wavefront_final")) == POINTS / 2


def test_when_the_strehl_ratio_falls_and_it_replays(tmp_path):
    rig, scan = drifting_scan(below=0.95, method="ffgs")
    with ff_bluesky.record(rig.RE, tmp_path):
        rig.RE(scan)
    checks = rig.column("strehl", "wavefront_check")
    assert len(checks) == POINTS
    assert 1 < len(rig.events("wavefront_final")) == (checks < 0.95).sum() < POINTS
    assert rig.column("truth").min() > 0.88
    assert analysis.replay(-1, tmp_path).attrs["matches"]


def test_a_pause_during_a_trim_repeats_no_point():
    rig, scan = drifting_scan(every=6, method="ff", iterations=3)

    def pause_in_second_trim(name, doc):
        if name == "event" and len(rig.events("wavefront")) == 4 and not pauses:
            pauses.append(rig.RE.loop.create_task(rig.RE._request_pause_coro()))

    pauses = []
    rig.RE.subscribe(pause_in_second_trim)
    with pytest.raises(RunEngineInterrupted):
        rig.RE(scan)
    rig.RE.resume()
    assert len(rig.events()) == POINTS
    assert rig.column("iteration", "wavefront").tolist() == [0, 1, 2] * 2


def test_held_scan_may_read_the_camera_too():
    rig = Rig()
    rig.run(plans.held_scan, [rig.camera], SynAxis(name="x"), 0, 1, 3, every=5, method="ff")
    assert rig.column("camera_peak").min() > 1.1 * rig.column("camera_peak", "wavefront")[0]


def test_mistakes_show_before_the_motor_moves():
    rig, motor = Rig(calibrated=False), SynAxis(name="x")
    with pytest.raises(ValueError, match="Say when to trim"):
        rig.run(plans.held_scan, [], motor, 5, 6, 3)
    with pytest.raises(CalibrationError):
        rig.run(plans.held_scan, [], motor, 5, 6, 3, every=2)
    assert motor.position == 0
