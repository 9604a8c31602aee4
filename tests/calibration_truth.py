"""Errors of a measured calibration against a twin's truth, and twins of random geometry."""

import numpy as np
from scipy import ndimage

from ff_bluesky.sim import TwinConfig


def errors(twin, found):
    """Worst registration error over the beam, in diameters, and rms response error in radians."""
    config, true_phase = twin.config, twin.slm.response()[0]
    sign = np.sign(np.cov(found.phase, true_phase)[0, 1])
    lit = np.argwhere(found.pupil > 0.5 * np.median(found.pupil[found.pupil > 0.2]))
    claimed = found.pupil_to_slm @ np.column_stack([lit, np.ones(len(lit))]).T
    step = sign * config.q * twin.size / (found.q * len(found.pupil))
    same = ndimage.center_of_mass(twin.outline > 0.45) + step * (lit - lit.mean(axis=0))
    actual = twin.slm.geometry(twin.size) @ np.column_stack([same, np.ones(len(lit))]).T
    registration = np.hypot(*(claimed - actual)).max() / config.beam_diameter
    return registration, np.std(sign * found.phase - true_phase)


def random_bench(seed, slm_shape, **changes):
    rng = np.random.default_rng(seed)
    beam = rng.uniform(0.12, 0.9) * min(slm_shape)
    settings = {
        "seed": seed,
        "slm_shape": slm_shape,
        "beam_diameter": beam,
        "beam_centre": tuple(rng.uniform(0.55 * beam, n - 0.55 * beam) for n in slm_shape),
        "rotation_deg": rng.uniform(-180, 180),
        "mirrored": bool(rng.integers(2)),
        "slm_levels": int(rng.choice([64, 256, 1024, 65536])),
        "stroke": rng.choice([-1, 1]) * rng.uniform(1.2, 4.5) * np.pi,
        "aperture": str(rng.choice(["iris", "disc", "obscured", "clipped"])),
        "aberration_rms": rng.uniform(0.1, 1.5),
        "q": rng.uniform(2.2, 4.0),
        "psf_centre": (68 + rng.uniform(-10, 10), 80 + rng.uniform(-20, 20)),
        "hot_pixels": int(rng.integers(20)),
        "flux_noise": rng.uniform(0, 0.02),
    }
    return TwinConfig.small(**settings | changes)
