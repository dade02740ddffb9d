"""The hierarchical linear-Gaussian model of the stars in one or more exposures.

The PSF of star i is the mean PSF plus a sum of basis images (features) with the weights

    e_i + sum over effects l and their basis functions j of  f_lj(observation_i) w_lj.

An effect (see `spatial.Effect`) has unknowns `w_lj` only for the first few features. Marginalising
the per-star deviations `e_i` leaves one linear system for `w` with one term per star, so the cost
is linear in the number of stars. `basis` is always the list of each effect's values `f_l`, with the
shapes (observations, functions).
"""

import itertools
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pixelpsf.numerics.algebra import (
    cholesky,
    divide_by_lower,
    gram,
    inverse_from_cholesky,
    product,
)

# The information of about this many stars is summed at once, which bounds the memory.
_STARS_AT_ONCE = 96
# Fractional increase of a diagonal that keeps a matrix positive definite under float32 rounding.
_RIDGE = 1e-5


@dataclass(frozen=True, eq=False)
class StarBatch:
    """The pixels of n stars, each compressed to `data = design @ weights + unit noise`."""

    design: Tensor  # (n, directions, features), with far fewer directions than pixels.
    data: Tensor  # (n, directions).
    basis: list[Tensor]
    numbers: Tensor  # (n,), the index of each star among all stars.

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, stars: Tensor | slice) -> "StarBatch":
        basis = [values[stars] for values in self.basis]
        return StarBatch(self.design[stars], self.data[stars], basis, self.numbers[stars])

    def with_noise(self, covariance: Tensor) -> "StarBatch":
        """Whiten the data, given the covariance (n, directions, directions) of their noise."""
        covariance.diagonal(0, 1, 2).mul_(1 + _RIDGE)
        both = torch.cat([self.design, self.data[..., None]], 2)
        both = torch.linalg.solve_triangular(torch.linalg.cholesky(covariance), both, upper=False)
        return replace(self, design=both[..., :-1].contiguous(), data=both[..., -1])

    def marginalise_per_star(self, variances: Tensor) -> "StarBatch":
        """Add the per-star deviations `e ~ N(0, variances)`, (n, features), to the noise."""
        scaled = self.design * variances.sqrt()[:, None]
        return self.with_noise(scaled @ scaled.mT + torch.eye(self.data.shape[1]))


class StarIndex(NamedTuple):
    """Where a star is in a list of batches."""

    batch: int
    member: int


