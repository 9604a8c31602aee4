"""Whether a calibration still holds: a short measurement that starts from it, and a comparison."""

from dataclasses import dataclass

import numpy as np

from ...errors import CalibrationError
from ..calibration import Calibration
from . import fitting, survey
from .compare import Differences, beam_on_slm, compare
from .model import Fit, spline_through
from .patterns import Panel, having
from .procedure import Procedure, Session
from .solve import WORST_MISFIT

_SCREENS = 7


@dataclass(frozen=True)
class Verdict:
    """True if the calibration holds."""

    #: What moved, as {name: a sentence}. The names are "psf", "mirror", "rotation", "scale",
    #: "beam", "pupil", "response", and "images" when they are too unlike to tell more.
    moved: dict[str, str]
    #: The measured changes, large or small; None if the images were too unlike.
    differences: Differences | None = None

    @property
    def holds(self) -> bool:
        return not self.moved

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        if self.holds:
            return "The calibration holds."
        return " ".join(["The calibration no longer holds.", *self.moved.values()])


def check(stored: Calibration, panel: Panel, sensor: tuple[int, int]) -> Procedure[Verdict]:
    """The wavefront is fitted afresh, so a new aberration is no change."""
    try:
        found = yield from _measure(stored, Session(panel, sensor))
    except CalibrationError as error:
        return Verdict({"images": str(error)})
    differences = compare(stored, found)
    return Verdict(_moved(differences, stored), differences)


def _measure(stored: Calibration, session: Session) -> Procedure[Calibration]:
    panel, views, levels = session.panel, session.views, np.arange(session.panel.levels)
    yield from session.find_psf()
    centre, beam = beam_on_slm(stored)
    # Two levels a third of a wave apart, which still diffract if the stroke has doubled.
    middle = (stored.phase.min() + stored.phase.max()) / 2
    pair = tuple(np.abs(stored.phase - middle - step).argmin() for step in (-1.0, 1.0))
    yield from session.measure_scale(session.period_for(beam), pair)
    yield from session.measure_sign(levels, stored.phase)
    yield from session.find_beam(centre)
    yield from session.show_screens("fit", _SCREENS, float(np.ptp(stored.phase)))
    linear = survey.oriented(session.linear, having("sign", views)[0], session.flat)
    stretch = np.median(
        [survey.phase_step(view, session.flat, linear) for view in having("scale", views)]
    ) / max(float(np.ptp(stored.phase[list(pair)])), 1e-3)
    phase, loss = (
        spline_through(levels / levels[-1], values)
        for values in (stretch * stored.phase, np.log(np.maximum(stored.transmission, 0.05)))
    )
    model, images = fitting.coarse_fit(views, panel, linear, phase, loss - loss.mean())
    if not (misfit := np.median(Fit(model, images).misfits())) < WORST_MISFIT:
        raise CalibrationError(
            f"No bench near the calibrated one explains the images (misfit {misfit:.2f} rad): "
            "the SLM's response has changed, or the bench is unstable."
        )
    model = fitting.on_own_circle(model, 2 * len(model.field), 1.05)
    return fitting.as_calibration(model, views, panel.levels)


def _moved(change: Differences, stored: Calibration) -> dict[str, str]:
    """Each limit lies well above the check's own error, and below what would harm a loop."""
    stroke, beam = np.ptp(stored.phase), beam_on_slm(stored)[1]
    half_turn = " A response of reversed sign looks the same." * (abs(change.rotation_deg) > 170)
    findings = {
        "psf": (
            change.psf_shift > 0.2 * stored.q,
            f"The PSF has moved by {change.psf_shift:.1f} pixels on the camera.",
        ),
        "mirror": (change.mirrored, "The SLM is now seen mirrored."),
        "rotation": (
            abs(change.rotation_deg) > 0.6,
            f"The SLM has turned by {change.rotation_deg:.1f} degrees against the camera."
            + half_turn,
        ),
        "scale": (change.scale > 0.01, f"The magnification has changed by {change.scale:.1%}."),
        "beam": (
            change.beam_shift > 0.006,
            f"The beam has moved on the SLM by {change.beam_shift * beam:.1f} pixels, "
            f"{change.beam_shift:.1%} of its width.",
        ),
        "pupil": (
            change.outline > 0.03,
            f"The pupil's outline has changed, over {change.outline:.0%} of its area.",
        ),
        "response": (
            change.phase > 0.06 or change.transmission > 0.05,
            f"The SLM's response has changed by {change.phase:.2f} rad rms in phase and "
            f"{change.transmission:.0%} in transmission; its stroke is "
            f"{stroke + change.stroke:.2f} rad, and was {stroke:.2f}.",
        ),
    }
    return {name: sentence for name, (found, sentence) in findings.items() if found}
