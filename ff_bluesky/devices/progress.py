"""A status that drives the RunEngine's progress bar."""

import time
from collections.abc import Callable
from typing import Any

from ophyd import Device
from ophyd.status import DeviceStatus


class ProgressStatus(DeviceStatus):
    """Counts seconds of exposure, out of an expected total."""

    def __init__(self, device: Device) -> None:
        super().__init__(device)
        self._started = time.monotonic()
        self._listeners: list[Callable[..., Any]] = []

    def watch(self, func: Callable[..., Any]) -> None:
        self._listeners.append(func)

    def report(self, done: float, total: float) -> None:
        total = max(total, done, 1e-9)
        for listener in self._listeners:
            listener(
                name=self.device.name,
                current=done,
                initial=0.0,
                target=total,
                unit="s",
                precision=2,
                fraction=1 - done / total,
                time_elapsed=time.monotonic() - self._started,
            )
