"""Operations on camera images: pixel integration, noise, sub-pixel peaks and cropping."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from .transform import Transform

#: Pixels on each side that interpolation reads. A full sinc would smear the core's noise outward.
REACH = 8
_BLOCK = 32
# Rows and columns of a pixel's 5 x 5 neighbourhood, in an image padded by two.
_DOWN, _RIGHT = np.mgrid[:5, :5].reshape(2, -1, 1)


@dataclass(frozen=True)
class Noise:
    """A pixel of value I has the variance `floor**2 + shot * I + (relative * I)**2`."""

    floor: float
    shot: float = 0.0
    relative: float = 0.0

    def variance(self, image: np.ndarray) -> np.ndarray:
        light = np.maximum(image, 0)
        return self.floor**2 + light * (self.shot + self.relative**2 * light)


def psf(field: np.ndarray, q: float, image_size: int, pixel_width: float = 0.0) -> np.ndarray:
    """The image of a complex pupil field. `pixel_width` is 0 for points, 1 for full pixels."""
    image = np.abs(Transform(field.shape[-1], q, image_size).forward(field)) ** 2
    return integrate_pixels(image, pixel_width)


def integrate_pixels(image: np.ndarray, width: float = 1.0) -> np.ndarray:
    """Average a well-sampled image over square pixels, to fourth order. It is its own adjoint."""
    if not width:
        return image
    second, fourth = width**2 / 24, width**4 / 1920 - width**2 / 288
    taps = second * np.array([0, 1, -2, 1, 0]) + fourth * np.array([1, -4, 6, -4, 1])
    taps[2] += 1
    return ndimage.correlate1d(ndimage.correlate1d(image, taps, axis=-1), taps, axis=-2)


def point_samples(image: np.ndarray, width: float) -> np.ndarray:
    """Undo pixel integration, to second order."""
    if not width:
        return image
    weight = np.float32(width**2 / 21)
    sharp = image.copy()
    around = image[:-2, 1:-1] + image[2:, 1:-1] + image[1:-1, :-2] + image[1:-1, 2:]
    sharp[1:-1, 1:-1] += weight * (4 * image[1:-1, 1:-1] - around)
    return sharp


def corners(image: np.ndarray, side: int = 24) -> np.ndarray:
    """The four corners, `(4, side, side)`, where a PSF has the least light."""
    side = max(4, min(side, min(image.shape) // 4))
    ends = slice(None, side), slice(-side, None)
    return np.stack([image[rows, columns] for rows in ends for columns in ends])


def noise_floor(image: np.ndarray) -> float:
    """The rms noise of a dark pixel, from spatial frequencies too high for the optics to pass."""
    patches = corners(image).astype(np.float32, copy=False)
    difference = _third_difference(patches.shape[-1])
    fine = np.abs(difference @ patches @ difference.T).ravel()
    middle = len(fine) // 2
    return float(np.partition(fine, middle)[middle]) / (0.6745 * 20)


@lru_cache
def _third_difference(size: int) -> np.ndarray:
    return np.diff(np.eye(size, dtype=np.float32), 3, axis=0)


def _where(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.nonzero` of an image, many times faster when few pixels are set."""
    return np.divmod(np.flatnonzero(mask), mask.shape[1])


def spikes(image: np.ndarray, floor: float) -> np.ndarray:
    """Pixels too far above their neighbours to be starlight at q >= 2. The background is zero."""
    padded = np.pad(image, 2, mode="reflect")
    across = padded[2:-2, 1:-3] + padded[2:-2, 3:-1]
    along = padded[1:-3, 2:-2] + padded[3:-1, 2:-2]
    found = image > 1.5 * np.maximum(np.maximum(across, along), 0) + 6 * floor
    # Near q = 2 a speckle can be as sharp as that, but it has others beside it.
    rows, columns = _where(found)
    second_brightest = np.sort(padded[rows + _DOWN, columns + _RIGHT], axis=0)[-3]  # beside itself
    found[rows, columns] = image[rows, columns] > 3 * second_brightest
    return found


