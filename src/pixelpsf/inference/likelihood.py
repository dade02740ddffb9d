"""The Gaussian likelihood of a cutout, and its nuisance parameters (dx, dy, flux, sky)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from pixelpsf.errors import InputError
from pixelpsf.images.cutout import Cutout
from pixelpsf.numerics.caching import cached_property
from pixelpsf.psf.raster import Array, Raster
from pixelpsf.psf.rendering import render_grid, star_jacobian, star_model

MIN_CENTRAL_PIXELS = 20
# In pixels at 4x. A prior on position keeps the faintest stars well posed; flux and sky are flat.
MAX_SHIFT = 3.0
POSITION_PRIOR = 1.5
# A fit ends when a step promises less than this fraction of the chi-square, or after this many.
_TOLERANCE, _MOST_STEPS = 1e-7, 30
# Marquardt's damping: while steps succeed, and the least after one has failed.
_LEAST_DAMPING, _RETRY_DAMPING = 1e-12, 0.3


@dataclass(frozen=True, eq=False)
class Likelihood:
    """`N(data | flux * F(psf, dx, dy) + sky + neighbours, noise)` over the unmasked pixels.

    `nuisance_basis` (k, size, size) is light under the star: images with unit normal weights, which
    are marginalised by counting them as noise.
    """

    cutout: Cutout
    operator: str = "cubic"
    debias_sky: bool = True
    nuisance_basis: Array | None = None

    def __post_init__(self) -> None:
        central = self.raster.central
        if (n := np.count_nonzero(self.cutout.good & central)) < MIN_CENTRAL_PIXELS:
            side = central.sum(0).max()
            raise InputError(
                f"too few pixels: {n} of the central {side}x{side} are usable, and a fit needs "
                f"{MIN_CENTRAL_PIXELS}"
            )

    @property
    def raster(self) -> Raster:
        return self.cutout.raster

    @property
    def max_shift(self) -> float:
        return MAX_SHIFT * self.raster.coarseness

    @cached_property
    def _position_rows(self) -> Array:
        return np.eye(2, 4) / (POSITION_PRIOR * self.raster.coarseness)

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array]:
        """`A`, the whitened nuisance basis; `L^-1`, where `L L^T = I + A A^T`; and `K`.

        `I - A^T K A`, with `K = L^-T (L + I)^-1`, is a square root of the inverse of the covariance
        `I + A^T A` (Andrews 1968).
        """
        assert self.nuisance_basis is not None
        whitened = self.cutout.whiten(self.nuisance_basis).astype(float)
        unit = np.eye(len(self.nuisance_basis))
        root = np.linalg.cholesky(whitened @ whitened.T + unit)
        inverse, widened = (lapack.dtrtri(m, lower=True)[0] for m in (root, root + unit))
        return whitened, inverse, inverse.T @ widened

    @cached_property
    def target(self) -> Array:
        """The pixels that `flux * F(psf) + sky` is fitted to."""
        return self.cutout.light + (self.cutout.weighting_bias if self.debias_sky else 0)

    @cached_property
    def _whitened_target(self) -> Array:
        return self.whiten(self.target)

    def under(self, images: Array) -> "Likelihood":
        """With more light under the star: `images` (k, size, size) with unit normal weights."""
        known = [] if self.nuisance_basis is None else [self.nuisance_basis]
        return replace(self, nuisance_basis=np.concatenate([*known, images]))

    def whiten(self, images: Array) -> Array:
        """Images (..., size, size) as vectors over the unmasked pixels, in units of the noise."""
        vectors = self.cutout.whiten(images)
        if self.nuisance_basis is None or not len(self.nuisance_basis):
            return vectors
        kind, (whitened, _, gain) = np.result_type(images, np.float32), self._factors
        vectors, whitened, gain = (np.asarray(a, kind) for a in (vectors, whitened, gain))
        return vectors - vectors @ whitened.T @ gain @ whitened

    def star(self, psf: Array, parameters: Array) -> Array:
        """`flux * F(psf) + sky`: (..., size, size)."""
        return star_model(psf, parameters, self.operator, self.raster)

    def model(self, psf: Array, parameters: Array) -> Array:
        """The expected data (..., size, size), sky and neighbours included."""
        return self.star(psf, parameters) + self.cutout.neighbours

    def residuals(self, psf: Array, parameters: Array) -> Array:
        """Whitened residuals, followed by the two of the position prior."""
        pixels = self.whiten(self.target - self.star(psf, parameters))
        return np.concatenate([pixels, -parameters @ self._position_rows.T], -1)

    def jacobian(self, psf: Array, parameters: Array) -> Array:
        """Minus the derivative of `residuals`: (..., pixels + 2, 4)."""
        return self.linearised(psf, parameters)[1]

    def linearised(self, psf: Array, parameters: Array) -> tuple[Array, Array]:
        """`residuals` and `jacobian`, for the cost of the second."""
        images = star_jacobian(psf, parameters, self.operator, self.raster)
        columns = self.whiten(np.moveaxis(images, -1, -3))
        # The model is linear in the flux and the sky.
        model = (parameters[..., None, 2:] @ columns[..., 2:, :])[..., 0, :]
        pixels = self._whitened_target - model
        prior = np.broadcast_to(self._position_rows.T, (*parameters.shape[:-1], 4, 2))
        residuals = np.concatenate([pixels, -parameters @ self._position_rows.T], -1)
        return residuals, np.concatenate([columns, prior], -1).mT

    def initial_parameters(self, psf: Array) -> Array:
        """The best flux and sky on a grid of whole-pixel offsets."""
        steps = np.mgrid[-2:3, -2:3].reshape(2, -1)
        dx, dy = steps * self.raster.coarseness
        stars = self.whiten(render_grid(psf, np.unique(dx), self.raster))
        flat, data = self.whiten(np.ones_like(self.target)), self._whitened_target
        star_levels, data_level = stars @ flat / (flat @ flat), data @ flat / (flat @ flat)
        stars = stars - star_levels[:, None] * flat
        norms = np.linalg.norm(stars, axis=1)
        significance = stars @ data / norms
        best = np.argmax(significance - 0.25 * np.square(steps).sum(0))
        flux = significance[best] / norms[best]
        return np.array([dx[best], dy[best], flux, data_level - flux * star_levels[best]])

    def fit(self, psf: Array, start: Array | None = None, tolerance: float = _TOLERANCE) -> Array:
        """The most likely (dx, dy, flux, sky) for a fixed PSF, by Levenberg and Marquardt."""
        limits = np.array([self.max_shift, self.max_shift, np.inf, np.inf])
        psf, damping = np.asarray(psf, np.float64), _LEAST_DAMPING
        best = self.initial_parameters(psf) if start is None else start.clip(-limits, limits)
        residuals, jacobian = self.linearised(psf, best)
        for _ in range(_MOST_STEPS):
            chi2 = residuals @ residuals
            gradient = residuals @ jacobian
            normal = jacobian.T @ jacobian
            free = (np.abs(best) < limits) | (gradient * best < 0)
            units = free / np.sqrt(np.maximum(normal.diagonal(), 1e-300))
            damped = units * normal * units[:, None] + damping * np.eye(4)
            step = units * np.linalg.solve(damped, units * gradient)
            trial = (best + step).clip(-limits, limits)
            if step @ gradient <= tolerance * chi2:
                return trial
            tried = self.linearised(psf, trial)
            gained = chi2 - tried[0] @ tried[0]
            if gained > 0:
                best, (residuals, jacobian) = trial, tried
            overshot = not gained > step @ gradient / 4
            damping = max(4 * damping, _RETRY_DAMPING) if overshot else damping / 3 + _LEAST_DAMPING
        return best

    def fit_evenly(self, psf: Array, parameters: Array) -> Array:
        """`parameters` with the flux and sky of an unweighted fit, which the core decides."""
        star = self.star(psf, np.array([*parameters[:2], 1, 0]))[self.cutout.good]
        return np.array([*parameters[:2], *np.polyfit(star, self.target[self.cutout.good], 1)])

    def errors(self, psf: Array, parameters: Array) -> Array:
        """Formal errors of the parameters for a fixed PSF."""
        return formal_errors(self.jacobian(psf, parameters))

    def draw_parameters(self, psfs: Array, start: Array, noise: Array) -> Array:
        """A draw (n, 4) of the parameters given each PSF, from unit normal `noise` (n, 4)."""
        psfs = psfs.astype(np.float64)
        parameters = np.tile(start, (len(psfs), 1))
        for kick in (0, noise):  # One Gauss-Newton step to the mode, and one that also draws.
            residuals, jacobian = self.linearised(psfs, parameters)
            q, r = np.linalg.qr(jacobian)
            step = np.einsum("npk,np->nk", q, residuals)
            step += kick * np.sign(np.diagonal(r, axis1=1, axis2=2))
            parameters = parameters + np.linalg.solve(r, step[..., None])[..., 0]
        return parameters

    def draw_nuisance(self, psfs: Array, parameters: Array, noise: Array) -> Array:
        """A draw (n, size, size) of the light under each star, from unit normals (n, k)."""
        assert self.nuisance_basis is not None
        whitened, inverse, _ = self._factors
        shown = self.cutout.whiten(self.target - self.star(psfs, parameters)) @ whitened.T
        return np.tensordot((shown @ inverse.T + noise) @ inverse, self.nuisance_basis, 1)


def formal_errors(jacobian: Array) -> Array:
    """Standard deviations from a whitened Jacobian whose columns differ greatly in size."""
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-150)
    return np.linalg.norm(np.linalg.pinv(jacobian / norms), axis=1) / norms