def stack_bases(bases: Sequence[list[Tensor]]) -> list[Tensor]:
    """Join the basis values of several batches into one tensor (n, functions) per effect."""
    return [torch.cat(effect) for effect in zip(*bases, strict=True)]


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
        """Map unknowns (..., size) to the feature weights (n, ..., features) of n observations."""
        w = w.movedim(-1, 0)
        total = w.new_zeros(len(basis[0]), self.shapes[0][1], *w.shape[1:])
        for part, shape, values in zip(self.slices, self.shapes, basis, strict=True):
            effect = torch.tensordot(values, w[part].unflatten(0, shape), 1)
            total[:, : shape[1]] += effect
        return total.movedim(1, -1)

    def own_weights(self, w: Tensor, basis: list[Tensor]) -> Tensor:
        """Map each observation's own unknowns (n, m, size) to its weights (n, m, features)."""
        total = w[..., self.slices[0]].clone()
        for part, shape, values in zip(self.slices[1:], self.shapes[1:], basis[1:], strict=True):
            effect = values[:, None, None] @ w[..., part].unflatten(2, shape)
            total[..., : shape[1]] += effect[:, :, 0]
        return total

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

    def __init__(self, layout: Layout, variances: Tensor, batches: Sequence[StarBatch]) -> None:
        self.layout, self.variances, self.batches = layout, variances, batches
        precision = torch.diag(1 / variances)
        for chunk in _chunks(batches):
            self._add_information(precision, chunk)
        precision.diagonal().mul_(1 + _RIDGE)
        self.cholesky = cholesky(precision)
        self._means_without: dict[int, Tensor] = {}
        self._locks = [threading.Lock() for _ in batches]

    @cached_property
    def mean(self) -> Tensor:
        """The posterior mean of `w`, (size,)."""
        if not self.batches:
            return torch.zeros_like(self.variances)
        return self._solve([batch.data[:, None] for batch in self.batches])[0]

    @cached_property
    def covariance(self) -> Tensor:
        """The posterior covariance of `w`, (size, size)."""
        return inverse_from_cholesky(self.cholesky)

    def draw(self, noise: Tensor) -> Tensor:
        """Transform standard normal values (n, size) into posterior draws of `w`."""
        return self.mean + divide_by_lower(self.cholesky, noise)

    def covariance_with_weights(self, basis: list[Tensor]) -> Tensor:
        """Return the covariance (size, features) of `w` with one observation's feature weights."""
        return self.layout.weights(self.covariance.T, basis)[0]

    def gains(self, batch: StarBatch) -> Tensor:
        """Return `H @ covariance` for each star of a batch, (n, directions, size)."""
        layout, rows = self.layout, self.covariance
        total = product(batch.design, rows[layout.slices[0]])
        effects = zip(layout.slices[1:], layout.shapes[1:], batch.basis[1:], strict=True)
        for part, (n, k), values in effects:
            if k:
                effect = product(values, rows[part].view(n, -1)).view(len(batch), k, -1)
                total.baddbmm_(batch.design[..., :k], effect)
        return total

    def mean_without(self, star: StarIndex) -> Tensor:
        """Return the posterior mean of `w` without one star, as `ReducedPosterior` derives it.

        The means for the star's whole batch are computed and kept, which costs little more.
        """
        with self._locks[star.batch]:
            if star.batch not in self._means_without:
                batch = self.batches[star.batch]
                gains = self.gains(batch)
                leverage = self.layout.own_weights(gains, batch.basis) @ batch.design.mT
                remainder = torch.eye(leverage.shape[1]) - leverage
                pulls = torch.linalg.solve(remainder, self.residuals(batch))
                self._means_without[star.batch] = self.mean - (pulls[:, None] @ gains)[:, 0]
        return self._means_without[star.batch][star.member]

    def residuals(self, batch: StarBatch) -> Tensor:
        """Return the data (n, directions) of a batch less their posterior mean."""
        return batch.data - self.predict(self.mean[None], [batch])[0][:, 0]

    def predict(self, w: Tensor, batches: Sequence[StarBatch]) -> list[Tensor]:
        """Return each batch's expected data (n, m, directions), for m sets of unknowns."""
        weights = self.layout.weights(w, stack_bases([batch.basis for batch in batches]))
        pairs = zip(weights.split([*map(len, batches)]), batches, strict=True)
        return [at_stars @ batch.design.mT for at_stars, batch in pairs]

    def powers(
        self, per_star_variances: Tensor, prior_noise: Tensor, data_noise: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return each unknown's observed and expected power (posterior mean² / prior variance).

        Half their difference is the derivative of the log evidence with respect to the log
        variance. To avoid a matrix inverse, the expectation is a mean over m data sets, simulated
        from the unit-variance `prior_noise` (m, size) and each batch's `data_noise` (n, m,
        directions). The results are (2, size) for `w` and (2, stars, features) for the per-star
        deviations, whose marginalised variances are `per_star_variances`, in the batches' order.
        """
        truths = self.predict(prior_noise * self.variances.sqrt(), self.batches)
        sets = zip(self.batches, truths, data_noise, strict=True)
        data = [torch.cat([batch.data[:, None], truth + noise], 1) for batch, truth, noise in sets]
        means = self._solve(data)
        gradients = self._gradients(list(map(torch.sub, data, self.predict(means, self.batches))))
        return _mean_squares(means) / self.variances, _mean_squares(gradients) * per_star_variances

    def _add_information(self, precision: Tensor, batches: Sequence[StarBatch]) -> None:
        """Add the stars' `H^T H` to the upper triangle of `precision`, by pairs of effects."""
        shapes, slices, n_varying = self.layout.shapes, self.layout.slices, self.layout.n_varying
        rows = torch.cat([batch.design.flatten(0, 1) for batch in batches])
        precision[slices[0], slices[0]] += gram(rows.T)
        information = torch.cat([b.design[..., :n_varying].mT @ b.design for b in batches])
        basis = stack_bases([batch.basis for batch in batches])
        effects = [effect for effect, shape in enumerate(shapes) if all(shape)]
        # The first pair, the shared effect with itself, was added above.
        for a, b in list(itertools.combinations_with_replacement(effects, 2))[1:]:
            (n_a, k_a), (n_b, k_b) = shapes[a], shapes[b]
            block = precision[slices[a], slices[b]].view(n_a, k_a, n_b, k_b)
            leading = information[:, :k_b, :k_a].flatten(1)
            # The sum is over a product of three factors. The smaller pair is multiplied first.
            if k_a * k_b < n_b:
                left = (basis[a][:, :, None] * leading[:, None]).flatten(1)
                block += product(left.T, basis[b]).view(n_a, k_b, k_a, n_b).permute(0, 2, 3, 1)
            else:
                left = (basis[a][:, :, None] * basis[b][:, None]).flatten(1)
                block += product(left.T, leading).view(n_a, n_b, k_b, k_a).permute(0, 3, 1, 2)

    def _gradients(self, data: Sequence[Tensor]) -> Tensor:
        """Multiply each batch's data (n, m, directions) by its design: (stars, m, features)."""
        return torch.cat([y @ batch.design for batch, y in zip(self.batches, data, strict=True)])

    def _solve(self, data: Sequence[Tensor]) -> Tensor:
        """Return posterior means (m, size) of m data sets, given by batch as (n, m, directions)."""
        basis = stack_bases([batch.basis for batch in self.batches])
        gradients = self.layout.adjoint(self._gradients(data), basis)
        # Torch's `cholesky_solve` would copy the factor.
        half = torch.linalg.solve_triangular(self.cholesky, gradients.T, upper=False)
        return torch.linalg.solve_triangular(self.cholesky.T, half, upper=True).T


