"""A circular Moffat profile integrated over pixels."""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from pixelpsf.baselines.fit import Fit, named
from pixelpsf.inference.likelihood import Likelihood, formal_errors
from pixelpsf.psf.raster import Array

_NODES, _WEIGHTS = (values / 2 for values in np.polynomial.legendre.leggauss(4))
# Where a fit starts: a scale length in FWHM, and an index for heavy wings.
_FIRST_ALPHA, _FIRST_BETA = 0.6, 2.2
# From well within a pixel to a cutout's side; and from a flux that is just finite to a Gaussian.
_ALPHAS, _BETAS = (0.2, 30), (1.01, 30)


def pixel_integrals(x: Array, y: Array, alpha: float, beta: float, radius: float) -> Array:
    """The light in pixels centred at offsets `y` by `x`, for unit flux within `radius`."""
    x, y = (((axis[:, None] + _NODES) / alpha).ravel() ** 2 for axis in (x, y))
    profile = ((1 + x + y[:, None]) ** -beta).reshape(-1, 4, len(x) // 4, 4)
    enclosed = np.pi * alpha**2 * (1 - (1 + (radius / alpha) ** 2) ** (1 - beta)) / (beta - 1)
    return _WEIGHTS @ (profile @ _WEIGHTS) / enclosed


def fit_moffat(likelihood: Likelihood, norm_radius: float, fwhm: float = 2.0) -> Fit:
    """Fit position, flux, sky, scale length `alpha` and index `beta`, from a first `fwhm`."""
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
            [-shift, -shift, -np.inf, -np.inf, _ALPHAS[0], _BETAS[0]],
            [shift, shift, np.inf, np.inf, _ALPHAS[1] * raster.coarseness, _BETAS[1]],
        ),
        x_scale="jac",
        ftol=1e-6,
        max_nfev=60,
    )
    (*_, alpha, beta), errors = solution.x, formal_errors(solution.jac) * units
    psf = raster.normalise(sampled(alpha, beta), norm_radius)
    fit = named(likelihood, (solution.x * units)[:4], errors[:4], psf)
    return replace(
        fit,
        values=fit.values | {"alpha": alpha, "beta": beta},
        errors=fit.errors | {"alpha": errors[4], "beta": errors[5]},
        model=model(solution.x) + likelihood.cutout.neighbours,
    )
