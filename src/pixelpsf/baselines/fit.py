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
