"""The linear-Gaussian model of one exposure's stars, or of several exposures'.

Star i departs from the mean field by these weights of the features:

    sum over levels l and their functions j of  f_lj(site) w_lj,  plus its own e_i.

A level has weights only for the leading features, and the finer it is the fewer. Each `e_i` is
integrated out, which leaves one system for `w` to which every star adds a term. So the cost is
linear in stars.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pixelpsf.algebra import gram, inverse_from, product
from pixelpsf.machine import side_by_side

# Directions that a star measures to worse than this many of their expected sizes add only cost.
_USEFUL_ERROR = 10.0
_DIRECTIONS_AT_ONCE, _STARS_AT_ONCE = 24, 32
# Added to a diagonal, in proportion, so that single precision's rounding leaves it positive.
_JITTER = 1e-5


@dataclass(frozen=True, eq=False)
class StarData:
    """One star's pixels, reduced to `data = rows @ weights + unit noise`.

    `functions` are each level's values at its site.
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
        columns = design.T.float()
        # A column that is short now will only get shorter.
        useful = torch.linalg.vector_norm(columns, dim=1) * sizes * _USEFUL_ERROR > 1
        left, basis = columns[useful] * sizes[useful, None].float(), columns[:0]
        while room := min(_DIRECTIONS_AT_ONCE, len(left), min(design.shape) - len(basis)):
            longest = torch.linalg.vector_norm(left, dim=1).topk(room).indices
            new = torch.linalg.qr(left[longest].T).Q.T
            # Where columns are all but parallel, rounding brings old directions back.
            new = torch.linalg.qr((new - new @ basis.T @ basis).T).Q.T
            left.addmm_(product(left, new.T), new, alpha=-1)
            left = left[torch.linalg.vector_norm(left, dim=1) * _USEFUL_ERROR > 1]
            basis = torch.cat([basis, new])
        return cls(product(basis, columns.T), basis @ data.float(), functions)

    def only(self, features: Tensor) -> "StarData":
        return StarData(self.rows[:, features], self.data, self.functions)

    def whitened(self, own: Tensor) -> "StarData":
        """With its own departure, whose variances are `own`, counted as noise."""
        unit = torch.eye(len(self.rows))
        root = _cholesky(gram(self.rows * own.sqrt()) + unit)
        both = torch.column_stack([self.rows, self.data])
        both = product(torch.linalg.solve_triangular(root, unit, upper=False), both)
        return StarData(both[:, :-1], both[:, -1], self.functions)


def _cholesky(upper: Tensor) -> Tensor:
    """The lower factor of a matrix, from its upper triangle. It changes the matrix."""
    upper.diagonal().mul_(1 + _JITTER)
    return torch.linalg.cholesky(upper.T)


@dataclass(frozen=True)
class Layout:
    """Each level's numbers of functions and of features. The first is a constant, with them all."""

    shapes: tuple[tuple[int, int], ...]

    @cached_property
    def parts(self) -> list[slice]:
        ends = list(itertools.accumulate(n * k for n, k in self.shapes))
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    @property
    def size(self) -> int:
        return self.parts[-1].stop

    def weights(self, unknowns: Tensor, functions: list[Tensor]) -> Tensor:
        """The features' weights (..., k) at a position, from `w` (..., size)."""
        unknowns = unknowns.movedim(-1, 0)
        total = unknowns.new_zeros(self.shapes[0][1], *unknowns.shape[1:])
        for part, shape, values in zip(self.parts, self.shapes, functions, strict=True):
            total[: shape[1]] += torch.tensordot(values, unknowns[part].unflatten(0, shape), 1)
        return total.movedim(0, -1)

    def spread(self, vectors: Tensor, functions: list[Tensor]) -> Tensor:
        """The transpose of `weights`."""
        pairs = zip(functions, self.shapes, strict=True)
        parts = [(values[:, None] * vectors[..., None, :k]).flatten(-2) for values, (_, k) in pairs]
        return torch.cat(parts, -1)

    @property
    def varying(self) -> int:
        """How many of the features have weights in any level but the first."""
        return max((k for _, k in self.shapes[1:]), default=0)

    def blocks(
        self, matrix: Tensor, stars: Sequence[StarData]
    ) -> Iterator[tuple[Tensor, Tensor, bool]]:
        """For each pair of levels in the upper triangle, but for the first with itself: a view
        (j, k, j', k') of its block, the stars' products (n, j, j') of their functions, and whether
        it is on the diagonal."""
        values = [torch.stack(level) for level in zip(*(s.functions for s in stars), strict=True)]
        used = [level for level, shape in enumerate(self.shapes) if all(shape)]
        for a, b in itertools.combinations_with_replacement(used, 2):
            if b:
                block = matrix[self.parts[a], self.parts[b]]
                block = block.unflatten(1, self.shapes[b]).unflatten(0, self.shapes[a])
                yield block, values[a][:, :, None] * values[b][:, None], a == b


