"""Time and memory of one estimate, from the paper's size to ten times its degrees of freedom.

python benchmarks/steps.py
"""

import itertools
import timeit
import tracemalloc
from collections.abc import Callable

import numpy as np
from scipy import ndimage
from threadpoolctl import threadpool_limits

from ff_bluesky.optics import FastFurious, FastFuriousGS, Transform, disc, psf

Q = 640 / 170
SIZES = {170: 320, 340: 640, 540: 1016}


def median_ms(call: Callable[[], object]) -> float:
    return 1e3 * float(np.median(timeit.repeat(call, number=1, repeat=40)))


def measure(size: int, field: int) -> dict[str, float]:
    pupil, rng = disc(size), np.random.default_rng(0)
    phases = ndimage.gaussian_filter(rng.normal(size=(5, size, size)), (0, size / 20, size / 20))
    aberration, *applied = (0.2 * phases / phases.std()).astype(np.float32)
    frames = [(psf(pupil * np.exp(1j * (aberration + a)), Q, field), a) for a in applied]
    transform = Transform(size, Q, field)
    figures = {
        "two transforms, ms": median_ms(
            lambda: transform.adjoint_real(*transform.forward_real(aberration))
        )
    }
    for name, kind in (("FF", FastFurious), ("FF-GS", FastFuriousGS)):
        stream = itertools.cycle(frames)
        tracemalloc.start()
        estimator = kind(pupil, Q, field)
        for _ in range(6):
            estimator.estimate(*next(stream))
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        figures[f"{name}, ms"] = median_ms(lambda e=estimator, s=stream: e.estimate(*next(s)))
        figures[f"{name}, MB"] = megabytes
    return figures


if __name__ == "__main__":
    with threadpool_limits(1):
        for size, field in SIZES.items():
            shown = "   ".join(f"{k} {v:.3g}" for k, v in measure(size, field).items())
            print(f"pupil {size}, image {field}:   {shown}")
