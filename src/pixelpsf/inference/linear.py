"""The likelihood as a linear-Gaussian problem in the base's coefficients."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pixelpsf.errors import InputError
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.numerics.algebra import cholesky, gram, inverse_from, product
from pixelpsf.numerics.caching import cached_property
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.raster import Array
from pixelpsf.psf.rendering import axis_matrix

# The leading modes carry all that moves a star's flux and position.
SETTLING_RANK = 96
# So many modes are judged by the data's precision over the prior's, which is negligible below this.
_LAST_MODES, _UNSEEN = 16, 0.5
# A first flux this far from that of the core is no place to start.
_ASTRAY = 0.2
# That must also be this many of its errors.
_ASTRAY_SIGMA = 10
# A cycle moves a star, in pixels and in fractions of its flux. Another would mend terms of the
# second order, which are not worth it below this fraction of the noise.
_SETTLED = 0.1
# The tolerance of a fit that gives only a place to linearise about.
_NEAR_ENOUGH = 1e-3
# Of extra light's strongest shape, over the noise's: from unseen to far beyond any star.
_TRIED_POWERS = np.logspace(-2, 9, 45)


def likeliest_variance(overlaps: Array, shown: Array) -> tuple[float, float, Array]:
    """For `data = images @ w + unit noise` and `w ~ N(0, v)`, the `v` with the most evidence.

    `overlaps` (k, k) are the images' dot products, and `shown` (k,) theirs with the data. Returns
    `v`, how much it raises the log evidence, and the posterior mean of `w`.
    """
    strengths, axes = np.linalg.eigh(overlaps)
    shown, variances = shown @ axes, _TRIED_POWERS[:, None] / strengths[-1]
    widened = 1 + variances * strengths.clip(0)
    gains = (variances * shown**2 / widened - np.log(widened)).sum(1) / 2
    best = gains.argmax()
    return variances[best, 0], gains[best], axes @ (variances[best] * shown / widened[best])


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """`data = design @ c + unit noise`, where `PSF = mean + scale * U c`.

    The model is linearised in (dx, dy, flux, sky) about a PSF and its `parameters`. Projecting
    those four columns out of `design` and `data` marginalises them. `design` has the base's
    leading `rank` modes, and is rendered only when it is first needed.
    """

    likelihood: Likelihood
    prior: Prior
    psf: Array
    parameters: Array
    rank: int
    data: Tensor
    marginalised: Tensor
    rows: Tensor
    columns: Tensor

    @classmethod
    def around(
        cls,
        likelihood: Likelihood,
        prior: Prior,
        psf: Array,
        parameters: Array,
        rank: int | None = None,
    ) -> "LinearProblem":
        def tensor(array: Array) -> Tensor:
            return torch.from_numpy(array).to(prior.device)

        columns, rows = axis_matrix(parameters[:2], likelihood.operator, prior.raster)
        axes = tensor(parameters[2] * rows).float(), tensor(columns.T).float()
        basis = tensor(np.linalg.qr(likelihood.jacobian(psf, parameters))[0])
        data = tensor(likelihood.residuals(prior.base.mean.cpu().double().numpy(), parameters))
        data -= data @ basis @ basis.T
        rank = min(rank or prior.base.rank, prior.base.rank)
        return cls(likelihood, prior, psf, parameters, rank, data, basis, *axes)

    @cached_property
    def rough(self) -> "LinearProblem":
        """With the leading modes alone. They leave more to explain, and are far quicker to try."""
        return replace(self, rank=SETTLING_RANK) if self.rank > 2 * SETTLING_RANK else self

    @property
    def suffices(self) -> bool:
        """Whether the star hardly shows the last of these modes, so that more would add nothing."""
        shown = self.information.diagonal() * self.variances
        return bool(shown[-_LAST_MODES:].mean() < _UNSEEN)

    @cached_property
    def design(self) -> Tensor:
        """(pixels + 2, rank)."""
        return self.observe(self.prior.mode_images[: self.rank]).double().T

    @property
    def variances(self) -> Tensor:
        return self.prior.base.variances[: self.rank].double()

    def observe(self, change: Tensor, axis: Tensor | None = None) -> Tensor:
        """What changes of the PSF (n, 128, 128) add to `data`.

        With `axis` (f, 128), they are given as terms (n, f, f) of its rows, along y and along x.
        """
        rows, columns = self.rows, self.columns
        if axis is not None:
            rows, columns = rows @ axis.T, axis @ columns
        return self.observe_pixels(rows @ product(change, columns))

    def slope(self, guess: Tensor) -> Tensor:
        """Of the log likelihood, at coefficients (n, rank) or standardised PSFs (n, 128, 128)."""
        if guess.ndim == 2:
            return self.gradient - product(guess.double(), self.information)
        return (self.data - self.observe(self.prior.base.scale * guess)) @ self.design

    def beyond(self, psf: Array) -> Tensor:
        """`data` for deviations from this PSF, in place of the base's mean."""
        expected = torch.from_numpy(psf).float().to(self.prior.device)
        return self.data - self.observe(expected - self.prior.base.mean)

    def observe_pixels(self, images: Tensor) -> Tensor:
        """What images (n, size, size) of extra light add to `data`, in their own precision."""
        pixels = torch.from_numpy(self.likelihood.whiten(images.cpu().numpy()))
        # The position prior's two rows are zero.
        whitened = images.new_zeros(*images.shape[:-2], len(self.data))
        whitened[..., :-2] = pixels
        rows, basis = whitened.view(-1, len(self.data)), self.marginalised.to(whitened)
        rows.addmm_(product(rows, basis), basis.T, alpha=-1)
        return whitened

    @cached_property
    def information(self) -> Tensor:
        return gram(self.design.T)

    @cached_property
    def gradient(self) -> Tensor:
        """The `slope` at the base's mean."""
        return self.data @ self.design

    @cached_property
    def cholesky(self) -> Tensor:
        """Of the precision of the coefficients' posterior under the Gaussian base."""
        return cholesky(self.information + torch.diag(1 / self.variances))

    @cached_property
    def mean(self) -> Tensor:
        return torch.cholesky_solve(self.gradient[:, None], self.cholesky)[:, 0]

    def log_evidence(self, centres: Tensor, width: float) -> Tensor:
        """(k,), but for a constant, of priors that are the base at this width about `centres`."""
        variances, slopes = width**2 * self.variances, self.slope(centres)
        root = cholesky(self.information + torch.diag(1 / variances))
        gained = torch.linalg.solve_triangular(root, slopes.T, upper=False).square().sum(0)
        fit = ((self.gradient + slopes) * centres).sum(1)
        return (fit + gained - variances.log().sum()) / 2 - root.diagonal().log().sum()

    def likely_variance(self, images: Array, least_sigma: float = -np.inf) -> tuple[float, float]:
        """The most likely variance of the weights of extra light, `images` (k, size, size).

        Returns it, and how much it raises the log evidence. Both are zero, and quickly, if the
        images' summed power is not `least_sigma` above that of noise.
        """
        added = self.observe_pixels(torch.from_numpy(images).to(self.data.device))
        # What the images can add beyond any change of the PSF, and how much of it the data show.
        shared = torch.linalg.solve_triangular(
            self.cholesky.T, product(added, self.design), upper=True, left=False
        )
        overlaps, shown = gram(added) - gram(shared), added @ self.leftover
        if shown @ shown - overlaps.trace() < least_sigma * 2**0.5 * overlaps.norm():
            return 0.0, 0.0
        return likeliest_variance(overlaps.cpu().numpy(), shown.cpu().numpy())[:2]

    @cached_property
    def leftover(self) -> Tensor:
        """What the posterior mean leaves of `data`."""
        return self.data - self.design @ self.mean

    def surprise(self) -> float:
        """How far the PSF had to leave the base: its Mahalanobis distance, in standard deviations
        above what the base expects for a star with these pixels."""
        prior_precision = 1 / self.variances
        root = prior_precision.sqrt()
        # A factor is far better conditioned than its matrix, so single precision will do.
        learned = torch.eye(len(root)).to(root) - inverse_from(
            (self.cholesky / root[:, None]).float()
        )
        expected, variance = learned.trace(), 2 * learned.square().sum()
        # Wilson and Hilferty's cube root makes the scaled chi-square nearly normal.
        ratio = (self.mean.square() @ prior_precision / expected.clamp(min=1e-12)) ** (1 / 3)
        spread = variance / (9 * expected.clamp(min=1e-12) ** 2)
        return float((ratio - 1 + spread) / spread.clamp(min=1e-12).sqrt())


