"""Get the bench ready for the day."""

from collections.abc import Generator
from typing import Any

from ff_bluesky import CalibrationError, plans
from ff_bluesky.devices import SLM, HDRCamera


def morning(
    camera: HDRCamera,
    slm: SLM,
    shutter: Any = None,
    *,
    iterations: int = 6,
    md: dict | None = None,
) -> Generator:
    """Take darks, check the calibration, redo it if it is missing or stale, and correct.

    Parameters
    ----------
    camera : HDRCamera
        The camera that sees the PSF.
    slm : SLM
        The corrector.
    shutter : movable
        Blocks the beam at 0, for the darks. Without one, no darks are taken.
    iterations : int
        Images for the correction; 2 or more.
    md : dict
        Metadata for each run.
    """
    if iterations < 2:
        raise ValueError(f"The correction needs 2 iterations or more, not {iterations}.")
    md = {"recipe": "morning", **(md or {})}
    if shutter is not None:
        yield from plans.measure_darks(camera, shutter, md=md)
    try:
        yield from plans.check_calibration(camera, slm, strict=True, md=md)
    except CalibrationError as reason:
        print("There is no calibration yet." if slm.calibration is None else reason)
        yield from plans.dotf_calibration(camera, slm, md=md)
    return (yield from plans.fit_loop(camera, slm, iterations, md=md))
