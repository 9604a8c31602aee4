"""Other people's Ophyd devices, as the drivers of ours. Everything here blocks until it is done."""

import inspect
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from operator import attrgetter
from typing import Any

import numpy as np

from ..errors import HardwareError

_POLL = 0.005  # seconds


class _Foreign:
    def __init__(self, device: Any, role: str, method: str, timeout: float) -> None:
        if not callable(getattr(device, method, None)):
            raise TypeError(f"The {role} must be an Ophyd device with {method}(), not {device!r}.")
        if inspect.iscoroutinefunction(getattr(device, "read", None)):
            raise TypeError(f"The {role} is an ophyd-async device. Give its Ophyd equivalent.")
        self.device, self._timeout = device, timeout
        self.name = getattr(device, "name", type(device).__name__)
        self.info = {"model": type(device).__name__}
        self._connect(device)

    def close(self) -> None:
        """The device stays its owner's."""

    def _connect(self, device: Any) -> None:
        try:
            if not getattr(device, "connected", True):
                device.wait_for_connection(timeout=self._timeout)
        except TimeoutError as error:
            raise HardwareError(
                f"{device.name} did not connect: {error} Check its address and its server."
            ) from error

    def _finish(self, status: Any, work: str, remedy: str) -> None:
        done = threading.Event()
        status.add_callback(lambda _: done.set())
        if not done.wait(self._timeout):
            raise HardwareError(
                f"{self.name} did not finish {work} in {self._timeout:g} s. {remedy}"
            )
        if not status.success:
            raise HardwareError(f"{self.name} failed in {work}: {status.exception()!r}.")


def _shapes(reading: Mapping[str, Any]) -> str:
    listed = [f"{key} {np.shape(entry['value'])}" for key, entry in reading.items()]
    return ", ".join(listed[:8]) or "none"


class Movable(_Foreign):
    """Anything whose `set` takes `count` commands. It is `readable` if it can tell them too."""

    def __init__(self, device: Any, count: int, readback: Any, timeout: float) -> None:
        super().__init__(device, "movable", "set", timeout)
        self.shape = (count,)
        self._source = device if readback is None else readback
        self._connect(self._source)
        reading = self._source.read() if hasattr(self._source, "read") else {}
        keys = [key for key, entry in reading.items() if np.size(entry["value"]) == count]
        if len(keys) > 1:  # a positioner's readback has the device's own name
            keys = [key for key in keys if key == self.name or "readback" in key][:1] or keys
        #: The readings and their shapes, for messages.
        self.found = _shapes(reading)
        if len(keys) > 1 or (readback is not None and not keys):
            raise ValueError(
                f"readback must be the one signal that holds the {count} commands in force; "
                f"{self._source.name} reads {self.found}."
            )
        self.readable, self._key = bool(keys), keys[0] if keys else ""
        self._like = np.asarray(reading[self._key]["value"]) if keys else np.zeros(count)
        #: The smallest change of a command that the device can hold.
        self.resolution = 1.0 if self._like.dtype.kind in "iu" else 0.0

    def read(self) -> np.ndarray:
        return np.array(self._source.read()[self._key]["value"], float).reshape(self.shape)

    def write(self, command: np.ndarray) -> None:
        # In the device's own type, as Ophyd's signals wait for a readback that is equal.
        command = np.rint(command) if self.resolution else command
        value = command.astype(self._like.dtype.newbyteorder("=")).reshape(self._like.shape)
        remedy = "Raise timeout if it is slow; an EpicsSignal may need put_complete=True."
        self._finish(self.device.set(value), "a move", remedy)


class Detector(_Foreign):
    """Anything that reads out an image. `image` is its signal, that one's path, or its key."""

    def __init__(
        self, device: Any, image: Any, shape: Any, exposure: float, discard: int, timeout: float
    ) -> None:
        super().__init__(device, "detector", "read", timeout)
        self.exposure_limits, self._discard = (exposure, exposure), discard
        if isinstance(image, str):
            with suppress(AttributeError):  # then it is a key
                image = found if hasattr(found := attrgetter(image)(device), "read") else image
        self._source = device if image is None or isinstance(image, str) else image
        self._connect(self._source)
        reading = self._source.read()
        self._key = self._image_key(reading, image if isinstance(image, str) else None)
        sample = np.squeeze(reading[self._key]["value"])
        if shape is None and sample.ndim != 2:
            raise ValueError(
                f"{self._key} reads {sample.shape}, not an image. If that is a flat waveform, or "
                "empty until the first frame, give shape=(rows, columns)."
            )
        self.shape: Any = tuple(int(n) for n in np.ravel(sample.shape if shape is None else shape))
        if len(self.shape) != 2 or min(self.shape) < 16:
            raise ValueError(f"An image has 16 rows and columns or more, not {self.shape}.")
        whole = sample.dtype.kind in "iu" and sample.size > 1
        self.full_scale = float(np.iinfo(sample.dtype).max) if whole else np.inf

    def _image_key(self, reading: Mapping[str, Any], named: str | None) -> str:
        keys = [key for key in reading if named is None or key == named]
        for least in (2, 1):
            keys = [key for key in keys if np.ndim(reading[key]["value"]) >= least] or keys
        if len(keys) != 1:
            raise ValueError(
                f"Which reading of {self.name} is the image? It has {_shapes(reading)}. Give its "
                "key or its signal as image. A detector that only writes files needs the signal "
                "of its image plugin."
            )
        return keys[0]

    def expose(self, exposure: float, frames: int) -> tuple[np.ndarray, float]:
        """The mean of some frames, at the detector's own exposure. A saturated pixel stays so."""
        for _ in range(self._discard):
            self._frame()
        total, full = np.zeros(self.shape), np.zeros(self.shape, bool)
        for _ in range(frames):
            frame = self._frame()
            total += frame
            full |= frame >= self.full_scale
        return np.where(full, self.full_scale, total / frames), self.exposure_limits[0]

    def _frame(self) -> np.ndarray:
        """A new one. An image plugin lags its trigger, and a free-running camera ignores it."""
        old = self._source.read()[self._key]
        stamp, pixels = old["timestamp"], np.array(old["value"])
        if hasattr(self.device, "trigger"):
            self._finish(self.device.trigger(), "an exposure", "Raise timeout if it is that long.")
        deadline = time.monotonic() + self._timeout
        while (new := self._source.read()[self._key])["timestamp"] == stamp:
            if np.asarray(new["value"]).tobytes() != pixels.tobytes():
                break
            if time.monotonic() > deadline:
                raise HardwareError(
                    f"{self.name} gave no new image in {self._timeout:g} s. Check that it is "
                    "acquiring, and that its image plugin is enabled."
                )
            time.sleep(_POLL)
        frame, size = np.squeeze(new["value"]), self.shape[0] * self.shape[1]
        if frame.ndim == 1 and frame.size >= size:  # a waveform may be longer than its image
            frame = frame[:size].reshape(self.shape)
        if frame.shape != self.shape or frame.dtype.kind not in "iuf":
            raise HardwareError(
                f"{self._key} reads {frame.shape} {frame.dtype}, and not an image of {self.shape}. "
                "If the region or the binning has changed, wrap the detector again."
            )
        return frame