def settle(
    likelihood: Likelihood, prior: Prior, cycles: int, start: Array | None = None
) -> tuple[Array, Array, LinearProblem | None]:
    """Alternate between the nuisance parameters and the PSF.

    Each cycle takes the base's posterior mean where the paper takes a draw, so nothing drifts.
    Returns the last PSF, parameters and problem.
    """
    if likelihood.raster != prior.raster:
        raise InputError(
            f"this prior takes cutouts of {prior.cutout_size} pixels, not "
            f"{likelihood.raster.cutout_size}; cut them with size={prior.cutout_size}"
        )
    psf, problem = prior.mean_psf, None
    parameters, rank = likelihood.fit(psf, start, _NEAR_ENOUGH), SETTLING_RANK
    # A bright star's many wing pixels can outvote its core. If they are unlike the mean's, the flux
    # is then too far off to linearise about, and only all of the modes can mend the wings.
    by_core = likelihood.fit_evenly(psf, parameters)
    excess = abs(by_core[2] - parameters[2]) - _ASTRAY * abs(by_core[2])
    if cycles and excess > 0 and excess > _ASTRAY_SIGMA * likelihood.errors(psf, parameters)[2]:
        parameters, rank = by_core, prior.base.rank
    for _ in range(cycles):
        problem = LinearProblem.around(likelihood, prior, psf, parameters, rank)
        psf = prior.psf_from(problem.mean).astype(np.float64)
        parameters = likelihood.fit(psf, parameters, _NEAR_ENOUGH)
        moved, flux = np.abs(parameters - problem.parameters), abs(parameters[2])
        significance = np.linalg.norm(likelihood.whiten(likelihood.target - parameters[3]))
        if max(*moved[:2] * flux, moved[2]) ** 2 * significance < _SETTLED * flux**2:
            break
    return psf, parameters, problem
