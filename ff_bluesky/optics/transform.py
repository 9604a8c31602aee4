"""The Fourier transform from pupil to camera, as real matrix products folded by parity.

Folding both planes about their centres leaves four small real products per real array. That is
faster than a pruned FFT, and `q * n` need not be a whole number.

A *half plane* is an array `(2, h, h)` that holds the image's quadrants (+row, +column) and
(+row, -column), each starting from the axis. An even or odd function is fully known from it.
A *folded* image `(2, 2, h, h)` is the half plane followed by its mirror image.
"""

import numpy as np


class Transform:
    """Unnormalised, in single precision, with the sign of `fft2`. Leading axes are batches.

    The pupil is `(pupil_size, pupil_size)` with its origin at the array's middle. The image is
    `(image_size, image_size)` at `q` pixels per lambda/D, with the axis at `image_size // 2`.
    """

    def __init__(self, pupil_size: int, q: float, image_size: int) -> None:
        self.pupil_size, self.q, self.image_size = pupil_size, q, image_size
        #: Multiplies the adjoint to give the inverse, within the frequencies that are imaged.
        self.inverse_scale = 1 / float(q * pupil_size) ** 2
        self._half = half = image_size // 2 + 1
        position = np.arange(pupil_size // 2, pupil_size) - (pupil_size - 1) / 2
        angle = 2 * np.pi * np.outer(np.arange(half) / q, position / pupil_size)
        basis = np.stack([np.cos(angle), np.sin(angle)])
        # Folding counts whatever lies on an axis twice.
        out = (basis * np.where(position == 0, 0.5, 1)).astype(np.float32)
        self._out = out[:, None], np.ascontiguousarray(out.swapaxes(1, 2))
        back = (basis * np.where(np.arange(half) == 0, 0.5, 1)[:, None]).astype(np.float32)
        self._back = np.ascontiguousarray(back.swapaxes(1, 2))[:, None], back

    def forward(self, field: np.ndarray) -> np.ndarray:
        """The complex field in the image, from that in the pupil."""
        return self.unfold(self.forward_folded(field))

    def adjoint(self, focal: np.ndarray) -> np.ndarray:
        return self.adjoint_folded(self.fold(focal))

    def forward_folded(self, field: np.ndarray) -> np.ndarray:
        """`forward`, giving a folded image."""
        (re_even, re_odd), (im_even, im_odd) = map(self.forward_real, (field.real, field.imag))
        focal = np.empty((*field.shape[:-2], 2, *re_even.shape[-3:]), np.complex64)
        near, far = np.moveaxis(focal, -4, 0)
        np.subtract(re_even, im_odd, out=near.real)
        np.add(im_even, re_odd, out=near.imag)
        np.add(re_even, im_odd, out=far.real)
        np.subtract(im_even, re_odd, out=far.imag)
        return focal

    def adjoint_folded(self, focal: np.ndarray) -> np.ndarray:
        near, far = np.moveaxis(focal, -4, 0)
        field = np.empty((*near.shape[:-3], self.pupil_size, self.pupil_size), np.complex64)
        field.real = self.adjoint_real(near.real + far.real, near.imag - far.imag)
        field.imag = self.adjoint_real(near.imag + far.imag, far.real - near.real)
        field *= 0.5
        return field

    def forward_real(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Half planes of a real array's transform: its real, even part and imaginary, odd part."""
        values = np.asarray(values, np.float32)
        batch, up, down = values.shape[:-2], *self._halves()
        rows = _sum_and_difference(values[..., up, :], values[..., down, :], axis=-3)
        blocks = _sum_and_difference(rows[..., up], rows[..., down], axis=-3)
        product = self._out[0] @ (blocks @ self._out[1])
        (cc, cs), (sc, ss) = np.moveaxis(product, (-4, -3), (0, 1))
        even, odd = np.empty((2, *batch, 2, self._half, self._half), np.float32)
        np.subtract(cc, ss, out=even[..., 0, :, :])
        np.add(cc, ss, out=even[..., 1, :, :])
        np.subtract(cs, sc, out=odd[..., 1, :, :])
        np.subtract(np.negative(cs, out=cs), sc, out=odd[..., 0, :, :])
        return even, odd

    def adjoint_real(self, even: np.ndarray, odd: np.ndarray) -> np.ndarray:
        """The real pupil array that the adjoint makes of `even + 1j * odd`, given half planes."""
        batch, up, down = even.shape[:-3], *self._halves()
        blocks = np.empty((*batch, 2, 2, self._half, self._half), np.float32)
        (cc, cs), (sc, ss) = np.moveaxis(blocks, (-4, -3), (0, 1))
        (even0, even1), (odd0, odd1) = np.moveaxis(even, -3, 0), np.moveaxis(odd, -3, 0)
        np.add(even1, even0, out=cc)
        np.subtract(even1, even0, out=ss)
        np.subtract(odd1, odd0, out=cs)
        np.negative(np.add(odd1, odd0, out=sc), out=sc)
        product = (self._back[0] @ blocks) @ self._back[1]
        rows = np.empty((*batch, 2, product.shape[-1], self.pupil_size), np.float32)
        np.add(product[..., 0, :, :], product[..., 1, :, :], out=rows[..., up])
        np.subtract(product[..., 0, :, :], product[..., 1, :, :], out=rows[..., down])
        values = np.empty((*batch, self.pupil_size, self.pupil_size), np.float32)
        np.add(rows[..., 0, :, :], rows[..., 1, :, :], out=values[..., up, :])
        np.subtract(rows[..., 0, :, :], rows[..., 1, :, :], out=values[..., down, :])
        values *= 2
        return values

    def fold(self, image: np.ndarray) -> np.ndarray:
        """An image as its four quadrants. An even-sized one lacks a last row and column: zeros."""
        kind = np.complex64 if np.iscomplexobj(image) else np.float32
        folded = np.zeros((*image.shape[:-2], 2, 2, self._half, self._half), kind)
        for side, quadrant, rows, columns in self._quadrants():
            part = image[..., rows, columns]
            folded[..., side, quadrant, : part.shape[-2], : part.shape[-1]] = part
        return folded

    def unfold(self, folded: np.ndarray) -> np.ndarray:
        image = np.empty((*folded.shape[:-4], self.image_size, self.image_size), folded.dtype)
        for side, quadrant, rows, columns in self._quadrants():
            part = image[..., rows, columns]
            part[...] = folded[..., side, quadrant, : part.shape[-2], : part.shape[-1]]
        return image

    def _halves(self) -> tuple[slice, slice]:
        return slice(self.pupil_size // 2, None), slice((self.pupil_size - 1) // 2, None, -1)

    def _quadrants(self) -> list[tuple[int, int, slice, slice]]:
        plus, minus = slice(self.image_size // 2, None), slice(self.image_size // 2, None, -1)
        return [(0, 0, plus, plus), (0, 1, plus, minus), (1, 0, minus, minus), (1, 1, minus, plus)]


def _sum_and_difference(a: np.ndarray, b: np.ndarray, axis: int) -> np.ndarray:
    shape = list(a.shape)
    shape.insert(len(shape) + axis + 1, 2)
    both = np.empty(shape, np.float32)
    total, difference = np.moveaxis(both, axis, 0)
    np.add(a, b, out=total)
    np.subtract(a, b, out=difference)
    return both
