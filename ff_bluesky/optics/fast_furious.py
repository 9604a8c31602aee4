"""Fast & Furious (Korkiakoski et al. 2014, section 2), with the signs of this package's FFT."""

import numpy as np

from .estimator import (
    Normalisation,
    Parity,
    Preset,
    Tilt,
    WeakPhaseEstimator,
    check_choice,
    checked,
)
from .imaging import Noise

_PAPER_NARROW_STEPS = 10


class FastFurious(WeakPhaseEstimator):
    """The odd phase and the size of the even phase from one image; its signs from the one before.

    Parameters
    ----------
    pupil : (n, n) amplitudes. It need not be symmetric, but it must be known.
    q : camera pixels per lambda/D, 2 or more.
    image_size : side of the images, whose optical axis is at `image_size // 2`.
    normalisation : "peak" (the default) scales an image to the perfect peak, which a halo does not
        disturb. "energy" scales it to the perfect flux.
    preset : "paper" gives the published settings: energy, epsilon 250 and the parabolic window.
    epsilon : regularisation of the odd part, in units of the image's noise.
    window : full width in pixels of a parabolic low-pass filter. By default there is none: the
        regularisation already damps whatever is below the noise.
    pixel_width : 1 for images from a camera with full pixels, 0 for point samples.
    parity : estimate only the "odd" or the "even" part.
    modes : project on this many Zernike terms, or on these `(k, n, n)` maps.
    tilt : "keep" tip and tilt in the estimate, or "remove" them.
    """

    def __init__(
        self,
        pupil: np.ndarray,
        q: float,
        image_size: int,
        normalisation: Normalisation | None = None,
        *,
        preset: Preset = "default",
        epsilon: float | None = None,
        window: float | None = None,
        pixel_width: float = 0.0,
        parity: Parity = "both",
        modes: int | np.ndarray | None = None,
        tilt: Tilt = "keep",
    ) -> None:
        check_choice("preset", preset, ("default", "paper"))
        paper = preset == "paper"
        normalisation = normalisation or ("energy" if paper else "peak")
        super().__init__(pupil, q, image_size, normalisation, pixel_width, parity, modes, tilt)
        for name, value in (("epsilon", epsilon), ("window", window)):
            if value is not None and not value > 0:
                raise ValueError(f"{name} must be above zero, not {value}.")
        self._epsilon = epsilon or (250.0 if paper else 3.0)
        window = window or (image_size if paper else np.inf)
        self._window = self._parabola(window)
        self._first_window = self._parabola(window / 4 if paper else window)
        self._unit = self.pupil / np.float32(self._area)
        # The transform gives amplitude times phase, which the paper applies as it is.
        self._per_amplitude = self._to_pupil * (
            np.float32(1) if paper else self.pupil / np.maximum(self._weight, np.float32(0.5))
        )

        # Seen from the phase of its own field, an asymmetric pupil behaves as a symmetric one.
        self._a, imaginary = self.transform.forward_real(self._unit)
        self._turn = None
        if np.abs(imaginary).max() > 1e-6:
            angle = np.arctan2(imaginary, self._a)
            self._a, self._turn = np.hypot(self._a, imaginary), (np.cos(angle), np.sin(angle))
        self._perfect = self._a**2
        self._four_perfect = 4 * self._perfect

        # The first image has no partner. Small random signs make the diversity for the next.
        speckle = np.random.default_rng(0).normal(size=self.pupil.shape)
        self._first_signs = 0.3 * np.sign(self.transform.forward_real(self.pupil * speckle)[0])
        self._previous: tuple[np.ndarray, np.ndarray] | None = None
        self._count = 0

    def estimate(
        self, image: np.ndarray, applied: np.ndarray, *, noise: Noise | None = None
    ) -> np.ndarray:
        """The total phase in this image, `(n, n)` radians; see `Estimator`."""
        applied = checked("The applied phase", applied, len(self.pupil))
        (near, far), floor = self._normalised(image, noise, self._perfect)
        even = near + far
        even *= 0.5
        y = far - near
        y *= self._a
        # The image's halves are spent, and reusing their memory keeps the step in the cache.
        y /= np.add(self._four_perfect, np.float32(2 * self._epsilon * floor), out=far)
        v = np.subtract(even, self._perfect, out=near)
        v -= np.square(y, out=far)
        np.sqrt(np.abs(v, out=v), out=v)
        if self._previous is None or np.array_equal(applied, self._previous[1]):
            v *= self._first_signs
        else:
            np.copysign(v, self._even_signs(even, y, applied, *self._previous), out=v)
        self._previous = even, applied.copy()
        self._count += 1
        window = self._first_window if self._count <= _PAPER_NARROW_STEPS else self._window
        for part in (v, y):
            if window is not None:
                part *= window
            self._drop_unpaired(part)
        phase = self.transform.adjoint_real(*self._turned(v, y, 1))
        phase *= self._per_amplitude
        return self._selected(phase)

    def _even_signs(
        self,
        even: np.ndarray,
        y: np.ndarray,
        applied: np.ndarray,
        even_before: np.ndarray,
        applied_before: np.ndarray,
    ) -> np.ndarray:
        diversity = self._unit * (applied_before - applied)
        v_d, y_d = self._turned(*self.transform.forward_real(diversity), -1)
        evidence = np.subtract(even_before, even, out=even_before)
        spare = y_d + y
        spare += y
        evidence -= np.multiply(spare, y_d, out=spare)
        evidence -= np.square(v_d, out=spare)
        evidence *= v_d
        return evidence

    def _turned(self, v: np.ndarray, y: np.ndarray, way: int) -> tuple[np.ndarray, np.ndarray]:
        if self._turn is None:
            return v, y
        cos, sin = self._turn[0], way * self._turn[1]
        return v * cos - y * sin, v * sin + y * cos

    def _parabola(self, width: float) -> np.ndarray | None:
        offset = np.arange(self.transform.image_size // 2 + 1, dtype=np.float32) * 2 / width
        return np.clip(1 - offset**2 - offset[:, None] ** 2, 0, 1) if width < np.inf else None
