"""Conventional measurements of one star: a fixed-PSF fit, a Moffat fit and aperture photometry."""

from dataclasses import dataclass, field

import numpy as np
import scipy

from pixelpsf.errors import InputError
from pixelpsf.images.correlation import variance_of_sum
from pixelpsf.images.cutout import Cutout
from pixelpsf.inference.likelihood import Likelihood, formal_errors
from pixelpsf.psf.grid import Array
from pixelpsf.psf.rendering import moffat_pixels, render

# Initial Moffat parameters: the scale length alpha in FWHM, and an index beta with heavy wings.
_FIRST_ALPHA, _FIRST_BETA = 0.6, 2.2
# Bounds of the Moffat fit. Alpha, in pixels, runs from well below a pixel to a cutout's side. Beta
# runs from a profile whose total flux is barely finite to a nearly Gaussian one.
_ALPHA_BOUNDS, _BETA_BOUNDS = (0.2, 30), (1.01, 30)


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of measuring one star with one method.

    `values` holds `x` and `y` in 0-based pixels of the chip's array, `flux`, `sky` and any further
    parameters of the method. `errors` holds the formal errors that are available. `model` is the
    expected data (size, size) and `psf` is (128, 128); both are None for aperture photometry.
    """

    values: dict[str, float]
    errors: dict[str, float] = field(default_factory=dict)
    model: Array | None = None
    psf: Array | None = None


def _build_fit(
    likelihood: Likelihood, values: Array, errors: Array, model: Array, psf: Array
) -> Fit:
    """Build a `Fit` from (dx, dy, flux, sky), optionally followed by Moffat (alpha, beta)."""
    names = ("x", "y", "flux", "sky", "alpha", "beta")[: len(values)]
    values = np.concatenate([values[:2] + likelihood.cutout.centre, values[2:]])
    named_values = dict(zip(names, values.tolist(), strict=True))
    named_errors = dict(zip(names, errors.tolist(), strict=True))
    return Fit(named_values, named_errors, model, psf)


def fit_fixed_psf(likelihood: Likelihood, psf: Array) -> Fit:
    """Fit a star's position, flux and sky with a fixed PSF. Errors omit the PSF's uncertainty."""
    parameters = likelihood.fit(psf)
    errors, model = likelihood.errors(psf, parameters), likelihood.model(psf, parameters)
    return _build_fit(likelihood, parameters, errors, model, psf)


def fit_moffat(likelihood: Likelihood, norm_radius: float, fwhm: float = 2.0) -> Fit:
    """Fit a star's position, flux and sky, and the `alpha` and `beta` of a Moffat profile.

    The flux is measured within `norm_radius` pixels. `fwhm` is an initial guess, in pixels.
    """
    psf_grid, shift, cutout = likelihood.psf_grid, likelihood.max_shift, likelihood.cutout
    # Fit flux and sky in units of the pixel noise, because the solver's tolerances are absolute.
    unit = np.sqrt(np.median(cutout.variance[cutout.good]))
    units = np.array([1, 1, unit, unit, 1, 1])

    def model(parameters: Array) -> Array:
        dx, dy, flux, sky, alpha, beta = parameters * units
        x, y = psf_grid.pixels - dx, psf_grid.pixels - dy
        return flux * moffat_pixels(x, y, alpha, beta, norm_radius) + sky

    def sampled(alpha: float, beta: float) -> Array:
        return moffat_pixels(psf_grid.offsets, psf_grid.offsets, alpha, beta, norm_radius)

    shape = (_FIRST_ALPHA * fwhm, _FIRST_BETA)
    solution = scipy.optimize.least_squares(
        lambda parameters: likelihood.whiten(model(parameters) - likelihood.target),
        np.array([*likelihood.initial_parameters(sampled(*shape)), *shape]) / units,
        bounds=(
            [-shift, -shift, -np.inf, -np.inf, _ALPHA_BOUNDS[0], _BETA_BOUNDS[0]],
            [shift, shift, np.inf, np.inf, _ALPHA_BOUNDS[1] * psf_grid.coarseness, _BETA_BOUNDS[1]],
        ),
        x_scale="jac",
        ftol=1e-6,
        max_nfev=60,
    )
    values, errors = solution.x * units, formal_errors(solution.jac) * units
    psf = psf_grid.normalise(sampled(*values[4:]), norm_radius)
    return _build_fit(likelihood, values, errors, model(solution.x) + cutout.neighbours, psf)


def fit_aperture(cutout: Cutout, x: float, y: float, radius: float, psf: Array) -> Fit:
    """Measure a star's flux in a circular aperture of `radius` pixels.

    `x` and `y` are 0-based pixels of the chip's array. Flux in masked pixels is not recovered, as
    in Stone et al. The sky is the mean of the cutout outside the aperture, minus the star's wings
    as predicted by `psf` (128, 128), which has unit flux within `radius`. Without that correction
    the flux would be offset from the other methods' fluxes. Only the flux has an error.
    """
    from photutils.aperture import CircularAnnulus, CircularAperture  # Slow to import.

    dx, dy = x - cutout.centre[0], y - cutout.centre[1]
    psf_grid, shape = cutout.psf_grid, cutout.data.shape
    centre = (psf_grid.cutout_centre + dx, psf_grid.cutout_centre + dy)
    inner = CircularAperture(centre, radius).to_mask(method="exact").to_image(shape) * cutout.good
    annulus = CircularAnnulus(centre, radius + 1, psf_grid.cutout_size)
    outer = annulus.to_mask(method="center").to_image(shape) * cutout.good
    if not outer.any():
        raise InputError("no sky pixels around the aperture")
    outer = outer / outer.sum()
    wing = float((outer * render(psf, dx, dy, psf_grid=psf_grid)).sum())
    weights = (inner - inner.sum() * outer) / (1 - inner.sum() * wing)
    flux = float((weights * cutout.light).sum())
    noise = weights * np.sqrt(np.where(cutout.good, cutout.variance, 0))
    error = np.sqrt(variance_of_sum(noise, cutout.correlation))
    sky = float((outer * cutout.light).sum()) - flux * wing
    return Fit({"x": x, "y": y, "flux": flux, "sky": sky}, {"flux": float(error)})
