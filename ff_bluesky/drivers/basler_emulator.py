"""Another camera's images, sent through pylon's emulator and the real Basler driver."""

import tempfile
from pathlib import Path

import numpy as np

from .basler import Basler
from .protocols import CameraDriver


class EmulatedBasler(Basler):
    """A 12-bit Basler whose sensor sees what `source`, usually a twin, sees."""

    def __init__(self, source: CameraDriver) -> None:
        if source.full_scale > 4095:
            raise ValueError(
                f"The emulator has 12 bits, but the source reaches {source.full_scale}."
            )
        self._source = source
        super().__init__(emulated=True, roi=(0, 0, *source.shape), full_scale=source.full_scale)
        self._folder = tempfile.TemporaryDirectory(prefix="ff-bluesky-")

    def expose(self, exposure: float, frames: int = 1) -> tuple[np.ndarray, float]:
        from PIL import Image

        with self._lock:
            if self._closed or frames < 1 or not exposure > 0:
                return super().expose(exposure, frames)  # which explains the refusal
            if self._camera is None:
                self._connect()
            path = Path(self._folder.name, "frame.png")
            total = np.zeros(self.shape)
            for _ in range(frames):
                counts, used = self._source.expose(exposure, 1)
                pixels = np.clip(np.rint(counts), 0, 4095).astype(np.uint16) << 4
                Image.fromarray(pixels).save(path, compress_level=0)
                self._path = path
                frame, used = super().expose(used, 1)
                total += frame
            return total / frames, used

    def close(self) -> None:
        super().close()
        self._folder.cleanup()
        self._source.close()

    def _configure(self) -> None:
        super()._configure()
        self.exposure_limits = self._source.exposure_limits
        self._features.set("TestImageSelector", "Off")
        self._features.set("ImageFileMode", "On")

    def _average(self, exposure: float, frames: int) -> np.ndarray:
        self.nodes.GetNode("ImageFilename").SetValue(str(self._path))
        return super()._average(exposure, frames)
