"""The fit of position, flux and sky, against scipy's bounded solver."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from pixelpsf import Cutout
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.psf.rendering import render
from pixelpsf.training.simulation.stars import SKY, add_noise
from tests.helpers import analytic_psf


@pytest.mark.parametrize("operator", ["cubic", "bilinear16"])
@pytest.mark.parametrize(
    ("electrons", "dx", "width"),
    [(400, 0.3, 0.8), (1e6, -0.4, 1.3), (1e4, 3.4, 0.8)],
    ids=["faint", "bright with a wrong PSF", "beyond the largest shift"],
)
def test_a_fit_finds_the_least_squares(electrons, dx, width, operator, rng):
    star = electrons * render(analytic_psf(width), dx, 0.2)
    likelihood, psf = Likelihood(Cutout(*add_noise(SKY + star, rng)), operator), analytic_psf(0.8)
    limits = np.array([3, 3, np.inf, np.inf])
    expected = least_squares(
        lambda parameters: likelihood.residuals(psf, parameters),
        [min(dx, 3), 0.2, electrons, SKY],
        bounds=(-limits, limits),
        x_scale="jac",
        ftol=1e-14,
    ).x
    misses = (likelihood.fit(psf) - expected) / likelihood.errors(psf, expected)
    assert np.abs(misses).max() < 0.1
