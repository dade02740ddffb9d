"""A star's likelihood as a linear-Gaussian problem in the coefficients of the prior's base."""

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
    inverse_from,
    product,
)
from pixelpsf.numerics.caching import cached_property
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array
from pixelpsf.psf.rendering import axis_matrix

# This many leading modes carry all that moves a star's flux and position.
LEADING_RANK = 96
# More modes add nothing if, over this many last ones, the data's precision is below this fraction
# of the prior's.
_N_LAST_MODES, _NEGLIGIBLE_PRECISION = 16, 0.5
# Trial variances of extra light's strongest shape, over the noise's: from unseen to above any star.
_TRIAL_VARIANCES = np.logspace(-2, 9, 45)


def max_evidence_variance(normal: Array, projections: Array) -> tuple[float, float, Array]:
    """Find the `v` that maximises the evidence of `y = A w + unit noise`, with `w ~ N(0, v I)`.

    With the eigenvalues `s` of `A^T A`, and `b = A^T y` in its eigenbasis, the log evidence over
    that of `v = 0` is `sum(v b² / (1 + v s) - log(1 + v s)) / 2`. It is maximised on a grid.

    Parameters
    ----------
    normal : ndarray
        `A^T A`, (k, k).
    projections : ndarray
        `A^T y`, (k,).

    Returns
    -------
    variance : float
        The best `v`.
    log_odds : float
        How much it raises the log evidence.
    weights : ndarray
        (k,), the posterior mean of `w`.
    """
    eigenvalues, axes = np.linalg.eigh(normal)
    b, variances = projections @ axes, _TRIAL_VARIANCES[:, None] / eigenvalues[-1]
    total = 1 + variances * eigenvalues.clip(0)
    log_odds = (variances * b**2 / total - np.log(total)).sum(1) / 2
    best = log_odds.argmax()
    return variances[best, 0], log_odds[best], axes @ (variances[best] * b / total[best])


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """The problem `data = design @ c + unit noise`, where `PSF = mean + scale * U c`.

    The star's model is linearised in (dx, dy, flux, sky). Projecting those four columns of its
    Jacobian out of `design` and `data` marginalises them. Vectors have an entry for each unmasked
    pixel, and then two for the prior on the position. Make one with `around`.

    Attributes
    ----------
    psf, parameters : ndarray
        The PSF (128, 128) and the (dx, dy, flux, sky) about which it is linearised.
    rank : int
        How many of the base's leading modes `c` has.
    data : Tensor
        (pixels + 2,), the whitened residuals of the base's mean PSF.
    marginalised : Tensor
        (pixels + 2, 4), an orthonormal basis of the columns that are projected out.
    rows, columns : Tensor
        `flux * Ry` (size, 128) and `Rx.T` (128, size), which render a PSF on the pixels.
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
        """Linearise a star's likelihood.

        Parameters
        ----------
        likelihood : Likelihood
            Of the star.
        prior : Prior
            Its base gives the modes and their variances.
        psf : ndarray
            (128, 128), indexed [y, x], at which the Jacobian is taken.
        parameters : ndarray
            (dx, dy, flux, sky), likewise.
        rank : int, optional
            The most modes to use. By default all.

        Returns
        -------
        LinearProblem
            Its `design` is rendered only when it is first needed.
        """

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

    @cached_property
    def truncated(self) -> "LinearProblem":
        """The same problem with only the leading modes, if that is much quicker to solve."""
        return replace(self, rank=LEADING_RANK) if self.rank > 2 * LEADING_RANK else self

    @property
    def has_enough_modes(self) -> bool:
        """Whether the data hardly constrain the last modes, so that more would add nothing."""
        relative_precision = self.information.diagonal() * self.variances
        return bool(relative_precision[-_N_LAST_MODES:].mean() < _NEGLIGIBLE_PRECISION)

    @property
    def variances(self) -> Tensor:
        """The prior variances of `c`, (rank,)."""
        return self.prior.base.variances[: self.rank].double()

    @cached_property
    def design(self) -> Tensor:
        """What a unit of each coefficient adds to `data`, (pixels + 2, rank)."""
        return self.observe(self.prior.mode_images[: self.rank]).double().T

    @cached_property
    def information(self) -> Tensor:
        """The Fisher information `design.T @ design`, (rank, rank)."""
        return gram(self.design.T)

    @cached_property
    def gradient(self) -> Tensor:
        """The log likelihood's gradient at `c = 0`, (rank,)."""
        return self.data @ self.design

    @cached_property
    def cholesky(self) -> Tensor:
        """The lower Cholesky factor of the posterior precision of `c`, under the Gaussian base."""
        return cholesky(self.information + torch.diag(1 / self.variances))

    @cached_property
    def mean(self) -> Tensor:
        """The posterior mean of `c` under the Gaussian base, (rank,)."""
        return torch.cholesky_solve(self.gradient[:, None], self.cholesky)[:, 0]

    def draw(self, noise: Tensor) -> Tensor:
        """Turn unit normals (n, rank) into exact posterior draws of `c` under the Gaussian base."""
        return (self.mean + divide_by_lower(self.cholesky, noise.double())).float()

    def observe(self, changes: Tensor, profiles: Tensor | None = None) -> Tensor:
        """Find what changes of the PSF add to `data`.

        Parameters
        ----------
        changes : Tensor
            Images (n, 128, 128); or, with `profiles`, their coefficients (n, f, f).
        profiles : Tensor, optional
            (f, 128). Each image is then `profiles.T @ change @ profiles`.

        Returns
        -------
        Tensor
            (n, pixels + 2).
        """
        rows, columns = self.rows, self.columns
        if profiles is not None:
            rows, columns = rows @ profiles.T, profiles @ columns
        return self._observe_pixels(rows @ product(changes, columns))

    def beyond(self, psf: Array) -> Tensor:
        """Return `data` as the residuals of this PSF (128, 128), in place of the base's mean."""
        expected = torch.from_numpy(psf).float().to(self.prior.device)
        return self.data - self.observe(expected - self.prior.base.mean)

    def log_evidence(self, centres: Tensor, scale: float) -> Tensor:
        """Find the log evidence of priors `c ~ N(centre, scale² variances)`, up to a constant.

        Parameters
        ----------
        centres : Tensor
            (k, rank), the priors' means.
        scale : float
            Their width, over the base's.

        Returns
        -------
        Tensor
            (k,). The constant depends on neither argument.
        """
        variances = scale**2 * self.variances
        gradients = self.gradient - product(centres.double(), self.information)
        root = cholesky(self.information + torch.diag(1 / variances))
        explained = torch.linalg.solve_triangular(root, gradients.T, upper=False).square().sum(0)
        at_centres = ((self.gradient + gradients) * centres).sum(1)
        return (at_centres + explained - variances.log().sum()) / 2 - root.diagonal().log().sum()

    def fit_extra_light(self, images: Array, min_sigma: float = -np.inf) -> tuple[float, float]:
        """Fit the variance of the normal weights of extra light, with the PSF marginalised.

        Parameters
        ----------
        images : ndarray
            (k, size, size), on the cutout's pixels.
        min_sigma : float
            If the residuals' power along the images is fewer standard deviations than this above
            that of noise, the fit is skipped and both results are zero.

        Returns
        -------
        variance : float
            That with the most evidence.
        log_odds : float
            How much it raises the log evidence.
        """
        added = self._observe_pixels(torch.from_numpy(images).to(self.data.device))
        # The part of the images that a change of the PSF could explain as well.
        absorbed = divide_by_upper(self.cholesky, product(added, self.design))
        normal = gram(added) - gram(absorbed)
        projections = added @ (self.data - self.design @ self.mean)
        if projections @ projections - normal.trace() < min_sigma * 2**0.5 * normal.norm():
            return 0.0, 0.0
        return max_evidence_variance(normal.cpu().numpy(), projections.cpu().numpy())[:2]

    def mahalanobis_excess(self) -> float:
        """Return the squared Mahalanobis distance of `mean` from the base, as a z-score.

        It is in standard deviations above what the base expects for a star with these errors.
        """
        prior_precision = 1 / self.variances
        # A factor is far better conditioned than its matrix, so single precision will do.
        covariance = inverse_from((self.cholesky / prior_precision.sqrt()[:, None]).float())
        resolution = torch.eye(self.rank).to(prior_precision) - covariance
        expected, variance = resolution.trace().clamp(min=1e-12), 2 * resolution.square().sum()
        # The cube root of a scaled chi-square is nearly normal (Wilson and Hilferty 1931).
        ratio = (self.mean.square() @ prior_precision / expected) ** (1 / 3)
        ratio_variance = variance / (9 * expected**2)
        return float((ratio - 1 + ratio_variance) / ratio_variance.clamp(min=1e-12).sqrt())

    def _observe_pixels(self, images: Tensor) -> Tensor:
        """Find what images (n, size, size) of extra light add to `data`, in their own dtype."""
        pixels = torch.from_numpy(self.likelihood.whiten(images.cpu().numpy()))
        # The position prior's two rows are zero.
        whitened = images.new_zeros(*images.shape[:-2], len(self.data))
        whitened[..., :-2] = pixels
        rows, basis = whitened.view(-1, len(self.data)), self.marginalised.to(whitened)
        rows.addmm_(product(rows, basis), basis.T, alpha=-1)
        return whitened
