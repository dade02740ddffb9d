"""The Gaussian likelihood of a cutout, and its nuisance parameters (dx, dy, flux, sky)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from pixelpsf.errors import InputError
from pixelpsf.images.cutout import Cutout
from pixelpsf.numerics.caching import cached_property
from pixelpsf.psf.grid import Array, PSFGrid
from pixelpsf.psf.rendering import render_grid, star_jacobian, star_model

# A fit needs this many unmasked pixels in the cutout's central ninth.
MIN_CENTRAL_PIXELS = 20
# In pixels at 4x: the bound on a star's offset, and the sigma of the prior that keeps the faintest
# stars' offsets well posed. Flux and sky have flat priors.
MAX_SHIFT, POSITION_PRIOR_SIGMA = 3.0, 1.5
# A fit ends when a step promises less than this fraction of the chi-square, or after this many.
_TOLERANCE, _MAX_STEPS = 1e-7, 30
# Marquardt's damping: the least while steps succeed, and the least after one has failed.
_MIN_DAMPING, _RETRY_DAMPING = 1e-12, 0.3


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The density `N(data | flux * F(psf, dx, dy) + sky + neighbours, noise)` of unmasked pixels.

    In its methods, `psf` is (..., 128, 128), indexed [y, x], and `parameters` (..., 4) are
    (dx, dy, flux, sky): the offset in pixels from the cutout's central pixel, and two values in the
    data's unit.

    Attributes
    ----------
    cutout : Cutout
        The star's pixels and their noise.
    operator : str
        `F`, which is "cubic" or "bilinear16"; see `psf.rendering.render`.
    debias_sky : bool
        Whether to undo the bias of the sky that a variance from the observed counts causes.
    nuisance_basis : ndarray or None
        Images (k, size, size) of light under the star, with unit normal weights. They are
        marginalised by adding their covariance to the noise's.
    """

    cutout: Cutout
    operator: str = "cubic"
    debias_sky: bool = True
    nuisance_basis: Array | None = None

    def __post_init__(self) -> None:
        central = self.psf_grid.central
        if (n := np.count_nonzero(self.cutout.good & central)) < MIN_CENTRAL_PIXELS:
            side = central.sum(0).max()
            raise InputError(
                f"too few pixels: {n} of the central {side}x{side} are usable, and a fit needs "
                f"{MIN_CENTRAL_PIXELS}"
            )

    @property
    def psf_grid(self) -> PSFGrid:
        return self.cutout.psf_grid

    @property
    def max_shift(self) -> float:
        """The bound on `dx` and `dy`, in pixels."""
        return MAX_SHIFT * self.psf_grid.coarseness

    @cached_property
    def _position_prior(self) -> Array:
        """The rows (2, 4) that turn the parameters into the position prior's whitened residuals."""
        return np.eye(2, 4) / (POSITION_PRIOR_SIGMA * self.psf_grid.coarseness)

    @cached_property
    def _nuisance_factors(self) -> tuple[Array, Array, Array]:
        """The whitened nuisance basis `A`; `L^-1`, where `L L^T = I + A A^T`; and `K`.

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

    def with_nuisance(self, images: Array) -> "Likelihood":
        """Return a copy that also marginalises images (k, size, size) with unit normal weights."""
        existing = [] if self.nuisance_basis is None else [self.nuisance_basis]
        return replace(self, nuisance_basis=np.concatenate([*existing, images]))

    def whiten(self, images: Array) -> Array:
        """Transform images so that the noise, with any nuisance light, has unit covariance.

        Parameters
        ----------
        images : ndarray
            (..., size, size), in the data's unit.

        Returns
        -------
        ndarray
            (..., pixels), over the unmasked pixels.
        """
        vectors = self.cutout.whiten(images)
        if self.nuisance_basis is None or not len(self.nuisance_basis):
            return vectors
        dtype, (whitened, _, gain) = np.result_type(images, np.float32), self._nuisance_factors
        vectors, whitened, gain = (np.asarray(a, dtype) for a in (vectors, whitened, gain))
        return vectors - vectors @ whitened.T @ gain @ whitened

    def star(self, psf: Array, parameters: Array) -> Array:
        """Render `flux * F(psf) + sky`, (..., size, size)."""
        return star_model(psf, parameters, self.operator, self.psf_grid)

    def model(self, psf: Array, parameters: Array) -> Array:
        """Render the expected data (..., size, size), which also has the neighbours' light."""
        return self.star(psf, parameters) + self.cutout.neighbours

    def residuals(self, psf: Array, parameters: Array) -> Array:
        """Return the pixels' whitened residuals, then the position prior's: (..., pixels + 2)."""
        pixels = self.whiten(self.target - self.star(psf, parameters))
        return np.concatenate([pixels, -parameters @ self._position_prior.T], -1)

    def residuals_and_jacobian(self, psf: Array, parameters: Array) -> tuple[Array, Array]:
        """Return `residuals`, and minus their Jacobian in the parameters (..., pixels + 2, 4)."""
        images = star_jacobian(psf, parameters, self.operator, self.psf_grid)
        columns = self.whiten(np.moveaxis(images, -1, -3))
        # The model is linear in the flux and the sky.
        model = (parameters[..., None, 2:] @ columns[..., 2:, :])[..., 0, :]
        pixels = self._whitened_target - model
        prior = np.broadcast_to(self._position_prior.T, (*parameters.shape[:-1], 4, 2))
        residuals = np.concatenate([pixels, -parameters @ self._position_prior.T], -1)
        return residuals, np.concatenate([columns, prior], -1).mT

    def initial_parameters(self, psf: Array) -> Array:
        """Find a first (dx, dy, flux, sky) by a matched filter, on a 5x5 grid of offsets."""
        steps = np.mgrid[-2:3, -2:3].reshape(2, -1)
        dx, dy = steps * self.psf_grid.coarseness
        stars = self.whiten(render_grid(psf, np.unique(dx), self.psf_grid))
        flat, data = self.whiten(np.ones_like(self.target)), self._whitened_target
        star_levels, data_level = stars @ flat / (flat @ flat), data @ flat / (flat @ flat)
        stars = stars - star_levels[:, None] * flat
        norms = np.linalg.norm(stars, axis=1)
        significance = stars @ data / norms
        best = np.argmax(significance - 0.25 * np.square(steps).sum(0))
        flux = significance[best] / norms[best]
        return np.array([dx[best], dy[best], flux, data_level - flux * star_levels[best]])

    def fit(self, psf: Array, start: Array | None = None, tolerance: float = _TOLERANCE) -> Array:
        """Fit position, flux and sky for a fixed PSF, by bounded Levenberg-Marquardt steps.

        Parameters
        ----------
        psf : ndarray
            (128, 128), indexed [y, x].
        start : ndarray, optional
            A first (dx, dy, flux, sky). By default that of `initial_parameters`.
        tolerance : float
            The fit ends when a step promises less than this fraction of the chi-square.

        Returns
        -------
        ndarray
            The most probable (dx, dy, flux, sky), with the offsets within `max_shift`.
        """
        limits = np.array([self.max_shift, self.max_shift, np.inf, np.inf])
        psf, damping = np.asarray(psf, np.float64), _MIN_DAMPING
        best = self.initial_parameters(psf) if start is None else start.clip(-limits, limits)
        residuals, jacobian = self.residuals_and_jacobian(psf, best)
        for _ in range(_MAX_STEPS):
            chi2 = residuals @ residuals
            gradient = residuals @ jacobian
            normal = jacobian.T @ jacobian
            free = (np.abs(best) < limits) | (gradient * best < 0)
            scaling = free / np.sqrt(np.maximum(normal.diagonal(), 1e-300))
            damped = scaling * normal * scaling[:, None] + damping * np.eye(4)
            step = scaling * np.linalg.solve(damped, scaling * gradient)
            trial = (best + step).clip(-limits, limits)
            if step @ gradient <= tolerance * chi2:
                return trial
            tried = self.residuals_and_jacobian(psf, trial)
            decrease = chi2 - tried[0] @ tried[0]
            if decrease > 0:
                best, (residuals, jacobian) = trial, tried
            overshot = not decrease > step @ gradient / 4
            damping = max(4 * damping, _RETRY_DAMPING) if overshot else damping / 3 + _MIN_DAMPING
        return best

    def fit_unweighted(self, psf: Array, parameters: Array) -> Array:
        """Fit flux and sky again with equal weights, so that the core decides them."""
        star = self.star(psf, np.array([*parameters[:2], 1, 0]))[self.cutout.good]
        return np.array([*parameters[:2], *np.polyfit(star, self.target[self.cutout.good], 1)])

    def errors(self, psf: Array, parameters: Array) -> Array:
        """Return the formal standard errors of (dx, dy, flux, sky) for a fixed PSF."""
        return formal_errors(self.residuals_and_jacobian(psf, parameters)[1])

    def draw_parameters(self, psfs: Array, start: Array, noise: Array) -> Array:
        """Draw the parameters given each PSF, from the Laplace approximation of their posterior.

        Parameters
        ----------
        psfs : ndarray
            (n, 128, 128).
        start : ndarray
            (dx, dy, flux, sky), near every PSF's best fit.
        noise : ndarray
            Unit normals (n, 4).

        Returns
        -------
        ndarray
            (n, 4) of (dx, dy, flux, sky).
        """
        psfs = psfs.astype(np.float64)
        parameters = np.tile(start, (len(psfs), 1))
        for kick in (0, noise):  # One Gauss-Newton step to the mode, and one that also draws.
            residuals, jacobian = self.residuals_and_jacobian(psfs, parameters)
            q, r = np.linalg.qr(jacobian)
            step = np.einsum("npk,np->nk", q, residuals)
            step += kick * np.sign(np.diagonal(r, axis1=1, axis2=2))
            parameters = parameters + np.linalg.solve(r, step[..., None])[..., 0]
        return parameters

    def draw_nuisance(self, psfs: Array, parameters: Array, noise: Array) -> Array:
        """Draw the light under the star (n, size, size) for each PSF, from unit normals (n, k)."""
        assert self.nuisance_basis is not None
        whitened, inverse, _ = self._nuisance_factors
        projections = self.cutout.whiten(self.target - self.star(psfs, parameters)) @ whitened.T
        return np.tensordot((projections @ inverse.T + noise) @ inverse, self.nuisance_basis, 1)


def formal_errors(jacobian: Array) -> Array:
    """Return `sqrt(diag((J^T J)^-1))` of a whitened Jacobian, whatever its columns' sizes."""
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-150)
    return np.linalg.norm(np.linalg.pinv(jacobian / norms), axis=1) / norms
