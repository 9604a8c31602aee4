from dataclasses import replace

import numpy as np
import pytest
from rig import Rig

from ff_bluesky import CalibrationError, ConvergenceError, plans
from ff_bluesky.optics import Calibration, zernike_basis

BOTH = pytest.mark.parametrize("plan", [plans.ff_loop, plans.ffgs_loop])


@BOTH
def test_flattens_the_wavefront_and_records_it(plan):
    rig = Rig()
    uid = rig.run(plan, 20, md={"sample": "lens", "plan_name": "mine"})
    truth, start, final = rig.twin.truth(), rig.last("start"), rig.events("final")[0]
    assert truth.rms < 0.05
    assert final["strehl_left"] == pytest.approx(truth.strehl, abs=0.02)
    np.testing.assert_array_equal(final["correction"], rig.slm.phase.get())
    assert rig.column("iteration").tolist() == list(range(20))
    assert (start["uid"], start["sample"], start["plan_name"]) == (uid, "lens", "mine")
    stored = Calibration.from_record(rig.events("calibration")[0])
    assert stored.fingerprint == start["calibration"]["fingerprint"]
    assert stored.fingerprint == rig.slm.calibration.fingerprint
    assert "numpy" in start["ff_bluesky"]["versions"]


def test_it_is_a_leaky_integrator():
    rig = Rig()
    rig.run(plans.ff_loop, 4, gain=0.25, leak=0.9)
    inside = rig.slm.calibration.pupil > 0.5
    applied, estimate = (rig.column(key)[:, inside] for key in ("slm_phase", "estimate"))
    np.testing.assert_allclose(applied[1:], 0.9 * applied[:-1] - 0.25 * estimate[:-1], atol=1e-6)


def test_a_second_loop_starts_from_the_first():
    rig = Rig()
    rig.run(plans.ff_loop, 12)
    rig.run(plans.ffgs_loop, 6, modes=zernike_basis(10, 48))
    assert rig.column("strehl")[0] > 0.97
    assert rig.twin.truth().strehl > 0.98


def test_stops():
    rig = Rig()
    rig.run(plans.ff_loop, 50, target_strehl=0.9)
    strehl = rig.column("strehl")
    assert strehl[-1] >= 0.9 > strehl[:-1].max()
    rig.run(plans.ff_loop, 200, plateau=5)
    assert 6 <= len(rig.events()) < 50


def test_images_can_be_thinned():
    rig = Rig()
    rig.run(plans.ff_loop, 7, image_every=3)
    assert rig.column("iteration", "images").tolist() == [0, 3, 6]
    assert ["camera_image" in event for event in rig.events()] == [False] * 7


@BOTH
@pytest.mark.parametrize("iterations", [4, 40])
def test_a_stale_flip_is_not_silent(plan, iterations):
    rig = Rig(seed=3)
    before = rig.twin.truth().strehl
    rig.run(plans.use_calibration, Rig(mirrored=True).twin.calibration())
    with pytest.raises(ConvergenceError, match="stale calibration"):
        rig.run(plan, iterations)
    assert rig.twin.truth().strehl > before - 0.01
    assert rig.last("stop")["exit_status"] == "fail"


@BOTH
def test_an_slm_without_effect_is_not_silent(plan):
    rig = Rig()
    rig.twin.config = replace(rig.twin.config, stroke=0.0)
    with pytest.raises(ConvergenceError, match="does not follow"):
        rig.run(plan, 40)
    assert not rig.slm.phase.get().any()


@BOTH
def test_a_flat_bench_is_left_flat(plan):
    rig = Rig(aberration_rms=0)
    rig.run(plan, 3)
    assert rig.twin.truth().strehl > 0.99


def test_without_a_calibration_it_says_how_to_get_one():
    rig = Rig(calibrated=False)
    with pytest.raises(CalibrationError, match=r"dotf_calibration.*use_calibration"):
        rig.run(plans.ff_loop, 5)
    assert not rig.documents


@pytest.mark.parametrize(
    "options",
    [
        {"iterations": 0},
        {"iterations": 2.5},
        {"gain": 3},
        {"gain": float("nan")},
        {"leak": 0},
        {"target_strehl": 98},
        {"plateau": 0},
        {"preset": "best"},
        {"modes": np.ones((2, 5, 5))},
        {"image_every": 0},
    ],
    ids=lambda options: next(iter(options)),
)
def test_bad_options_are_refused_before_anything_moves(options):
    rig = Rig()
    with pytest.raises(ValueError, match=next(iter(options))):
        rig.run(plans.ffgs_loop, **options)
    assert (rig.twin.clock, rig.documents) == (0, [])


def test_swapped_devices():
    rig = Rig()
    with pytest.raises(TypeError, match="camera first"):
        rig.RE(plans.ff_loop(rig.slm, rig.camera, 5))
