"""Find the gain that suits this bench."""

from collections.abc import Generator
from typing import Literal

from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp

from ff_bluesky import ConvergenceError, plans
from ff_bluesky.devices import SLM, HDRCamera


def gain_scan(
    camera: HDRCamera,
    slm: SLM,
    gains: list[float] | None = None,
    iterations: int = 30,
    *,
    method: Literal["ff", "ffgs"] = "ff",
    md: dict | None = None,
) -> Generator:
    """Run one loop for each gain, all from the present pattern, and put that pattern back.

    A gain at which the loop diverges is a result too: its run is recorded as failed, and the scan
    goes on. Compare the runs with `ff-bluesky report -3 -2 -1`.

    Parameters
    ----------
    camera : HDRCamera
        The camera that sees the PSF.
    slm : SLM
        The corrector, with a calibration in force.
    gains : list of float
        Each from 0 to 1. By default 0.2, 0.4 and 0.7.
    iterations : int
        Images for each gain.
    method : str
        "ff" or "ffgs".
    md : dict
        Metadata for each run.
    """
    gains = [0.2, 0.4, 0.7] if gains is None else list(gains)
    if not gains or not all(0 < gain <= 1 for gain in gains) or method not in ("ff", "ffgs"):
        raise ValueError(f'Give gains above 0 and up to 1, and "ff" or "ffgs": {gains}, {method}.')
    loop = plans.ff_loop if method == "ff" else plans.ffgs_loop
    start = yield from bps.rd(slm.phase)
    uids = []

    def each_gain() -> Generator:
        for gain in gains:
            about = {"recipe": "gain_scan", "label": f"gain {gain:g}", **(md or {})}
            try:
                uids.append((yield from loop(camera, slm, iterations, gain=gain, md=about)))
            except ConvergenceError:
                print(f"The loop diverged at a gain of {gain:g}.")
            yield from put_back()

    def put_back() -> Generator:
        if slm.calibration is not None:
            yield from bps.mv(slm, start)

    yield from bpp.finalize_wrapper(each_gain(), put_back)
    return uids
