"""The hierarchical linear-Gaussian model of the stars in one or more exposures.

The PSF of star i is the mean PSF plus a sum of basis images (features) with the weights

    e_i + sum over effects l and their basis functions j of  f_lj(observation_i) w_lj.

An effect (see `spatial.Effect`) has unknowns `w_lj` only for the first few features. Marginalising
the per-star deviations `e_i` leaves one linear system for `w` with one term per star, so the cost
is linear in the number of stars. `basis` is always the list of each effect's values `f_l`.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pixelpsf.numerics.algebra import (
    cholesky,
    divide_by_lower,
    divide_by_upper,
    gram,
    inverse_from_cholesky,
    product,
)

# Directions in weight space with an error above this many prior sigmas are dropped, to save time.
_MAX_USEFUL_ERROR = 10.0
# Block sizes, large enough for quick matrix products and small enough for the cache.
_DIRECTIONS_AT_ONCE, _STARS_AT_ONCE = 24, 32
# Fractional increase of a diagonal that keeps a matrix positive definite under float32 rounding.
_RIDGE = 1e-5


@dataclass(frozen=True, eq=False)
class CompressedStar:
    """The pixels of one star, compressed to `data = design @ weights + unit noise`."""

    design: Tensor  # (directions, features), with far fewer directions than pixels.
    data: Tensor  # (directions,).
    basis: list[Tensor]  # The values of each effect's basis functions for this star.

    @classmethod
    def from_pixels(
        cls, design: Tensor, data: Tensor, sigmas: Tensor, basis: list[Tensor]
    ) -> "CompressedStar":
        """Project whitened pixels onto the subspace in which they constrain the feature weights.

        The method is a truncated, blocked QR factorisation with column pivoting. `design` is
        (pixels, features), and `sigmas` (features,) are the weights' prior standard deviations.
        """
        columns = design.T.float().contiguous()
        # Each column's squared norm outside the current span, relative to the useful minimum.
        units = (sigmas.float() * _MAX_USEFUL_ERROR) ** 2
        remaining = torch.linalg.vector_norm(columns, dim=1) ** 2 * units
        q, r, max_rank = columns[:0], columns.T[:0], min(design.shape)
        while count := min(_DIRECTIONS_AT_ONCE, int((remaining > 1).sum()), max_rank - len(q)):
            pivots = remaining.topk(count).indices
            new_q = torch.linalg.qr((columns[pivots] - product(r[:, pivots].T, q)).T).Q.T
            # Orthogonalise again, since nearly parallel columns lose orthogonality to rounding.
            new_q = torch.linalg.qr((new_q - product(product(new_q, q.T), q)).T).Q.T
            new_r = product(columns, new_q.T).T
            remaining = (remaining - new_r.square().sum(0) * units).index_fill(0, pivots, 0)
            q, r = torch.cat([q, new_q]), torch.cat([r, new_r])
        return cls(r, q @ data.float(), basis)

    def marginalise_per_star(self, variances: Tensor) -> "CompressedStar":
        """Add the per-star deviation `e ~ N(0, variances)` to the noise, and whiten again."""
        covariance = gram(self.design * variances.sqrt())
        covariance.diagonal().add_(1)
        both = torch.column_stack([self.design, self.data])
        both = divide_by_upper(_ridge_cholesky(covariance), both.T).T
        return CompressedStar(both[:, :-1], both[:, -1], self.basis)


def _ridge_cholesky(upper: Tensor) -> Tensor:
    """Return the lower Cholesky factor from the upper triangle, adding a ridge to it in place."""
    upper.diagonal().mul_(1 + _RIDGE)
    return cholesky(upper)


def stack_bases(bases: Sequence[list[Tensor]]) -> list[Tensor]:
    """Stack the basis values of n observations into one tensor (n, functions) per effect."""
    return [torch.stack(effect) for effect in zip(*bases, strict=True)]


class Layout:
    """The slices of the vector of unknowns `w` that belong to each effect.

    `shapes` holds each effect's numbers of (functions, features). The first effect is the shared
    one, with one constant function and all features. The others use at most `n_varying` features.
    """

    def __init__(self, shapes: Sequence[tuple[int, int]]) -> None:
        ends = [0, *itertools.accumulate(n * k for n, k in shapes)]
        self.shapes, self.size = shapes, ends[-1]
        self.slices = [slice(start, end) for start, end in itertools.pairwise(ends)]
        self.n_varying = max((k for _, k in shapes[1:]), default=0)

    def weights(self, w: Tensor, basis: list[Tensor]) -> Tensor:
        """Map unknowns (..., size) to the feature weights (..., features) of one observation.

        With the stacked basis of n observations, the result is (n, ..., features).
        """
        w, batch = w.movedim(-1, 0), basis[0].shape[:-1]
        total = w.new_zeros(*batch, self.shapes[0][1], *w.shape[1:])
        for part, shape, values in zip(self.slices, self.shapes, basis, strict=True):
            effect = torch.tensordot(values, w[part].unflatten(0, shape), 1)
            total.narrow(len(batch), 0, shape[1]).add_(effect)
        return total.movedim(len(batch), -1)

    def adjoint(self, vectors: Tensor, basis: list[Tensor]) -> Tensor:
        """Apply the transpose of `weights`, from (observations, n, features) to (n, size)."""
        pairs = zip(basis, self.shapes, strict=True)
        parts = [torch.einsum("sj,snk->njk", values, vectors[..., :k]) for values, (_, k) in pairs]
        return torch.cat([part.flatten(1) for part in parts], 1)


class GaussianPosterior:
    """The posterior of the unknowns `w`, given the stars and the prior `N(0, diag(variances))`.

    If `H` maps `w` to the data `y` of all stars, the precision is `diag(1 / variances) + H^T H` and
    the mean is `covariance @ H^T y`. The stars must come from `marginalise_per_star`.
    """

    def __init__(self, layout: Layout, variances: Tensor, stars: Sequence[CompressedStar]) -> None:
        self.layout, self.variances, self.stars = layout, variances, stars
        precision = torch.diag(1 / variances)
        for start in range(0, len(stars), _STARS_AT_ONCE):
            self._add_information(precision, stars[start : start + _STARS_AT_ONCE])
        self.cholesky = _ridge_cholesky(precision)

    @cached_property
    def mean(self) -> Tensor:
        """The posterior mean of `w`, (size,)."""
        if not self.stars:
            return torch.zeros_like(self.variances)
        return self._solve([star.data[None] for star in self.stars])[0]

    @cached_property
    def covariance(self) -> Tensor:
        """The posterior covariance of `w`, (size, size)."""
        return inverse_from_cholesky(self.cholesky)

    def draw(self, noise: Tensor) -> Tensor:
        """Transform standard normal values (n, size) into posterior draws of `w`."""
        return self.mean + divide_by_lower(self.cholesky, noise)

    def covariance_with_weights(self, basis: list[Tensor]) -> Tensor:
        """Return the covariance (size, features) of `w` with one observation's feature weights."""
        return self.layout.weights(self.covariance.T, basis)

    def without(self, stars: Sequence[CompressedStar]) -> "ReducedPosterior":
        """Return the posterior of `w` with the given stars left out of the fit.

        By the Woodbury identity, the mean loses `K (I - H K)^-1 (y - H mean)` and the covariance
        gains `K (I - H K)^-1 K^T`. `H` and `y` are the design matrix and data of these stars, and
        `K = covariance @ H^T`.
        """
        gains = [product(self.covariance_with_weights(s.basis), s.design.T) for s in stars]
        gain = torch.cat(gains, 1)
        leverage = torch.cat(self._predict(gain.T, stars), 1)
        residuals = torch.cat([star.data for star in stars])
        residuals -= torch.cat(self._predict(self.mean, stars))
        remainder = torch.eye(len(leverage)) - leverage
        mean = self.mean - gain @ torch.linalg.solve(remainder, residuals)
        return ReducedPosterior(self, mean, gain, remainder)

    def powers(
        self, per_star_variances: Tensor, prior_noise: Tensor, data_noise: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return each unknown's observed and expected power (posterior mean² / prior variance).

        Half their difference is the derivative of the log evidence with respect to the log
        variance. To avoid a matrix inverse, the expectation is a mean over n data sets, simulated
        from the unit-variance `prior_noise` (n, size) and each star's `data_noise` (n, directions).
        The results are (2, size) for `w` and (2, stars, features) for the per-star deviations,
        whose marginalised variances are `per_star_variances`.
        """
        truths = self._predict(prior_noise * self.variances.sqrt(), self.stars)
        sets = zip(self.stars, truths, data_noise, strict=True)
        data = [torch.cat([star.data[None], truth + noise]) for star, truth, noise in sets]
        means = self._solve(data)
        gradients = self._gradients(list(map(torch.sub, data, self._predict(means, self.stars))))
        return _mean_squares(means) / self.variances, _mean_squares(gradients) * per_star_variances

    def _add_information(self, precision: Tensor, stars: Sequence[CompressedStar]) -> None:
        """Add the stars' `H^T H` to the upper triangle of `precision`, by pairs of effects."""
        shapes, slices, n_varying = self.layout.shapes, self.layout.slices, self.layout.n_varying
        precision[slices[0], slices[0]] += gram(torch.cat([star.design for star in stars]).T)
        information = torch.stack([product(s.design.T, s.design[:, :n_varying]) for s in stars])
        basis = stack_bases([star.basis for star in stars])
        effects = [effect for effect, shape in enumerate(shapes) if all(shape)]
        # The first pair, the shared effect with itself, was added above.
        for a, b in list(itertools.combinations_with_replacement(effects, 2))[1:]:
            block = precision[slices[a], slices[b]].unflatten(1, shapes[b]).unflatten(0, shapes[a])
            outer = basis[a][:, :, None] * basis[b][:, None]
            leading = information[:, : shapes[a][1], : shapes[b][1]]
            block += torch.einsum("nab,nkl->akbl", outer, leading)

    def _gradients(self, data: Sequence[Tensor]) -> Tensor:
        """Multiply each star's data (n, directions) by its design, giving (stars, n, features)."""
        return torch.stack([y @ star.design for star, y in zip(self.stars, data, strict=True)])

    def _solve(self, data: Sequence[Tensor]) -> Tensor:
        """Return posterior means (n, size) of n data sets, given per star as (n, directions)."""
        basis = stack_bases([star.basis for star in self.stars])
        gradients = self.layout.adjoint(self._gradients(data), basis)
        # Torch's `cholesky_solve` would copy the factor.
        half = torch.linalg.solve_triangular(self.cholesky, gradients.T, upper=False)
        return torch.linalg.solve_triangular(self.cholesky.T, half, upper=True).T

    def _predict(self, w: Tensor, stars: Sequence[CompressedStar]) -> list[Tensor]:
        """Return each star's expected data (..., directions), for unknowns (..., size)."""
        weights = self.layout.weights(w, stack_bases([star.basis for star in stars]))
        return [at_star @ star.design.T for star, at_star in zip(stars, weights, strict=True)]


@dataclass(frozen=True, eq=False)
class ReducedPosterior:
    """A `GaussianPosterior` from which some stars were left out, by its method `without`."""

    full: GaussianPosterior
    mean: Tensor
    gain: Tensor  # The matrix `K`.
    remainder: Tensor  # The matrix `I - H K`.

    @property
    def layout(self) -> Layout:
        return self.full.layout

    @cached_property
    def extra(self) -> Tensor:
        """Rows (directions, size) whose outer products sum to the covariance that was gained."""
        values, axes = torch.linalg.eigh(self.remainder.double())
        return (axes / values.clamp(min=_RIDGE).sqrt()).T.float() @ self.gain.T

    def covariance_with_weights(self, basis: list[Tensor]) -> Tensor:
        """Return the covariance (size, features) of `w` with one observation's feature weights."""
        gained = product(self.extra.T, self.layout.weights(self.extra, basis))
        return self.full.covariance_with_weights(basis) + gained


def _mean_squares(values: Tensor) -> Tensor:
    """Stack the square of row 0 (real data) and the mean square of the other rows (simulated)."""
    return torch.stack([values[..., 0, :].square(), values[..., 1:, :].square().mean(-2)])
