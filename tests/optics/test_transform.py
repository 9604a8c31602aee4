import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from ff_bluesky.optics import Transform, disc, psf

quick = settings(derandomize=True, max_examples=25, deadline=None, database=None)
geometries = given(n=st.integers(4, 41), q=st.floats(2, 7), m=st.integers(8, 61))


def speckle(*shape):
    return np.random.default_rng(shape).normal(size=(*shape, 2)) @ [1, 1j]


@quick
@geometries
def test_is_the_fourier_sum(n, q, m):
    field = speckle(2, n, n)
    matrix = np.exp(
        -2j * np.pi * np.outer(np.arange(m) - m // 2, np.arange(n) - (n - 1) / 2) / q / n
    )
    focal = Transform(n, q, m).forward(field)
    assert focal.dtype == np.complex64
    np.testing.assert_allclose(focal, matrix @ field @ matrix.T, atol=3e-6 * n)


@quick
@geometries
def test_adjoint(n, q, m):
    transform, field, focal = Transform(n, q, m), speckle(n, n), speckle(m, m, 1)[..., 0]
    there, back = np.vdot(focal, transform.forward(field)), np.vdot(transform.adjoint(focal), field)
    assert there == pytest.approx(back, abs=1e-5 * n * m)


def test_matches_the_documented_fft():
    field = disc(20) * np.exp(1j * speckle(20, 20).real)
    expected = np.abs(np.fft.fftshift(np.fft.fft2(field, (60, 60)))) ** 2
    np.testing.assert_allclose(psf(field, 3, 60), expected, atol=1e-5 * expected.max())


def test_conserves_energy_and_inverts():
    transform, field = Transform(15, 3, 45), speckle(15, 15)
    focal = transform.forward(field)
    energy = np.sum(np.abs(focal) ** 2) * transform.inverse_scale
    assert energy == pytest.approx(np.sum(np.abs(field) ** 2), rel=1e-5)
    np.testing.assert_allclose(transform.adjoint(focal) * transform.inverse_scale, field, atol=1e-4)


def test_a_disc_gives_the_airy_pattern():
    image = psf(disc(170), 3.76, 320)
    x = np.pi * np.arange(1, 60) / 3.76
    np.testing.assert_allclose(
        image[160, 161:220] / image.max(), (2 * special.j1(x) / x) ** 2, rtol=0.03, atol=2e-6
    )
