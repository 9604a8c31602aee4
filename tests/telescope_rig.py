"""The simulated telescope, as plain Ophyd devices behind our two adapters."""

import numpy as np
from rig import Rig, run_engine

from ff_bluesky import plans
from ff_bluesky.devices import DeformableMirror, ImageCamera
from ff_bluesky.devices.simulated import TwinActuators, TwinDetector
from ff_bluesky.sim import Telescope, TelescopeConfig

#: An 11 x 11 mirror, for tests that are not about accuracy.
SMALL = {
    "actuators": 11,
    "dead": (38,),
    "pupil_size": 32,
    "sensor_shape": (72, 80),
    "psf_centre": (36.4, 38.7),
    "q": 2.6,
    "field": 56,
}


class TelescopeRig(Rig):
    """`changes` alter `TelescopeConfig`. `written` holds every command that the mirror has had."""

    def __init__(self, *, calibrated=True, camera=None, mirror=None, **changes):
        self.twin = twin = Telescope(TelescopeConfig(**changes))
        self.detector = TwinDetector(twin, name="detector")
        self.actuators = TwinActuators(twin.mirror, name="dm")
        self.written = [twin.mirror.command]
        self.actuators.subscribe(lambda value, **_: self.written.append(value), run=False)
        self.camera = ImageCamera(
            self.detector, name="camera", **{"electrons_per_count": 4, **(camera or {})}
        )
        usual = {
            "grid": twin.config.actuators,
            "stroke": (-8, 8),
            "dead": twin.config.dead,
            "pupil": twin.known_pupil(),
        }
        self.mirror = self.slm = DeformableMirror(
            self.actuators, name="mirror", **usual | (mirror or {})
        )
        self.RE, self.documents = run_engine(), []
        self.RE.subscribe(lambda name, doc: self.documents.append((name, doc)))
        if calibrated:
            self.run(plans.use_calibration, twin.calibration())

    def largest_step(self):
        return np.abs(np.diff(self.written, axis=0)).max()
