"""Watches a loop: spots bad images, keeps the best pattern, and says when to stop or give up."""

from collections import deque
from typing import NamedTuple

import numpy as np

from .control import Controller, Frame
from .pupil import rms, without_plane

_MOST_SKIPS = 2  # in a row; after that the bench itself has changed
_PATIENCE = 5  # poor images in a row, with no recovery, that mean divergence
_GAIN = 0.002  # of merit, that counts as progress


class Look(NamedTuple):
    """A frame's figures."""

    applied: np.ndarray
    strehl: float
    merit: float
    flux: float
    background: float
    floor: float


class Supervisor:
    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._last: Look | None = None
        self._merits: deque[float] = deque(maxlen=10)
        self._skips = self._poor = 0
        self._rebound = self._plateau = -np.inf
        #: The bench as it was found, and at its best.
        self.first: Look | None = None
        self.best: Look | None = None
        self.best_iteration = -1
        #: Iterations since the last progress.
        self.stalled = 0

    def look(self, frame: Frame) -> Look:
        meter = self._controller.meter
        strehl = meter(frame.image)
        return Look(
            frame.applied,
            strehl,
            self._controller.merit(frame, strehl),
            meter.flux(frame.image),
            meter.background(frame.image),
            frame.noise.floor,
        )

    def reason_to_skip(self, look: Look) -> str:
        """Why an image cannot have come from the same bench as the last, or nothing."""
        reason = self._surprise(self._last, look) if self._last else ""
        self._skips = self._skips + 1 if reason else 0
        if self._skips > _MOST_SKIPS:
            self._skips, reason = 0, ""
        return reason

    def accept(self, look: Look, iteration: int, probing: bool) -> str:
        """Take a good image into account. Returns the evidence of divergence, if there is any."""
        self._last = look
        if probing:
            return ""
        first = self.first = self.first or look
        self._merits.append(look.merit)
        self.stalled = 0 if look.merit > self._plateau + _GAIN else self.stalled + 1
        if not self.stalled:
            self._plateau = look.merit
        if self.best is None or look.merit > self.best.merit:
            self.best, self.best_iteration = look, iteration
        if self._has_no_effect(first, look):
            self.best, self.best_iteration = first, 0
            return "the image does not follow the corrector"
        if look.merit >= self.best.merit - 0.1 * min(abs(self.best.merit), 1) - self.tolerance():
            self._poor, self._rebound = 0, -np.inf
            return ""
        recovering = self._poor and look.merit > self._rebound + 0.01
        self._poor, self._rebound = 1 if recovering else self._poor + 1, look.merit
        if self._poor >= _PATIENCE or (self._poor > 1 and look.merit < self.best.merit - 0.5):
            return self.decline(self.best, look)
        return ""

    def tolerance(self) -> float:
        """How far apart noise alone puts the best merit and an equally good one."""
        wobble = np.abs(np.diff(self._merits, 2)) if len(self._merits) > 5 else [0.0]
        return float(np.clip(2 * np.median(wobble), 0.006, 0.05))

    @staticmethod
    def decline(before: Look, after: Look) -> str:
        return f"the Strehl ratio went from {before.strehl:.2f} to {after.strehl:.2f}"

    def _surprise(self, last: Look, look: Look) -> str:
        if not 0.55 * last.flux < look.flux < 1.8 * last.flux:
            return f"the flux changed by a factor of {look.flux / last.flux:.2f}"
        pixels = self._controller.setup.field**2
        if abs(look.background - last.background) > 0.2 * last.flux / pixels + 5 * last.floor:
            return "the background jumped"
        if look.strehl < last.strehl - 0.05:
            step = rms(look.applied - last.applied, self._controller.weight)
            if _angle(look.strehl) - _angle(last.strehl) > 1.5 * step + 0.1:
                return f"{self.decline(last, look)}, more than the step explains"
        return ""

    def _has_no_effect(self, first: Look, look: Look) -> bool:
        """Two sharp images cannot come from very different patterns."""
        if abs(look.strehl - first.strehl) > 0.02 or self.stalled < 3:
            return False
        weight = self._controller.weight
        change = without_plane(look.applied - first.applied, weight)
        overlap = np.hypot(np.vdot(weight, np.cos(change)), np.vdot(weight, np.sin(change)))
        apart = _angle(float(overlap / weight.sum()) ** 2)
        return apart > _angle(first.strehl) + _angle(look.strehl) + 0.25


def _angle(strehl: float) -> float:
    """The angle from a field to the perfect one. A change of s rad rms turns it by at most s."""
    return float(np.arccos(np.sqrt(np.clip(strehl, 0, 1))))