def fill(image: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """Replace bad pixels by interpolating their good neighbours."""
    rows, columns = _where(bad)
    if not len(rows):
        return image
    values, good = np.pad(np.where(bad, 0, image), 2), np.pad(~bad, 2)
    filled = image.copy()
    distance = (_DOWN - 2) ** 2 + (_RIGHT - 2) ** 2
    near, usable = (part[rows + _DOWN, columns + _RIGHT] for part in (values, good))
    weight = usable * np.exp(-2.0 * distance)
    mean = (weight * near).sum(0) / np.maximum(weight.sum(0), 1e-12)
    cubic = np.where(distance == 1, 1 / 3, np.where(distance == 4, -1 / 12, 0))
    whole = (usable | (cubic == 0)).all(0)
    filled[rows, columns] = np.where(whole, (cubic * near).sum(0), mean)
    return filled


def _kernel(offsets: np.ndarray) -> np.ndarray:
    """Rows of interpolation weights: a sinc under a Kaiser window."""
    inside = np.clip(1 - (offsets / (REACH + 0.5)) ** 2, 0, None)
    weights = np.sinc(offsets) * np.i0(6 * np.sqrt(inside)) * (inside > 0)
    return (weights / weights.sum(axis=-1, keepdims=True)).astype(np.float32)


@lru_cache(maxsize=16)
def _sampler(start: float, count: int, step: float, length: int) -> np.ndarray:
    return _kernel(start + step * np.arange(count)[:, None] - np.arange(length))


def crop(image: np.ndarray, centre: tuple[float, float], size: int) -> np.ndarray:
    """A square image with `centre` (row, column; any fraction) at `[size // 2, size // 2]`."""
    for middle in centre:  # the rows, then the columns
        length, blocks = len(image), -(-size // _BLOCK)
        first = int(np.floor(middle)) - size // 2 - REACH
        # Mirror what the kernel reads beyond the image's edge.
        index = np.abs(np.arange(first, first + blocks * _BLOCK + 2 * REACH + 1))
        rows = image[np.clip(length - 1 - np.abs(length - 1 - index), 0, None)]
        # The kernel is short, so one small matrix serves each block of rows.
        sampler = _sampler(REACH + float(middle % 1), _BLOCK, 1.0, _BLOCK + 2 * REACH + 1)
        windows = sliding_window_view(np.asarray(rows, np.float32), sampler.shape[1], axis=0)
        image = (sampler @ windows[::_BLOCK].swapaxes(1, 2)).reshape(blocks * _BLOCK, -1)[:size].T
    return np.ascontiguousarray(image)


def peak(image: np.ndarray) -> tuple[float, tuple[float, float]]:
    """The maximum between pixels, and its row and column to a few hundredths of a pixel."""
    row, column = np.unravel_index(np.argmax(image), image.shape)
    reach = np.arange(-REACH - 1, REACH + 2)
    patch = image.take(row + reach, 0, mode="clip").take(column + reach, 1, mode="clip")
    sampler = _sampler(float(REACH), 65, 1 / 32, len(reach))
    fine = sampler @ patch.astype(np.float32) @ sampler.T
    down, right = np.unravel_index(np.argmax(fine), fine.shape)
    return float(fine[down, right]), (float(row - 1 + down / 32), float(column - 1 + right / 32))


def optical_axis(image: np.ndarray) -> tuple[float, float]:
    """The row and column of a PSF: the centroid of its core, which tip and tilt alone move."""
    light = image - np.median(image)
    light = fill(light, spikes(light, noise_floor(image)))
    smooth = ndimage.median_filter(light, 3)  # so that no cluster of hot pixels counts
    near = ndimage.binary_dilation(smooth >= 0.2 * smooth.max(), iterations=2)
    core = near * np.clip(light - 0.2 * light[near].max(), 0, None)
    row, column = ndimage.center_of_mass(core)
    return float(row), float(column)
