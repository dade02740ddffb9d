"""The linear-Gaussian model of one exposure's stars, or of several exposures'.

Star i departs from the mean field by these weights of the features:

    sum over effects l and their functions j of  f_lj(site) w_lj,  plus its own e_i.

An effect has weights only for the leading features, and the finer it is the fewer. Each `e_i` is
integrated out, which leaves one system for `w` to which every star adds a term. So the cost is
linear in stars.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pixelpsf.numerics.algebra import cholesky, gram, inverse_from, product, solve_from

# Directions that a star measures to worse than this many of their expected sizes add only cost.
_USEFUL_ERROR = 10.0
_DIRECTIONS_AT_ONCE, _STARS_AT_ONCE = 24, 32
# Added to a diagonal, in proportion, so that single precision's rounding leaves it positive.
_RIDGE = 1e-5


@dataclass(frozen=True, eq=False)
class StarData:
    """One star's pixels, reduced to `data = rows @ weights + unit noise`.

    `functions` are each effect's values at its site.
    """

    rows: Tensor
    data: Tensor
    functions: list[Tensor]

    @classmethod
    def reduce(
        cls, design: Tensor, data: Tensor, sizes: Tensor, functions: list[Tensor]
    ) -> "StarData":
        """Project the pixels on the span of the columns that matter, given the weights' `sizes`.

        This is a QR factorisation that takes the longest columns first, and stops early.
        """
        columns = design.T.float().contiguous()
        # The square of each column's length beyond the basis, over the least that is useful.
        units = (sizes.float() * _USEFUL_ERROR) ** 2
        left = torch.linalg.vector_norm(columns, dim=1) ** 2 * units
        basis, rows, most = columns[:0], columns.T[:0], min(design.shape)
        while room := min(_DIRECTIONS_AT_ONCE, int((left > 1).sum()), most - len(basis)):
            longest = left.topk(room).indices
            new = torch.linalg.qr((columns[longest] - product(rows[:, longest].T, basis)).T).Q.T
            # Where columns are all but parallel, rounding brings old directions back.
            new = torch.linalg.qr((new - product(product(new, basis.T), basis)).T).Q.T
            along = product(columns, new.T).T
            left = (left - along.square().sum(0) * units).index_fill(0, longest, 0)
            basis, rows = torch.cat([basis, new]), torch.cat([rows, along])
        return cls(rows, basis @ data.float(), functions)

    def only(self, features: Tensor) -> "StarData":
        return StarData(self.rows.index_select(1, features), self.data, self.functions)

    def whitened(self, own: Tensor) -> "StarData":
        """With its own departure, whose variances are `own`, counted as noise."""
        covariance = gram(self.rows * own.sqrt())
        covariance.diagonal().add_(1)
        root, both = _cholesky(covariance), torch.column_stack([self.rows, self.data])
        both = torch.linalg.solve_triangular(root.T, both.T, upper=True, left=False).T
        return StarData(both[:, :-1], both[:, -1], self.functions)


def _cholesky(upper: Tensor) -> Tensor:
    """The lower factor of a matrix, from its upper triangle. It changes the matrix."""
    upper.diagonal().mul_(1 + _RIDGE)
    return cholesky(upper)


@dataclass(frozen=True)
class Layout:
    """Each effect's numbers of functions and features. The first is a constant, with them all."""

    shapes: tuple[tuple[int, int], ...]

    @cached_property
    def parts(self) -> list[slice]:
        ends = list(itertools.accumulate(n * k for n, k in self.shapes))
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    @property
    def size(self) -> int:
        return self.parts[-1].stop

    def weights(self, unknowns: Tensor, functions: list[Tensor]) -> Tensor:
        """The features' weights (..., k) at a site, from `w` (..., size).

        With the `functions` (sites, j) of several, they are (sites, ..., k).
        """
        unknowns, sites = unknowns.movedim(-1, 0), functions[0].shape[:-1]
        total = unknowns.new_zeros(*sites, self.shapes[0][1], *unknowns.shape[1:])
        for part, shape, values in zip(self.parts, self.shapes, functions, strict=True):
            effect = torch.tensordot(values, unknowns[part].unflatten(0, shape), 1)
            total.narrow(len(sites), 0, shape[1]).add_(effect)
        return total.movedim(len(sites), -1)

    def spread(self, vectors: Tensor, functions: list[Tensor]) -> Tensor:
        """The transpose of `weights`: (n, size) from (sites, n, k)."""
        pairs = zip(functions, self.shapes, strict=True)
        parts = [torch.einsum("sj,snk->njk", values, vectors[..., :k]) for values, (_, k) in pairs]
        return torch.cat([part.flatten(1) for part in parts], 1)

    @property
    def varying(self) -> int:
        """How many of the features have weights in any effect but the first."""
        return max((k for _, k in self.shapes[1:]), default=0)

    def blocks(self, matrix: Tensor, values: list[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
        """For each pair of effects in the upper triangle, but for the first with itself: a view
        (j, k, j', k') of its block, and the products (n, j, j') of n stars' functions."""
        used = [effect for effect, shape in enumerate(self.shapes) if all(shape)]
        for a, b in itertools.combinations_with_replacement(used, 2):
            if b:
                block = matrix[self.parts[a], self.parts[b]]
                block = block.unflatten(1, self.shapes[b]).unflatten(0, self.shapes[a])
                yield block, values[a][:, :, None] * values[b][:, None]


def _functions(stars: Sequence[StarData]) -> list[Tensor]:
    return [torch.stack(effect) for effect in zip(*(star.functions for star in stars), strict=True)]


class Solution:
    """The posterior of `w`, given its prior `variances` and stars that have been `whitened`."""

    def __init__(self, layout: Layout, variances: Tensor, stars: Sequence[StarData]) -> None:
        self.layout, self.variances, self.stars = layout, variances, stars
        precision, shared = torch.diag(1 / variances), layout.parts[0]
        for start in range(0, len(stars), _STARS_AT_ONCE):
            batch = stars[start : start + _STARS_AT_ONCE]
            precision[shared, shared] += gram(torch.cat([star.rows for star in batch]).T)
            information = torch.stack(
                [product(star.rows.T, star.rows[:, : layout.varying]) for star in batch]
            )
            for block, products in layout.blocks(precision, _functions(batch)):
                leading = information[:, : block.shape[1], : block.shape[3]]
                block += torch.einsum("nab,nkl->akbl", products, leading)
        self.cholesky = _cholesky(precision)

    def _gradients(self, data: Sequence[Tensor]) -> Tensor:
        """(stars, n, features): the log likelihood's, for each star's `data` (n, directions)."""
        return torch.stack([one @ star.rows for star, one in zip(self.stars, data, strict=True)])

    def _means(self, gradients: Tensor) -> Tensor:
        return solve_from(self.cholesky, self.layout.spread(gradients, _functions(self.stars)))

    def _models(self, unknowns: Tensor, stars: Sequence[StarData]) -> list[Tensor]:
        weights = self.layout.weights(unknowns, _functions(stars))
        return [at_site @ star.rows.T for star, at_site in zip(stars, weights, strict=True)]

    @cached_property
    def mean(self) -> Tensor:
        if not self.stars:
            return torch.zeros_like(self.variances)
        return self._means(self._gradients([star.data[None] for star in self.stars]))[0]

    @cached_property
    def covariance(self) -> Tensor:
        return inverse_from(self.cholesky)

    def draw(self, unit: Tensor) -> Tensor:
        """Draws (n, size), from unit normals of that shape."""
        return self.mean + torch.linalg.solve_triangular(
            self.cholesky, unit, upper=False, left=False
        )

    def with_weights(self, functions: list[Tensor]) -> Tensor:
        """The covariance (size, features) of `w` with the features' weights at a site."""
        return self.layout.weights(self.covariance.T, functions)

    def mean_without(self, stars: Sequence[StarData]) -> Tensor:
        """The posterior mean had some of the stars been left out."""
        # The gain `covariance @ rows.T` is never formed: the features are far fewer than `w`.
        with_sites = [self.with_weights(star.functions) for star in stars]

        def between(one: StarData, other: StarData, with_other: Tensor) -> Tensor:
            covariance = self.layout.weights(with_other.T, one.functions)
            return product(one.rows, product(other.rows, covariance).T)

        pairs = list(zip(stars, with_sites, strict=True))
        leverage = torch.cat([torch.cat([between(s, *pair) for pair in pairs], 1) for s in stars])
        residuals = torch.cat([star.data for star in stars])
        residuals -= torch.cat(self._models(self.mean, stars))
        misses = torch.linalg.solve(torch.eye(len(residuals)) - leverage, residuals)
        each = zip(pairs, misses.split([len(star.data) for star in stars]), strict=True)
        return self.mean - sum(with_site @ (miss @ star.rows) for (star, with_site), miss in each)

    def powers(self, own: Tensor, unit: Tensor, noises: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """(2, size): each unknown's squared mean over its prior variance, and what that should be.
        And the same (2, stars, features) for the stars' own departures, of variances `own`.

        Half of the difference is the evidence's slope with the log of that variance. What a power
        should be is its mean over n sets of simulated data, which spares an inverse. They are made
        of random numbers of unit variance: `unit` (n, size), and each star's (n, directions).
        """
        sets = zip(
            self.stars, self._models(unit * self.variances.sqrt(), self.stars), noises, strict=True
        )
        data = [torch.cat([star.data[None], truth + noise]) for star, truth, noise in sets]
        means = self._means(self._gradients(data))
        left = self._gradients(list(map(torch.sub, data, self._models(means, self.stars))))
        return _real_and_simulated(means) / self.variances, _real_and_simulated(left) * own


def _real_and_simulated(values: Tensor) -> Tensor:
    return torch.stack([values[..., 0, :].square(), values[..., 1:, :].square().mean(-2)])