def _chunks(batches: Sequence[StarBatch]) -> Iterator[list[StarBatch]]:
    """Divide batches into runs of about `_STARS_AT_ONCE` stars."""
    starts = itertools.accumulate(map(len, batches), initial=0)
    pairs = zip(starts, batches, strict=False)
    for _, run in itertools.groupby(pairs, lambda pair: pair[0] // _STARS_AT_ONCE):
        yield [batch for _, batch in run]


@dataclass(frozen=True, eq=False)
class ReducedPosterior:
    """The posterior of `w` with some stars left out of the fit. Each part is computed when needed.

    By the Woodbury identity, the mean loses `K (I - H K)^-1 (y - H mean)` and the covariance gains
    `K (I - H K)^-1 K^T`. `H` and `y` are the design matrix and data of these stars, and
    `K = covariance @ H^T`.
    """

    full: GaussianPosterior
    stars: Sequence[StarIndex]

    @property
    def layout(self) -> Layout:
        return self.full.layout

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor, Tensor]:
        """The matrices `K^T` and `I - H K`, and the residuals `y - H mean`."""
        stars = [self.full.batches[batch][member : member + 1] for batch, member in self.stars]
        gain = torch.cat([self.full.gains(star)[0] for star in stars])
        leverage = torch.cat(self.full.predict(gain, stars), 2)[0]
        residuals = torch.cat([self.full.residuals(star)[0] for star in stars])
        return gain, torch.eye(len(leverage)) - leverage, residuals

    @cached_property
    def mean(self) -> Tensor:
        """The posterior mean of `w`, (size,)."""
        if len(self.stars) == 1:
            return self.full.mean_without(self.stars[0])
        gain, remainder, residuals = self._factors
        return self.full.mean - torch.linalg.solve(remainder, residuals) @ gain

    @cached_property
    def extra(self) -> Tensor:
        """Rows (directions, size) whose outer products sum to the covariance that was gained."""
        gain, remainder, _ = self._factors
        values, axes = torch.linalg.eigh(remainder.double())
        return (axes / values.clamp(min=_RIDGE).sqrt()).T.float() @ gain

    def covariance_with_weights(self, basis: list[Tensor]) -> Tensor:
        """Return the covariance (size, features) of `w` with one observation's feature weights."""
        gained = product(self.extra.T, self.layout.weights(self.extra, basis)[0])
        return self.full.covariance_with_weights(basis) + gained


def _mean_squares(values: Tensor) -> Tensor:
    """Stack the square of row 0 (real data) and the mean square of the other rows (simulated)."""
    return torch.stack([values[..., 0, :].square(), values[..., 1:, :].square().mean(-2)])
