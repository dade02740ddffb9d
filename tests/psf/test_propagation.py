"""`propagate`, against a closed form and against fits of many draws in two outside fitters."""

import galsim
import numpy as np
import pytest
from astropy.table import Table
from photutils.psf import PSFPhotometry
from scipy.optimize import least_squares

from pixelpsf import InputError, PSFDraws

AXIS = np.arange(-23, 24) / 2


def gaussian(sigma):
    image = np.exp(-0.5 * (AXIS**2 + AXIS[:, None] ** 2) / sigma**2)
    return 4 * image / image.sum()


@pytest.fixture
def draws(rng):
    """Gaussians whose width is uncertain by 3%."""
    return PSFDraws(np.array([*map(gaussian, rng.normal(1.5, 0.045, 20))]), 10, 1, 0, 0, 2)


@pytest.mark.parametrize(("n_fits", "tolerance"), [(1000, 1e-3), (25, 0.35)])
def test_a_linear_fit_has_the_draws_own_covariance(rng, n_fits, tolerance):
    sizes, weights = 0.95 ** np.arange(81).reshape(9, 9), rng.normal(size=(40, 81))
    draws, calls = PSFDraws(rng.normal(1, sizes, (100, 9, 9)), 10, 1, 0, 0), []

    def fit(each):
        calls.append(each)
        return weights @ each.image().ravel()

    value, covariance = draws.propagate(fit, n_fits)
    each = draws.psf.reshape(100, -1) @ weights.T
    assert value == pytest.approx(each.mean(0))
    assert np.sqrt(covariance.diagonal()) == pytest.approx(each.std(0, ddof=1), rel=tolerance)
    assert len(calls) <= n_fits


def in_photutils(psf, draw=None):
    star = 1e4 * gaussian(1.5)[1::2, 1::2]
    found = PSFPhotometry(psf.to_photutils(draw), 7)(
        star, init_params=Table({"x": [11], "y": [11], "flux": [1e4]})
    )
    return found["flux_fit"]


def in_galsim(psf, draw=None):
    def pixels(flux, sigma, blur):
        return galsim.Convolve(galsim.Gaussian(sigma=sigma, flux=flux), blur).drawImage(
            nx=21, ny=21, scale=1, dtype=float
        )

    seen, blur = pixels(1, 2, galsim.Gaussian(sigma=1.47)), psf.to_galsim(draw)
    return least_squares(
        lambda p: (pixels(*p, blur) - seen).array.ravel(), [1, 2], diff_step=1e-3
    ).x[1]


@pytest.mark.parametrize("fit", [in_photutils, in_galsim])
def test_an_outside_fitter_gets_the_scatter_of_its_fits_to_each_draw(draws, fit):
    value, covariance = draws.propagate(fit, n_fits=7)
    each = np.ravel([fit(draws, draw) for draw in range(len(draws.psf))])
    assert value[0] == pytest.approx(each.mean(), rel=0.005)
    assert covariance[0, 0] ** 0.5 == pytest.approx(each.std(ddof=1), rel=0.1)


def test_a_fit_that_fails_is_named(draws):
    answers = iter([[1.0], [1.1], [np.nan]])
    with pytest.raises(InputError, match="fit 3 of"):
        draws.propagate(lambda _: next(answers))
    with pytest.raises(InputError, match="two draws"):
        PSFDraws(draws.psf[:1], 10, 1, 0, 0, 2).propagate(np.sum)
