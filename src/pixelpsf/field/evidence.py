"""What the evidence asks of each variance, for stars that are too few to be worth a `Solution`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pixelpsf.algebra import gram, inverse_from, product
from pixelpsf.field.hierarchy import Layout, Solution, StarData

# The stars' data are the smaller system while they are fewer than this share of the unknowns.
_FEW = 0.6


class DataSpace:
    """The `powers` and `own_powers` of a `Solution`, from the covariance of the stars' data."""

    def __init__(self, layout: Layout, variances: Tensor, stars: Sequence[StarData]) -> None:
        self.stars = stars
        self.design = (
            torch.cat([layout.spread(s.rows, s.functions) for s in stars]) * variances.sqrt()
        )
        covariance = gram(self.design).double()
        covariance.diagonal().add_(1)
        self.precision = inverse_from(torch.linalg.cholesky(covariance.T)).float()
        self.residuals = self.precision @ torch.cat([star.data for star in stars])

    def powers(self) -> Tensor:
        expected = (product(self.precision, self.design) * self.design).sum(0)
        return torch.stack([(self.residuals @ self.design).square(), expected])

    def own_powers(self, own: Tensor) -> Tensor:
        powers, start = own.new_empty(2, *own.shape), 0
        for index, star in enumerate(self.stars):
            part = slice(start, start := start + len(star.rows))
            powers[0, index] = (self.residuals[part] @ star.rows).square()
            powers[1, index] = (star.rows * (self.precision[part, part] @ star.rows)).sum(0)
        return powers * own


def cheapest(layout: Layout, variances: Tensor, stars: Sequence[StarData]) -> DataSpace | Solution:
    few = sum(len(star.rows) for star in stars) < _FEW * layout.size
    return (DataSpace if few else Solution)(layout, variances, stars)
