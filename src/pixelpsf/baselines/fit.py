"""The result that every baseline returns, and the fit of a star with a known PSF."""

from dataclasses import dataclass, field

import numpy as np

from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.psf.raster import Array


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


def fit_result(likelihood: Likelihood, parameters: Array, errors: Array, psf: Array) -> Fit:
    """Build a `Fit` from (dx, dy, flux, sky), their errors and the PSF."""
    names = ("x", "y", "flux", "sky")
    values = parameters + np.array([*likelihood.cutout.centre, 0, 0])
    return Fit(
        dict(zip(names, values.tolist(), strict=True)),
        dict(zip(names, errors.tolist(), strict=True)),
        likelihood.model(psf, parameters),
        psf,
    )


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
    return fit_result(likelihood, parameters, likelihood.errors(psf, parameters), psf)
