"""The Gaussian likelihood of a cutout, and its nuisance parameters (dx, dy, flux, sky)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares

from pixelpsf.conventions import Array
from pixelpsf.errors import InputError
from pixelpsf.frames.cutout import CENTRAL, Cutout
from pixelpsf.inference.forward import render, star_jacobian, star_model

MIN_CENTRAL_PIXELS = 20
MAX_SHIFT = 3.0
# A 1.5-pixel prior on position keeps the faintest stars well posed. Flux and sky are flat.
PARAMETER_PRECISION_ROOT = np.diag([1 / 1.5, 1 / 1.5, 0, 0])[:2]


@dataclass(frozen=True, eq=False)
class Likelihood:
    """`N(data | flux * F(psf, dx, dy) + sky + neighbours, variance)` over the unmasked pixels."""

    cutout: Cutout
    operator: str = "cubic"
    debias_sky: bool = True

    def __post_init__(self) -> None:
        if (n := np.count_nonzero(self.cutout.good & CENTRAL)) < MIN_CENTRAL_PIXELS:
            raise InputError(
                f"too few pixels: {n} of the central 11x11 are usable, and a fit needs "
                f"{MIN_CENTRAL_PIXELS}"
            )

    @cached_property
    def target(self) -> Array:
        """The pixels that `flux * F(psf) + sky` is fitted to."""
        return self.cutout.light + (self.cutout.weighting_bias if self.debias_sky else 0)

    def whiten(self, images: Array) -> Array:
        """Images (..., 32, 32) as vectors over the unmasked pixels, in units of the noise."""
        return (images * self.cutout.inverse_error)[..., self.cutout.good]

    def model(self, psf: Array, parameters: Array) -> Array:
        """The expected data (..., 32, 32), sky and neighbours included."""
        return star_model(psf, parameters, self.operator) + self.cutout.neighbours

    def residuals(self, psf: Array, parameters: Array) -> Array:
        """Whitened residuals, followed by the two of the position prior."""
        pixels = self.whiten(self.target - star_model(psf, parameters, self.operator))
        return np.concatenate([pixels, -parameters @ PARAMETER_PRECISION_ROOT.T], -1)

    def jacobian(self, psf: Array, parameters: Array) -> Array:
        """Minus the derivative of `residuals`: (..., pixels + 2, 4)."""
        images = np.moveaxis(star_jacobian(psf, parameters, self.operator), -1, -3)
        prior = np.broadcast_to(PARAMETER_PRECISION_ROOT, (*parameters.shape[:-1], 2, 4))
        return np.concatenate([self.whiten(images).mT, prior], -2)

    def initial_parameters(self, psf: Array) -> Array:
        """The best flux and sky on a grid of whole-pixel offsets."""
        dx, dy = np.mgrid[-2:3, -2:3].reshape(2, -1)
        stars = self.whiten(render(psf, dx, dy))
        flat, data = self.whiten(np.ones(1)), self.whiten(self.target)
        star_levels, data_level = stars @ flat / (flat @ flat), data @ flat / (flat @ flat)
        stars = stars - star_levels[:, None] * flat
        norms = np.linalg.norm(stars, axis=1)
        significance = stars @ data / norms
        best = np.argmax(significance - 0.25 * (dx**2 + dy**2))
        flux = significance[best] / norms[best]
        return np.array([dx[best], dy[best], flux, data_level - flux * star_levels[best]])

    def fit(self, psf: Array, start: Array | None = None) -> Array:
        """The most likely (dx, dy, flux, sky) for a fixed PSF."""
        limits = np.array([MAX_SHIFT, MAX_SHIFT, np.inf, np.inf])
        psf = psf.astype(np.float64)
        start = self.initial_parameters(psf) if start is None else start.clip(-limits, limits)
        return least_squares(
            lambda parameters: self.residuals(psf, parameters),
            start,
            lambda parameters: -self.jacobian(psf, parameters),
            bounds=(-limits, limits),
            x_scale="jac",
            ftol=1e-6,
            xtol=None,
            gtol=1e-10,
            max_nfev=30,
        ).x

    def errors(self, psf: Array, parameters: Array) -> Array:
        """Formal errors of the parameters for a fixed PSF."""
        return formal_errors(self.jacobian(psf, parameters))

    def draw_parameters(self, psfs: Array, start: Array, noise: Array) -> Array:
        """A draw (n, 4) of the parameters given each PSF, from unit normal `noise` (n, 4)."""
        psfs = psfs.astype(np.float64)
        parameters = np.tile(start, (len(psfs), 1))
        for kick in (0, noise):  # One Gauss-Newton step to the mode, and one that also draws.
            q, r = np.linalg.qr(self.jacobian(psfs, parameters))
            step = np.einsum("npk,np->nk", q, self.residuals(psfs, parameters))
            step += kick * np.sign(np.diagonal(r, axis1=1, axis2=2))
            parameters = parameters + np.linalg.solve(r, step[..., None])[..., 0]
        return parameters


def formal_errors(jacobian: Array) -> Array:
    """Standard deviations from a whitened Jacobian whose columns differ greatly in size."""
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-150)
    return np.linalg.norm(np.linalg.pinv(jacobian / norms), axis=1) / norms
