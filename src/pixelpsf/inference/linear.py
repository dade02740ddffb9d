"""A star's likelihood as a linear-Gaussian problem in the coefficients of the prior's PSF modes."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.numerics.algebra import (
    cholesky,
    divide_by_lower,
    divide_by_upper,
    gram,
    inverse_from_cholesky,
    product,
)
from pixelpsf.numerics.caching import cached_property
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array
from pixelpsf.psf.rendering import axis_matrix

# The number of leading PSF modes that affect a star's fitted flux and position appreciably.
LEADING_RANK = 96
# A problem has enough PSF modes if the ratio of data precision to prior precision, averaged over
# the last `_N_LAST_MODES` modes, is below `_NEGLIGIBLE_PRECISION`.
_N_LAST_MODES, _NEGLIGIBLE_PRECISION = 16, 0.5
# The grid of trial variances for the strongest mode of a background or other extra light, in units
# of the noise variance. It runs from undetectable to brighter than any star.
_TRIAL_VARIANCES = np.logspace(-2, 9, 45)
# The trial factors on the width of a Gaussian that stands for a heavy-tailed prior.
_TAIL_WIDTHS = (1.0, 2.0, 4.0, 8.0)


def max_evidence_variance(normal: Array, projections: Array) -> tuple[float, float, Array]:
    """Find the `v` that maximises the evidence of `y = A w + unit noise`, with `w ~ N(0, v I)`.

    `normal` is `A^T A` (k, k) and `projections` is `A^T y` (k,). With the eigenvalues `s` of
    `A^T A`, and `b = A^T y` in its eigenbasis, the gain in log evidence relative to `v = 0` is
    `sum(v b² / (1 + v s) - log(1 + v s)) / 2`, which is maximised on a grid. Return the best `v`,
    its gain in log evidence, and the posterior mean of `w`.
    """
    eigenvalues, axes = np.linalg.eigh(normal)
    b, variances = projections @ axes, _TRIAL_VARIANCES[:, None] / eigenvalues[-1]
    total = 1 + variances * eigenvalues.clip(0)
    log_odds = (variances * b**2 / total - np.log(total)).sum(1) / 2
    best = log_odds.argmax()
    return variances[best, 0], log_odds[best], axes @ (variances[best] * b / total[best])


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """One star's linear model `data = design @ c + unit noise`, where `PSF = mean + scale * U c`.

    `U` holds the first `rank` eigenmodes of the prior's Gaussian part (`prior.base`), which also
    gives `mean` and `scale`, and `c` holds their coefficients. The star's model is linearised in
    (dx, dy, flux, sky), and these four parameters are marginalised by projecting their Jacobian
    columns out of `design` and `data`. Data vectors have one entry per unmasked pixel, followed by
    two for the position prior. Construct an instance with `around`.
    """

    likelihood: Likelihood
    prior: Prior
    psf: Array  # The PSF (128, 128) at the linearisation point.
    parameters: Array  # (dx, dy, flux, sky) at the linearisation point.
    rank: int
    data: Tensor  # The whitened residuals (pixels + 2,) of the prior's mean PSF.
    marginalised: Tensor  # Orthonormal basis (pixels + 2, 4) of changes in (dx, dy, flux, sky).
    rows: Tensor  # (size, 128): flux times interpolation along y. A star is `rows @ psf @ columns`.
    columns: Tensor  # (128, size): interpolates a PSF onto the cutout's `size` pixels along x.
    width: float = 1.0  # A factor on the standard deviations of the prior's Gaussian part.

    @classmethod
    def around(
        cls,
        likelihood: Likelihood,
        prior: Prior,
        psf: Array,
        parameters: Array,
        rank: int | None = None,
    ) -> "LinearProblem":
        """Linearise a likelihood about `psf` and `parameters`, with at most `rank` PSF modes."""

        def tensor(array: Array) -> Tensor:
            return torch.from_numpy(array).to(prior.device)

        columns, rows = axis_matrix(parameters[:2], likelihood.operator, prior.psf_grid)
        axes = tensor(parameters[2] * rows).float(), tensor(columns.T).float()
        _, jacobian = likelihood.residuals_and_jacobian(psf, parameters)
        basis = tensor(np.linalg.qr(jacobian).Q)
        data = tensor(likelihood.residuals(prior.base.mean.cpu().double().numpy(), parameters))
        data -= data @ basis @ basis.T
        rank = min(rank or prior.base.rank, prior.base.rank)
        return cls(likelihood, prior, psf, parameters, rank, data, basis, *axes)

    @property
    def truncated(self) -> "LinearProblem":
        """A faster copy with `LEADING_RANK` modes, or this problem if it already has few modes."""
        return self._leading if self.rank > 2 * LEADING_RANK else self

    @cached_property
    def _leading(self) -> "LinearProblem":
        # Only the copy is cached. A problem that cached itself would be a reference cycle.
        return replace(self, rank=LEADING_RANK)

    @property
    def has_enough_modes(self) -> bool:
        """Whether the data constrain the last PSF modes so weakly that no more are needed."""
        relative_precision = self.information.diagonal() * self.variances
        return bool(relative_precision[-_N_LAST_MODES:].mean() < _NEGLIGIBLE_PRECISION)

    @property
    def variances(self) -> Tensor:
        """The prior variances (rank,) of the mode coefficients `c`."""
        return self.width**2 * self.prior.base.variances[: self.rank].double()

    def with_heavy_tails(self) -> "LinearProblem":
        """Widen the Gaussian part of the wide prior by the factor of highest evidence.

        That prior holds rare shapes, such as thin trails, many standard deviations from its mean.
        Other priors are close to Gaussian, and their problems are returned unchanged.
        """
        if not self.prior.is_wide:
            return self
        centre = self.data.new_zeros(1, self.rank)
        best = max(_TAIL_WIDTHS, key=lambda width: float(self.log_evidence(centre, width)))
        return self if best == 1 else replace(self, width=best)

    @cached_property
    def design(self) -> Tensor:
        """The design matrix (pixels + 2, rank): the whitened pixel response of each PSF mode."""
        return self.observe(self.prior.mode_images[: self.rank]).double().T

    @cached_property
    def information(self) -> Tensor:
        """The Fisher information `design.T @ design`, (rank, rank)."""
        return gram(self.design.T)

    @cached_property
    def gradient(self) -> Tensor:
        """The gradient (rank,) of the log likelihood with respect to the coefficients, at zero."""
        return self.data @ self.design

    @cached_property
    def cholesky(self) -> Tensor:
        """The lower Cholesky factor of the coefficients' posterior precision (Gaussian prior)."""
        return cholesky(self.information + torch.diag(1 / self.variances))

    @cached_property
    def mean(self) -> Tensor:
        """The posterior mean (rank,) of the mode coefficients under the prior's Gaussian part."""
        return torch.cholesky_solve(self.gradient[:, None], self.cholesky)[:, 0]

    def draw(self, noise: Tensor) -> Tensor:
        """Map standard normals (n, rank) to coefficients from the exact Gaussian posterior."""
        return (self.mean + divide_by_lower(self.cholesky, noise.double())).float()

    def observe(self, changes: Tensor, profiles: Tensor | None = None) -> Tensor:
        """Return the change (n, pixels + 2) in the whitened data for each change of the PSF.

        `changes` holds images (n, 128, 128). If `profiles` (f, 128) is given, `changes` instead
        holds coefficients (n, f, f), and each image is `profiles.T @ change @ profiles`.
        """
        rows, columns = self.rows, self.columns
        if profiles is not None:
            rows, columns = rows @ profiles.T, profiles @ columns
        return self._observe_pixels(rows @ product(changes, columns))

    def residuals_of(self, psf: Array) -> Tensor:
        """Return whitened residuals like `data`, but of `psf` (128, 128), not the prior's mean."""
        expected = torch.from_numpy(psf).float().to(self.prior.device)
        return self.data - self.observe(expected - self.prior.base.mean)

    def log_evidence(self, centres: Tensor, scale: float) -> Tensor:
        """Return the log evidence (k,) for each of k priors `c ~ N(centre, scale² variances)`.

        `centres` is (k, rank). A constant that depends on neither argument is omitted.
        """
        variances = scale**2 * self.variances
        gradients = self.gradient - product(centres.double(), self.information)
        root = cholesky(self.information + torch.diag(1 / variances))
        explained = torch.linalg.solve_triangular(root, gradients.T, upper=False).square().sum(0)
        at_centres = ((self.gradient + gradients) * centres).sum(1)
        return (at_centres + explained - variances.log().sum()) / 2 - root.diagonal().log().sum()

    def fit_extra_light(self, images: Array, min_sigma: float = -np.inf) -> tuple[float, float]:
        """Fit the variance of the Gaussian weights of images (k, size, size) of extra light.

        Return the variance that maximises the evidence, with the PSF marginalised, and the gain in
        log evidence over no extra light. If the residual power along the images exceeds that of
        pure noise by less than `min_sigma` standard deviations, skip the fit and return zeros.
        """
        added = self._observe_pixels(torch.from_numpy(images).to(self.data.device))
        # `absorbed` is the part of the extra light that is degenerate with a change of the PSF.
        absorbed = divide_by_upper(self.cholesky, product(added, self.design))
        normal = gram(added) - gram(absorbed)
        projections = added @ (self.data - self.design @ self.mean)
        if projections @ projections - normal.trace() < min_sigma * 2**0.5 * normal.norm():
            return 0.0, 0.0
        return max_evidence_variance(normal.cpu().numpy(), projections.cpu().numpy())[:2]

    def mahalanobis_excess(self) -> float:
        """Return a z-score for how far the posterior mean PSF lies from the prior's mean.

        The score is the excess of the squared Mahalanobis distance, in standard deviations, over
        the value that the prior's Gaussian part predicts for a star with the same pixel errors.
        """
        prior_precision = 1 / self.variances
        # Single precision suffices: a Cholesky factor is far better conditioned than its matrix.
        root = (self.cholesky / prior_precision.sqrt()[:, None]).float()
        covariance = inverse_from_cholesky(root)
        resolution = torch.eye(self.rank).to(prior_precision) - covariance
        expected, variance = resolution.trace().clamp(min=1e-12), 2 * resolution.square().sum()
        # The cube root of a scaled chi-square is nearly normal (Wilson and Hilferty 1931).
        ratio = (self.mean.square() @ prior_precision / expected) ** (1 / 3)
        ratio_variance = variance / (9 * expected**2)
        return float((ratio - 1 + ratio_variance) / ratio_variance.clamp(min=1e-12).sqrt())

    def _observe_pixels(self, images: Tensor) -> Tensor:
        """Whiten images (n, size, size) and project out (dx, dy, flux, sky), keeping the dtype."""
        pixels = torch.from_numpy(self.likelihood.whiten(images.cpu().numpy()))
        # The last two entries, which belong to the position prior, stay zero.
        whitened = images.new_zeros(*images.shape[:-2], len(self.data))
        whitened[..., :-2] = pixels
        rows, basis = whitened.view(-1, len(self.data)), self.marginalised.to(whitened)
        rows.addmm_(product(rows, basis), basis.T, alpha=-1)
        return whitened
