import time

import numpy as np
import pytest
from bluesky.plans import count
from ophyd import Component, Device, Signal
from ophyd.sim import SynSignal
from ophyd.status import Status
from telescope_rig import SMALL, TelescopeRig

from ff_bluesky import plans
from ff_bluesky.devices import SLM, DeformableMirror, ImageCamera
from ff_bluesky.errors import CalibrationError, HardwareError, ImageError, SaturationError
from ff_bluesky.optics import disc, psf, zernike
from ff_bluesky.sim import Twin, TwinConfig

DEFOCUS = zernike(4, 32)
STAR = psf(disc(32), 3, 48) / psf(disc(32), 3, 48).max()


def wrapped(movable=None, **changes):
    movable = movable or Signal(name="dm", value=np.zeros(16))
    return DeformableMirror(movable, name="mirror", **{"grid": 4, "stroke": (-1, 1)} | changes)


def image_of(camera):
    camera.trigger().wait()
    return camera.image.get()


def test_nothing_moves_until_asked_and_then_only_within_the_limits():
    rig = TelescopeRig(mirror={"slew": 0.5, "stroke": (-3, 3)}, **SMALL)
    assert len(rig.written) == 1
    rig.mirror.set(2 * DEFOCUS).wait()
    assert 0.4 < rig.largest_step() <= 0.5
    assert rig.mirror.writes.get() == len(rig.written) - 1
    assert np.abs(rig.written).max() == 3
    assert rig.mirror.saturated.get() == np.sum(np.abs(rig.written[-1]) > 2.99999) > 0
    assert np.ptp(np.array(rig.written)[:, 38]) == 0
    rig.mirror.set(0.0).wait()
    np.testing.assert_allclose(rig.written[-1], rig.twin.mirror.flat, atol=1e-12)


def test_readings_follow_a_move_that_someone_else_made():
    rig = TelescopeRig(mirror={"slew": 0.5}, **SMALL)
    rig.actuators.put(rig.twin.mirror.flat + 2)
    assert rig.mirror.phase.read()["mirror_phase"]["value"][16, 16] > 1
    del rig.written[0]
    rig.mirror.set(0.0).wait()
    assert rig.largest_step() <= 0.5


def test_a_limit_in_the_hardware_shows_in_the_readings():
    rig = TelescopeRig(command_limit=2.5, **SMALL)
    rig.mirror.set(DEFOCUS).wait()
    np.testing.assert_array_equal(rig.mirror.command.get(), rig.twin.mirror.command)
    assert rig.mirror.saturated.get() > 5


def test_commands_take_the_movables_own_shape_and_type():
    movable, seen = Signal(name="dm", value=np.full((4, 4), 100, np.uint16)), [100]
    movable.subscribe(lambda value, **_: seen.append(int(value[0, 0])), run=False)
    wrapped(movable, stroke=(0, 4095), slew=2.5).set(np.full(16, 112.2)).wait()
    assert (movable.get().shape, movable.get().dtype, seen[-1]) == ((4, 4), np.uint16, 112)
    assert np.diff(seen).max() <= 2.5


def test_a_movable_that_cannot_be_read_needs_a_start():
    class Blind:
        name = "blind"

        def set(self, value):
            self.value, status = value, Status()
            status.set_finished()
            return status

    with pytest.raises(ValueError, match="as start"):
        wrapped(Blind())
    mirror = wrapped(blind := Blind(), start=np.full(16, 0.25))
    assert blind.value.tolist() == mirror.command.get().tolist() == [0.25] * 16


def test_a_move_that_never_ends_is_an_error():
    movable = Signal(name="dm", value=np.zeros(16))
    movable.set = lambda value: Status()
    with pytest.raises(HardwareError, match="did not finish a move"):
        wrapped(movable, timeout=0.2).set(np.zeros(16)).wait()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": 5}, r"holds 25 commands \(it has dm \(16,\)"),
        ({"grid": None}, "either grid or influence"),
        ({"grid": 4.5}, "grid must be"),
        ({"grid": None, "influence": np.ones((16, 100))}, "influence must be"),
        ({"stroke": 1}, r"stroke must be \(lowest, highest\)"),
        ({"stroke": (1, -1)}, "lowest below highest"),
        ({"dead": [16]}, "from 0 to 15"),
        ({"slew": 0}, "slew must be above zero"),
        ({"start": np.full(16, 2.0)}, "outside the stroke of actuator 0"),
    ],
)
def test_a_bad_description_of_a_mirror_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        wrapped(**changes)


