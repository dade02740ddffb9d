"""What every baseline returns, and the fit that most of them end with."""

from dataclasses import dataclass, field

import numpy as np

from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.psf.raster import Array


@dataclass(frozen=True, eq=False)
class Fit:
    """One method's result for one star. Positions are in the chip's array.

    `model` is shaped as the cutout, and `psf` (128, 128); aperture photometry has neither.
    `errors` are formal.
    """

    values: dict[str, float]
    errors: dict[str, float] = field(default_factory=dict)
    model: Array | None = None
    psf: Array | None = None


def named(likelihood: Likelihood, parameters: Array, errors: Array, psf: Array) -> Fit:
    """A Fit from (dx, dy, flux, sky) and their errors."""
    names = ("x", "y", "flux", "sky")
    values = parameters + np.array([*likelihood.cutout.centre, 0, 0])
    return Fit(
        dict(zip(names, values.tolist(), strict=True)),
        dict(zip(names, errors.tolist(), strict=True)),
        likelihood.model(psf, parameters),
        psf,
    )


def fit_fixed_psf(likelihood: Likelihood, psf: Array) -> Fit:
    """Fit position, flux and sky with a PSF that is taken as known."""
    parameters = likelihood.fit(psf)
    return named(likelihood, parameters, likelihood.errors(psf, parameters), psf)
