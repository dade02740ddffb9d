"""The usual fits of one star: with a known PSF, with a Moffat profile, and in an aperture."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import least_squares

from pixelpsf.errors import InputError
from pixelpsf.images.correlation import variance_of_sum
from pixelpsf.images.cutout import Cutout
from pixelpsf.inference.likelihood import Likelihood, formal_errors
from pixelpsf.psf.grid import Array
from pixelpsf.psf.rendering import moffat_pixels, render

# Where a fit starts: a scale length in FWHM, and an index for heavy wings.
_FIRST_ALPHA, _FIRST_BETA = 0.6, 2.2
# From well within a pixel to a cutout's side; and from a flux that is just finite to a Gaussian.
_ALPHA_BOUNDS, _BETA_BOUNDS = (0.2, 30), (1.01, 30)


@dataclass(frozen=True, eq=False)
class Fit:
    """One method's result for one star.

    Attributes
    ----------
    values, errors : dict
        `x` and `y` in 0-based pixels of the chip's array, `flux`, `sky` and any of the method's own
        parameters; and the formal errors of those that have one.
    model, psf : ndarray or None
        The expected data (size, size) and the PSF (128, 128). Aperture photometry has neither.
    """

    values: dict[str, float]
    errors: dict[str, float] = field(default_factory=dict)
    model: Array | None = None
    psf: Array | None = None


def fit_result(
    likelihood: Likelihood, values: Array, errors: Array, model: Array, psf: Array
) -> Fit:
    """Build a `Fit` from (dx, dy, flux, sky), which a Moffat profile's (alpha, beta) may follow."""
    names = ("x", "y", "flux", "sky", "alpha", "beta")[: len(values)]
    values = np.concatenate([values[:2] + likelihood.cutout.centre, values[2:]])
    named_values = dict(zip(names, values.tolist(), strict=True))
    named_errors = dict(zip(names, errors.tolist(), strict=True))
    return Fit(named_values, named_errors, model, psf)


def fit_fixed_psf(likelihood: Likelihood, psf: Array) -> Fit:
    """Fit a star's position, flux and sky with a PSF that is taken as known.

    Parameters
    ----------
    likelihood : Likelihood
        Of the star.
    psf : ndarray
        (128, 128), indexed [y, x].

    Returns
    -------
    Fit
        Its errors leave out the PSF's.
    """
    parameters = likelihood.fit(psf)
    errors, model = likelihood.errors(psf, parameters), likelihood.model(psf, parameters)
    return fit_result(likelihood, parameters, errors, model, psf)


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
    psf_grid, shift, cutout = likelihood.psf_grid, likelihood.max_shift, likelihood.cutout
    # The solver's tolerances are absolute, and images come in any unit.
    unit = np.sqrt(np.median(cutout.variance[cutout.good]))
    units = np.array([1, 1, unit, unit, 1, 1])

    def model(parameters: Array) -> Array:
        dx, dy, flux, sky, alpha, beta = parameters * units
        x, y = psf_grid.pixels - dx, psf_grid.pixels - dy
        return flux * moffat_pixels(x, y, alpha, beta, norm_radius) + sky

    def sampled(alpha: float, beta: float) -> Array:
        return moffat_pixels(psf_grid.offsets, psf_grid.offsets, alpha, beta, norm_radius)

    shape = (_FIRST_ALPHA * fwhm, _FIRST_BETA)
    solution = least_squares(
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
    return fit_result(likelihood, values, errors, model(solution.x) + cutout.neighbours, psf)


def fit_aperture(cutout: Cutout, x: float, y: float, radius: float, psf: Array) -> Fit:
    """Measure a star's flux in a circular aperture. Masked pixels are lost, as in the paper.

    The sky is the mean of the cutout outside the aperture, less the star's own wings there. Without
    that, the flux would differ from the other methods' by a convention.

    Parameters
    ----------
    cutout : Cutout
        The star's pixels.
    x, y : float
        The aperture's centre, in 0-based pixels of the chip's array.
    radius : float
        In pixels.
    psf : ndarray
        (128, 128) with unit flux within that radius, which gives the wings.

    Returns
    -------
    Fit
        With an error for the flux alone, and no model.
    """
    from photutils.aperture import CircularAnnulus, CircularAperture  # It is slow to import.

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
