"""A calibration in words."""

import numpy as np
from scipy import linalg

from .compare import beam_on_slm, linear_of
from .solve import Solution


def describe(solution: Solution) -> str:
    """Each quantity with its standard deviation, then the limits that were found."""
    found, error = solution.calibration, solution.calibration.uncertainty
    (row, column), beam = beam_on_slm(found)
    turn = linalg.polar(linear_of(found))[0]
    angle = np.degrees(np.arctan2(-turn[1, 0], turn[0, 0]))
    lit = found.pupil > 0.5
    lines = {
        "PSF": "row {:.2f}, column {:.2f} +- {:.2g}".format(*found.psf_centre, error["psf_centre"]),
        "q": f"{found.q:.3f} +- {error['q']:.2g} pixels per lambda/D",
        "beam on the SLM": f"{beam:.1f} pixels wide, about row {row:.1f}, column {column:.1f} "
        f"+- {error['beam_centre'] * beam:.2g}",
        "rotation": f"{angle:.2f} +- {error['rotation_deg']:.2g} degrees, "
        + ("mirrored" if np.linalg.det(turn) < 0 else "not mirrored"),
        "response": f"{np.ptp(found.phase):.3f} +- {error['phase']:.2g} rad stroke, "
        f"amplitude {found.transmission.min():.3f} to 1 +- {error['transmission']:.2g}",
        "pupil": f"{len(found.pupil)} samples +- {error['pupil']:.1%}, field {found.field}",
        "aberration": f"{solution.wavefront[lit].std():.2f} rad rms with a flat SLM",
        "check": f"new images predicted to {solution.misfit:.3f} rad rms",
    }
    table = [f"  {name:<16} {text}" for name, text in lines.items()]
    return "\n".join([f"Calibration {found.fingerprint}", *table, *found.notes])