def test_a_mirror_that_starts_outside_its_stroke_is_refused():
    with pytest.raises(HardwareError, match="Check stroke and its units"):
        wrapped(Signal(name="dm", value=np.full(16, 2000.0)))


def test_calibrations_of_other_correctors_are_refused():
    rig, other = TelescopeRig(**SMALL), Twin(TwinConfig.small())
    for device, calibration, message in [
        (rig.mirror, other.calibration(), "an SLM's"),
        (SLM(other.slm, name="slm"), rig.mirror.calibration, "a deformable mirror's"),
        (wrapped(), rig.mirror.calibration, "121 actuators, and the mirror has 16"),
    ]:
        with pytest.raises(CalibrationError, match=message):
            device.in_force.set(calibration)


def test_bare_devices_are_told_how_to_be_wrapped():
    rig = TelescopeRig(calibrated=False, **SMALL)
    with pytest.raises(TypeError, match=r"DeformableMirror\(dm, "):
        next(plans.ff_loop(rig.camera, rig.actuators))
    with pytest.raises(TypeError, match=r"ImageCamera\(detector, "):
        next(plans.fit_loop(rig.detector, rig.mirror))
    with pytest.raises(TypeError, match="camera first"):
        next(plans.mirror_calibration(rig.mirror, rig.camera))
    with pytest.raises(CalibrationError, match=r"Run mirror_calibration\(camera, mirror\)"):
        rig.run(plans.ff_loop)


def test_frames_of_any_scale_lose_their_background_and_tell_their_noise():
    rng = np.random.default_rng(0)

    def frame():
        pixels = 1e-3 * (STAR + 0.2 + rng.normal(0, 2e-3, STAR.shape))
        pixels[3, 30], pixels[40, 9] = np.nan, 5e-3
        return pixels

    camera = ImageCamera(SynSignal(frame, name="det"), name="camera", frames=4, exposure=0.5)
    assert np.abs(image_of(camera) - 2e-3 * STAR).max() < 1e-5
    assert camera.noise.get() == pytest.approx(2e-6, rel=0.25)


def test_one_saturated_frame_spoils_the_mean():
    fluxes = iter([900, 900, 5000, 900])
    detector = SynSignal(lambda: np.minimum(next(fluxes) * STAR, 4095).astype("u2"), name="det")
    with pytest.raises(SaturationError):
        image_of(ImageCamera(detector, name="camera", frames=3, full_scale=4095))


def test_a_free_running_camera_is_waited_for():
    pixels = Signal(name="pixels", value=np.zeros(3000))
    camera = ImageCamera(pixels, name="camera", shape=(48, 48), timeout=30)
    done = camera.trigger()
    time.sleep(0.1)
    assert not done.done
    while not done.done:
        pixels.put(np.resize(7 * STAR, 3000))
        time.sleep(0.02)
    assert camera.peak.get() == pytest.approx(7, rel=1e-3)
    with pytest.raises(HardwareError, match="no new image"):
        image_of(ImageCamera(pixels, name="camera", shape=(48, 48), timeout=0.1))
    with pytest.raises(ValueError, match=r"give shape=\(rows, columns\)"):
        ImageCamera(pixels, name="camera")


def test_the_detector_is_staged_and_its_image_can_be_named():
    class Detector(Device):
        mode = Component(Signal, value="idle")
        raw = Component(SynSignal, func=lambda: STAR)
        scaled = Component(SynSignal, func=lambda: 3 * STAR)

        def trigger(self):
            modes.append(self.mode.get())
            return self.scaled.trigger()

    detector, modes = Detector(name="det"), []
    detector.stage_sigs["mode"] = "single"
    with pytest.raises(ValueError, match="Which reading of det is the image"):
        ImageCamera(detector, name="camera")
    for image in ("scaled", "det_scaled", detector.scaled):
        camera = ImageCamera(detector, name="camera", image=image)
        TelescopeRig(calibrated=False, **SMALL).RE(count([camera]))
        assert camera.peak.get() == pytest.approx(3, rel=1e-3)
    assert (modes, detector.mode.get()) == (["single"] * 3, "idle")


def test_darks_remove_the_fixed_pattern_and_are_refused_in_the_light():
    rig = TelescopeRig(calibrated=False, hot_pixels=40, camera={"frames": 20}, **SMALL)
    with pytest.raises(ImageError, match="sees light"):
        rig.RE(plans.measure_darks(rig.camera, frames=4))
    rig.twin.lit = False
    rig.RE(plans.measure_darks(rig.camera, frames=40))
    rig.twin.lit = True
    error = image_of(rig.camera) - rig.twin.image()
    assert np.abs(error - np.median(error)).max() < 0.005 * rig.camera.peak.get()
