import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from photutils.psf import ImagePSF
from scipy import ndimage

from pixelpsf.inference.options import OPERATORS
from pixelpsf.psf.grid import FINE
from pixelpsf.psf.rendering import axis_matrix, render, star_jacobian, star_model
from tests.helpers import analytic_psf, assert_within, profile

shifts, operators = st.floats(-1.5, 1.5), st.sampled_from(OPERATORS)
GAUSSIAN = np.exp(-0.5 * FINE.radii**2) / (2 * np.pi)


@given(shifts, shifts)
def test_cubic_matches_the_closed_form_and_photutils(dx, dy):
    psf, inner = profile(FINE.offsets, FINE.offsets[:, None], stretch=1.1), np.s_[3:-3, 3:-3]
    star = render(psf, dx, dy)[inner]
    exact = profile(FINE.pixels - dx, FINE.pixels[:, None] - dy, stretch=1.1)
    assert_within(star, exact[inner], 6e-5)
    theirs = ImagePSF(psf[1:, 1:], oversampling=4, x_0=dx, y_0=dy)(
        *np.meshgrid(FINE.pixels, FINE.pixels)
    )
    assert_within(star, theirs[inner], 1e-7)


def test_bilinear16_matches_the_papers_512_grid(rng):
    psf, dx, dy = rng.random((128, 128)), 0.37, -0.22
    points = (np.arange(512) + 0.5) / 16 - 16.5
    samples = np.meshgrid(64 + 4 * (points - dy), 64 + 4 * (points - dx), indexing="ij")
    fine = ndimage.map_coordinates(psf, samples, order=1, mode="nearest")
    assert render(psf, dx, dy, "bilinear16") == pytest.approx(
        fine.reshape(32, 16, 32, 16).mean((1, 3))
    )


@given(shifts, shifts, operators)
def test_flux_and_position_are_kept(dx, dy, operator):
    star = render(GAUSSIAN, dx, dy, operator)
    assert star.sum() == pytest.approx(1, abs=1e-4)
    assert (star.sum(0) @ FINE.pixels, star.sum(1) @ FINE.pixels) == pytest.approx(
        (dx, dy), abs=1e-4
    )


@given(shifts, shifts, operators, st.integers(0, 1000))
def test_the_transposed_matrices_are_the_adjoint(dx, dy, operator, seed):
    rng = np.random.default_rng(seed)
    psf, image = rng.normal(size=(128, 128)), rng.normal(size=(32, 32))
    back = axis_matrix(dy, operator).T @ image @ axis_matrix(dx, operator)
    assert np.vdot(render(psf, dx, dy, operator), image) == pytest.approx(np.vdot(psf, back))


@pytest.mark.parametrize("operator", OPERATORS)
def test_the_jacobian_matches_finite_differences(operator):
    psf, parameters = analytic_psf(stretch=1.1), np.array([0.3, -0.4, 50.0, 2.0])
    ahead, behind = (star_model(psf, parameters + s * np.eye(4), operator) for s in (1e-4, -1e-4))
    expected = np.moveaxis(ahead - behind, 0, -1) / 2e-4
    assert star_jacobian(psf, parameters, operator) == pytest.approx(expected, abs=2e-3)
