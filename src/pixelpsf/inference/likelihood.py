"""The Gaussian likelihood of a cutout, and its nuisance parameters (dx, dy, flux, sky)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from pixelpsf.errors import InputError
from pixelpsf.images.cutout import Cutout
from pixelpsf.numerics.caching import cached_property
from pixelpsf.psf.grid import Array, PSFGrid
from pixelpsf.psf.rendering import render_grid, star_jacobian, star_model

# The minimum number of unmasked pixels in the central ninth of a cutout for a star to be fitted.
MIN_CENTRAL_PIXELS = 20
# The maximum offset of a star from the cutout's centre, and the sigma of a Gaussian prior on that
# offset, which keeps fits of faint stars well posed. Both are in pixels at 4x oversampling, and
# scale with the cutout's size. Flux and sky have flat priors.
MAX_SHIFT, POSITION_PRIOR_SIGMA = 3.0, 1.5
# The convergence threshold on a fit's fractional decrease of chi-square, and its maximum steps.
_TOLERANCE, _MAX_STEPS = 1e-7, 30
# The minimum Levenberg-Marquardt damping after a successful step, and after a failed step.
_MIN_DAMPING, _RETRY_DAMPING = 1e-12, 0.3


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The density `N(data | flux * F(psf, dx, dy) + sky + neighbours, noise)` of unmasked pixels.

    `size` is the cutout's side. In all methods, `psf` is (..., 128, 128), indexed [y, x], and
    `parameters` (..., 4) are (dx, dy, flux, sky). The offsets are in pixels from the cutout's
    central pixel, and flux and sky are in the data's unit. `operator` selects the rendering `F`;
    see `psf.rendering.render`. `debias_sky` corrects the sky for the bias caused by variances
    estimated from the observed counts. `nuisance_basis` holds images (k, size, size) of extra light
    with standard normal weights, which are marginalised by adding their covariance to the noise
    covariance.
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
        """The maximum absolute value of the star's offsets `dx` and `dy`, in pixels."""
        return MAX_SHIFT * self.psf_grid.coarseness

    @cached_property
    def _position_prior(self) -> Array:
        """The matrix (2, 4) from (dx, dy, flux, sky) to the position prior's whitened residuals."""
        return np.eye(2, 4) / (POSITION_PRIOR_SIGMA * self.psf_grid.coarseness)

    @cached_property
    def _nuisance_factors(self) -> tuple[Array, Array, Array]:
        """The matrices `(A, L^-1, K)` that marginalise the extra light in `nuisance_basis`.

        `A` is that basis, whitened, `L L^T = I + A A^T`, and `K = L^-T (L + I)^-1`. Then
        `I - A^T K A` is a square root of the inverse of the covariance `I + A^T A` (Andrews 1968).
        """
        assert self.nuisance_basis is not None
        whitened = self.cutout.whiten(self.nuisance_basis).astype(float)
        unit = np.eye(len(self.nuisance_basis))
        root = np.linalg.cholesky(whitened @ whitened.T + unit)
        inverse, widened = (lapack.dtrtri(m, lower=True)[0] for m in (root, root + unit))
        return whitened, inverse, inverse.T @ widened

    @cached_property
    def target(self) -> Array:
        """The image that `flux * F(psf) + sky` is fitted to: the data minus the neighbours."""
        return self.cutout.light + (self.cutout.weighting_bias if self.debias_sky else 0)

    @cached_property
    def _whitened_target(self) -> Array:
        return self.whiten(self.target)

    def with_nuisance(self, images: Array) -> "Likelihood":
        """Return a copy with images (k, size, size) of extra light added to `nuisance_basis`."""
        existing = [] if self.nuisance_basis is None else [self.nuisance_basis]
        return replace(self, nuisance_basis=np.concatenate([*existing, images]))

    def whiten(self, images: Array) -> Array:
        """Whiten images (..., size, size) into vectors (..., pixels) over the unmasked pixels.

        After this transform, the noise plus any light in `nuisance_basis` has unit covariance.
        """
        vectors = self.cutout.whiten(images)
        if self.nuisance_basis is None or not len(self.nuisance_basis):
            return vectors
        dtype, (whitened, _, gain) = np.result_type(images, np.float32), self._nuisance_factors
        vectors, whitened, gain = (np.asarray(a, dtype) for a in (vectors, whitened, gain))
        return vectors - vectors @ whitened.T @ gain @ whitened

    def star(self, psf: Array, parameters: Array) -> Array:
        """Render the star and the sky, `flux * F(psf) + sky`, as images (..., size, size)."""
        return star_model(psf, parameters, self.operator, self.psf_grid)

    def model(self, psf: Array, parameters: Array) -> Array:
        """Render the expected data (..., size, size): the star, the sky and the neighbours."""
        return self.star(psf, parameters) + self.cutout.neighbours

    def residuals(self, psf: Array, parameters: Array) -> Array:
        """Return the whitened residuals (..., pixels + 2) of the pixels and the position prior."""
        pixels = self.whiten(self.target - self.star(psf, parameters))
        return np.concatenate([pixels, -parameters @ self._position_prior.T], -1)

    def residuals_and_jacobian(self, psf: Array, parameters: Array) -> tuple[Array, Array]:
        """Return the whitened residuals, and the whitened model's Jacobian (..., pixels + 2, 4)."""
        images = star_jacobian(psf, parameters, self.operator, self.psf_grid)
        columns = self.whiten(np.moveaxis(images, -1, -3))
        # The model is linear in the flux and the sky.
        model = (parameters[..., None, 2:] @ columns[..., 2:, :])[..., 0, :]
        pixels = self._whitened_target - model
        prior = np.broadcast_to(self._position_prior.T, (*parameters.shape[:-1], 4, 2))
        residuals = np.concatenate([pixels, -parameters @ self._position_prior.T], -1)
        return residuals, np.concatenate([columns, prior], -1).mT

    def initial_parameters(self, psf: Array) -> Array:
        """Estimate (dx, dy, flux, sky) with a matched filter on a 5x5 grid of offsets."""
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
        """Return the most probable (dx, dy, flux, sky) for one fixed PSF, by Levenberg-Marquardt.

        The offsets are bounded by `max_shift`. `start` defaults to `initial_parameters`. The fit
        stops when the predicted fractional decrease of chi-square is below `tolerance`.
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
        """Refit flux and sky with equal pixel weights, so that the star's core sets the flux."""
        star = self.star(psf, np.array([*parameters[:2], 1, 0]))[self.cutout.good]
        return np.array([*parameters[:2], *np.polyfit(star, self.target[self.cutout.good], 1)])

    def errors(self, psf: Array, parameters: Array) -> Array:
        """Return the formal standard errors of (dx, dy, flux, sky) for a fixed PSF."""
        return formal_errors(self.residuals_and_jacobian(psf, parameters)[1])

    def draw_parameters(self, psfs: Array, start: Array, noise: Array) -> Array:
        """Draw (dx, dy, flux, sky) for each of n PSFs, using the Laplace approximation.

        `start` (4,) must be near the best fit for every PSF. `noise` (n, 4) is standard normal.
        """
        psfs = psfs.astype(np.float64)
        parameters = np.tile(start, (len(psfs), 1))
        # The first Gauss-Newton step moves to the mode, and the second adds the random scatter.
        for deviates in (0, noise):
            residuals, jacobian = self.residuals_and_jacobian(psfs, parameters)
            q, r = np.linalg.qr(jacobian)
            step = np.einsum("npk,np->nk", q, residuals)
            step += deviates * np.sign(np.diagonal(r, axis1=1, axis2=2))
            parameters = parameters + np.linalg.solve(r, step[..., None])[..., 0]
        return parameters

    def draw_nuisance(self, psfs: Array, parameters: Array, noise: Array) -> Array:
        """Draw extra light (n, size, size) for n PSFs. `noise` (n, basis images) is N(0, 1)."""
        assert self.nuisance_basis is not None
        whitened, inverse, _ = self._nuisance_factors
        projections = self.cutout.whiten(self.target - self.star(psfs, parameters)) @ whitened.T
        return np.tensordot((projections @ inverse.T + noise) @ inverse, self.nuisance_basis, 1)


def formal_errors(jacobian: Array) -> Array:
    """Return `sqrt(diag((J^T J)^-1))` for a Jacobian `J`, scaling its columns for stability."""
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-150)
    return np.linalg.norm(np.linalg.pinv(jacobian / norms), axis=1) / norms