def _batches(stars: Sequence[StarData]) -> Iterator[Sequence[StarData]]:
    return (stars[i : i + _STARS_AT_ONCE] for i in range(0, len(stars), _STARS_AT_ONCE))


class Solution:
    """The posterior of `w`, given its prior `variances` and stars that have been `whitened`."""

    def __init__(self, layout: Layout, variances: Tensor, stars: Sequence[StarData]) -> None:
        self.layout, self.variances, self.stars = layout, variances, stars
        precision, pull = torch.diag(1 / variances), torch.zeros_like(variances)
        shared = layout.parts[0]
        for batch in _batches(stars):
            rows = torch.cat([star.rows for star in batch])
            precision[shared, shared] += gram(rows.T)
            information = torch.stack(
                [product(star.rows.T, star.rows[:, : layout.varying]) for star in batch]
            )
            for block, products, _ in layout.blocks(precision, batch):
                leading = information[:, : block.shape[1], : block.shape[3]]
                block += torch.einsum("nab,nkl->akbl", products, leading)
        for star in stars:
            pull += layout.spread(star.data @ star.rows, star.functions)
        self.cholesky = _cholesky(precision)
        self.mean = torch.cholesky_solve(pull[:, None], self.cholesky)[:, 0]

    @cached_property
    def covariance(self) -> Tensor:
        return inverse_from(self.cholesky)

    def draw(self, unit: Tensor) -> Tensor:
        """Draws (n, size), from unit normals of that shape."""
        return self.mean + torch.linalg.solve_triangular(
            self.cholesky, unit, upper=False, left=False
        )

    def _varying_covariances(self) -> Iterator[tuple[StarData, Tensor]]:
        """Each star, and what the levels that vary add to the covariance of the weights at its
        site: the symmetric part of these leading columns (features, varying)."""
        shape = self.layout.shapes[0][1], self.layout.varying
        for batch in _batches(self.stars):
            added = self.mean.new_zeros(len(batch), *shape)
            for block, products, diagonal in self.layout.blocks(self.covariance, batch):
                share = torch.einsum("nab,akbl->nkl", products * (2 - diagonal), block)
                added[:, : block.shape[1], : block.shape[3]] += share
            yield from zip(batch, added, strict=True)

    def _residual(self, star: StarData) -> Tensor:
        return star.data - star.rows @ self.layout.weights(self.mean, star.functions)

    def with_weights(self, functions: list[Tensor]) -> Tensor:
        """The covariance (size, features) of `w` with the features' weights at a site."""
        return self.layout.weights(self.covariance.T, functions)

    def mean_without(self, stars: Sequence[StarData]) -> Tensor:
        """The posterior mean had some of the stars been left out."""
        gains = torch.cat(
            [product(star.rows, self.with_weights(star.functions).T) for star in stars]
        )
        leverage = torch.cat([s.rows @ self.layout.weights(gains, s.functions).T for s in stars])
        residuals = torch.cat([self._residual(star) for star in stars])
        return self.mean - torch.linalg.solve(torch.eye(len(gains)) - leverage, residuals) @ gains

    def powers(self) -> Tensor:
        """(2, size): each unknown's squared mean over its prior variance, and what that should be.

        Half of the difference is the evidence's slope with the log of that variance.
        """
        return (
            torch.stack([self.mean**2, self.variances - self.covariance.diagonal()])
            / self.variances
        )

    def own_powers(self, own: Tensor) -> Tensor:
        """The same (2, stars, features) for the stars' own departures, of variances `own`."""
        shared = self.layout.parts[0]
        among_shared = self.covariance[shared, shared].contiguous()

        def powers(pair: tuple[StarData, Tensor]) -> Tensor:
            (star, added), rows = pair, pair[0].rows
            moved = product(rows, among_shared)
            moved[:, : added.shape[1]] += product(rows, added)
            unexplained = rows - product(product(moved, rows.T), rows)
            return torch.stack([(self._residual(star) @ rows) ** 2, (rows * unexplained).sum(0)])

        return torch.stack(list(side_by_side(powers, self._varying_covariances())), 1) * own
