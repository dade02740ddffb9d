"""A circular Moffat profile integrated over pixels."""

import numpy as np
from scipy.optimize import least_squares

from pixelpsf.baselines.fit import Fit, fit_result
from pixelpsf.inference.likelihood import Likelihood, formal_errors
from pixelpsf.psf.raster import Array

# Gauss-Legendre quadrature across one pixel.
_NODES, _WEIGHTS = (values / 2 for values in np.polynomial.legendre.leggauss(4))
# Where a fit starts: a scale length in FWHM, and an index for heavy wings.
_FIRST_ALPHA, _FIRST_BETA = 0.6, 2.2
# From well within a pixel to a cutout's side; and from a flux that is just finite to a Gaussian.
_ALPHA_BOUNDS, _BETA_BOUNDS = (0.2, 30), (1.01, 30)


def pixel_integrals(x: Array, y: Array, alpha: float, beta: float, radius: float) -> Array:
    """Integrate the Moffat (1969) profile `(1 + r² / alpha²)^-beta` over square pixels.

    Parameters
    ----------
    x, y : ndarray
        The offsets of the pixels' centres from the profile's, along each axis, in pixels.
    alpha, beta : float
        The scale length in pixels, and the index, which is above 1.
    radius : float
        The profile has unit flux within this many pixels.

    Returns
    -------
    ndarray
        (len(y), len(x)).
    """
    x, y = (((axis[:, None] + _NODES) / alpha).ravel() ** 2 for axis in (x, y))
    profile = ((1 + x + y[:, None]) ** -beta).reshape(-1, 4, len(x) // 4, 4)
    enclosed = np.pi * alpha**2 * (1 - (1 + (radius / alpha) ** 2) ** (1 - beta)) / (beta - 1)
    return _WEIGHTS @ (profile @ _WEIGHTS) / enclosed


def fit_moffat(likelihood: Likelihood, norm_radius: float, fwhm: float = 2.0) -> Fit:
    """Fit a star's position, flux and sky, with the `alpha` and `beta` of a Moffat profile.

    Parameters
    ----------
    likelihood : Likelihood
        Of the star.
    norm_radius : float
        The flux is that within this many pixels.
    fwhm : float
        A first guess, in pixels.

    Returns
    -------
    Fit
        With `alpha` and `beta` among its values and errors.
    """
    raster, shift, cutout = likelihood.raster, likelihood.max_shift, likelihood.cutout
    # The solver's tolerances are absolute, and images come in any unit.
    unit = np.sqrt(np.median(cutout.variance[cutout.good]))
    units = np.array([1, 1, unit, unit, 1, 1])

    def model(parameters: Array) -> Array:
        dx, dy, flux, sky, alpha, beta = parameters * units
        x, y = raster.pixels - dx, raster.pixels - dy
        return flux * pixel_integrals(x, y, alpha, beta, norm_radius) + sky

    def sampled(alpha: float, beta: float) -> Array:
        return pixel_integrals(raster.offsets, raster.offsets, alpha, beta, norm_radius)

    shape = (_FIRST_ALPHA * fwhm, _FIRST_BETA)
    solution = least_squares(
        lambda parameters: likelihood.whiten(model(parameters) - likelihood.target),
        np.array([*likelihood.initial_parameters(sampled(*shape)), *shape]) / units,
        bounds=(
            [-shift, -shift, -np.inf, -np.inf, _ALPHA_BOUNDS[0], _BETA_BOUNDS[0]],
            [shift, shift, np.inf, np.inf, _ALPHA_BOUNDS[1] * raster.coarseness, _BETA_BOUNDS[1]],
        ),
        x_scale="jac",
        ftol=1e-6,
        max_nfev=60,
    )
    values, errors = solution.x * units, formal_errors(solution.jac) * units
    psf = raster.normalise(sampled(*values[4:]), norm_radius)
    return fit_result(likelihood, values, errors, model(solution.x) + cutout.neighbours, psf)
