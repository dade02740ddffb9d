"""How large each kind of departure is, as the stars themselves show.

A variance belongs to a cell: a level, a family of features, and a band of their ranks. Each star
also has a factor on its own departure, so that a blend weighs little. All of these have log-normal
priors, in which like cells are correlated, and take their most probable values.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from pixelpsf.field.features import CHANGES, Family, Features
from pixelpsf.field.hierarchy import Layout, Solution, StarData
from pixelpsf.field.spatial import Level
from pixelpsf.inference.noise import Noise
from pixelpsf.machine import side_by_side

# Typical RMS of the weights, by level and family. An exposure's are well above a star's own, or the
# focus of one that has a single star would pass for that star's.
_TYPICAL = torch.tensor(
    [  # BASE, GRID, FINE, MEDIUM, COARSE, RINGS, OPTICS
        [0.8, 0.3, 0.01, 0.015, 0.02, 1.0, 1.0],  # SHARED
        [0.12, 0.2, 0.003, 0.003, 0.003, 0.1, 0.2],  # PATTERN
        CHANGES,  # BROAD
        [0.08, 0.1, 0.003, 0.004, 0.005, 0.15, 0.15],  # MIDDLING
        [0.04, 0.05, 0.002, 0.002, 0.003, 0.1, 0.1],  # NARROW
        [0.05, 0.05, 0.003, 0.003, 0.003, 0.1, 0.2],  # OWN
        [0.4, 0.1, 0.005, 0.01, 0.015, 0.3, 0.5],  # EXPOSURE
        [0.05, 0.05, 0.002, 0.002, 0.003, 0.05, 0.1],  # DRIFT
        [0.08, 0.03, 0.003, 0.004, 0.005, 0.15, 1.5],  # COLOUR
    ]
).double()
# The first rank of each band but the first.
_BANDS = torch.tensor([4, 16, 64])
# Prior widths of the log variances: of all, since a prior that is far off is so in every way; of a
# level, of a family in it, and of a band in that; of what the levels that vary have in common; and
# of a star's factor.
_COMMON_WIDTH, _LEVEL_WIDTH, _FAMILY_WIDTH, _BAND_WIDTH = 1.0, 0.7, 1.0, 0.6
_VARYING_WIDTH, _STAR_WIDTH = 0.8, 1.1
# The unknowns that the levels which vary may have: to begin with, for each star, and at most.
_BUDGET, _BUDGET_A_STAR, _MOST_UNKNOWNS = 600, 20, 3000
# An unknown is worth having if the stars can tell this share of its variance.
_WORTH = 0.02
# Newton steps are cut to this length. They end when one would gain less than this in the evidence,
# and this for each star, whose factor noise alone moves by more.
_MOST_STEPS, _STRIDE, _SETTLED, _SETTLED_A_STAR = 6, 2.5, 1.0, 0.1
# Where cells compete for the same power, steps fall short. One that follows the last is stretched.
_STRETCH = 2.0
# Sets of simulated data. Their scatter adds to that of the real set, in inverse proportion.
_SIMULATIONS = 16
# A source is no star if its own departure is this many times the usual one.
_STRAY_SIZE = 3.0


@dataclass(frozen=True, eq=False)
class Cells:
    """`of_features` (features,) is the cell of each within a level."""

    of_features: Tensor

    @classmethod
    def of(cls, features: Features) -> "Cells":
        bands = torch.bucketize(features.rank, _BANDS, right=True)
        return cls(features.family * (len(_BANDS) + 1) + bands)

    def at(self, level: Level) -> Tensor:
        return level * len(Family) * (len(_BANDS) + 1) + self.of_features

    def typical(self, level: Level) -> Tensor:
        """Each feature's typical variance."""
        return _typical_logs()[self.at(level)].exp()


def _typical_logs() -> Tensor:
    return 2 * _TYPICAL.log().flatten().repeat_interleave(len(_BANDS) + 1)


@cache
def _prior_precision() -> Tensor:
    sizes = len(Level), len(Family), len(_BANDS) + 1
    level, family, band = torch.cartesian_prod(*map(torch.arange, sizes)).T
    same_level, same_family = level[:, None] == level, family[:, None] == family
    varying = (level[:, None] != Level.SHARED) & (level != Level.SHARED)
    near = 0.5 ** (band[:, None] - band).abs().double()
    within = _LEVEL_WIDTH**2 + same_family * (_FAMILY_WIDTH**2 + _BAND_WIDTH**2 * near)
    across = _VARYING_WIDTH**2 * (1 + same_family * (1 + near)) / 2
    return torch.linalg.inv(_COMMON_WIDTH**2 + same_level * within + varying * across)


def _shown(stars: Sequence[StarData], n_features: int) -> Tensor:
    """The stars' precision on each feature's weight, were it the only one."""
    return sum((star.rows.square().sum(0) for star in stars), torch.zeros(n_features)).double()


def choose_layout(
    cells: Cells, functions: dict[Level, Tensor], stars: Sequence[StarData]
) -> Layout:
    """The unknowns that matter most."""
    n_features = len(cells.of_features)
    shown = _shown(stars, n_features)
    counts = torch.tensor([len(values) for values in functions.values()])[1:]
    worth = torch.stack([shown * cells.typical(level) for level in functions][1:]) / counts[:, None]
    worth = worth.sort(descending=True).values
    ranked = worth.flatten().argsort(descending=True, stable=True)
    budget = min(_BUDGET + _BUDGET_A_STAR * len(stars), _MOST_UNKNOWNS)
    affordable = counts.repeat_interleave(n_features)[ranked].cumsum(0) <= budget
    taken = ranked[affordable & (worth.flatten()[ranked] > _WORTH)]
    kept = torch.bincount(taken // n_features, minlength=len(counts))
    return Layout(((1, n_features), *zip(counts.tolist(), kept.tolist(), strict=True)))


class Scales:
    """The log variances of the cells, and the log factors of the stars."""

    def __init__(self, cells: Cells, levels: Sequence[Level], layout: Layout, n_stars: int) -> None:
        self.layout, self.own_cells = layout, cells.at(Level.OWN)
        self.exposure_cells = cells.at(Level.EXPOSURE), cells.at(Level.DRIFT)
        pairs = zip(levels, layout.shapes, strict=True)
        self.cells = torch.cat([cells.at(level)[:k].repeat(n) for level, (n, k) in pairs])
        self.logs, self.factors = _typical_logs(), torch.zeros(n_stars).double()
        self._last_step = torch.zeros(())

    @property
    def own(self) -> Tensor:
        """The variances (features,) of a typical star's own departure."""
        return self.logs[self.own_cells].exp().float()

    @property
    def between(self) -> Tensor:
        """The variances (features,) by which an exposure departs from what all of them share."""
        return self.logs[torch.stack(self.exposure_cells)].exp().sum(0).float()

    def solve(self, stars: Sequence[StarData]) -> Solution:
        whitened = self._whitened(stars, torch.arange(len(self.own_cells)))
        return Solution(self.layout, self.logs[self.cells].exp().float(), whitened)

    def _whitened(self, stars: Sequence[StarData], features: Tensor) -> list[StarData]:
        pairs = zip(stars, self.factors.exp().float()[:, None] * self.own[features], strict=True)
        return list(side_by_side(lambda pair: pair[0].only(features).whitened(pair[1]), pairs))

    def fit(self, stars: Sequence[StarData]) -> list[int]:
        """Fit the variances. Returns the strays, at most a third, and forgets their factors."""
        if not stars:
            return []
        shown = _shown(stars, len(self.own_cells))
        # Every step takes the same numbers, so that the steps settle. Signs scatter least.
        counts = enumerate([self.layout.size, *(len(star.rows) for star in stars)])
        signs = [Noise("scales", index)(n, _SIMULATIONS).sign().T for index, n in counts]
        for _ in range(_MOST_STEPS):
            # The features that no star can tell say nothing of any variance.
            telling = shown * (self.logs[self.cells[: len(shown)]].exp() + self.own) > _WORTH
            telling[: max(self.layout.varying, 1)] = True
            gain = self._step(*self._powers(stars, telling.nonzero()[:, 0], signs))
            if gain < _SETTLED + _SETTLED_A_STAR * len(stars):
                break
        rank = self.factors.argsort(descending=True).argsort()
        sizes = ((self.factors - self.factors.median()) / 2).exp()
        stray = (sizes > _STRAY_SIZE) & (rank < len(stars) // 3)
        self.factors = self.factors[~stray]
        return stray.nonzero()[:, 0].tolist()

    def draw_factors(self, n: int, rng: np.random.Generator) -> Tensor:
        """What multiplies `own` for `n` new stars: each has the factor of one that was seen."""
        factors = rng.choice(self.factors.numpy() if len(self.factors) else [0.0], n)
        return torch.from_numpy(factors).float().exp()

    def _powers(
        self, stars: Sequence[StarData], features: Tensor, signs: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Each cell's (2, cells) and each star's own (2, stars, cells), from some features."""
        layout = Layout(((1, len(features)), *self.layout.shapes[1:]))
        unknowns = torch.cat([features, torch.arange(len(self.own_cells), self.layout.size)])
        cells, variances = self.cells[unknowns], self.factors.exp().float()[:, None] * self.own
        solution = Solution(layout, self.logs[cells].exp().float(), self._whitened(stars, features))
        shared, own = solution.powers(variances[:, features], signs[0][:, unknowns], signs[1:])
        zeros = torch.zeros(2, len(stars), len(self.logs)).double()
        return (
            zeros[:, 0].index_add(1, cells, shared.double()),
            zeros.index_add(2, self.own_cells[features], own.double()),
        )

    def _step(self, shared: Tensor, own: Tensor) -> float:
        """Move every variance towards the power that it shows; return the gain that is expected."""
        n_cells, n_stars = len(self.logs), len(self.factors)
        (slope, curvature), (slopes, curvatures) = _newton_terms(shared), _newton_terms(own)
        prior = torch.block_diag(_prior_precision(), torch.eye(n_stars) / _STAR_WIDTH**2)
        hessian = torch.cat([curvature + curvatures.sum(0), curvatures.sum(1)]).diag() + prior
        hessian[n_cells:, :n_cells] += curvatures
        hessian[:n_cells, n_cells:] += curvatures.T
        gradient = torch.cat([slope + slopes.sum(0), slopes.sum(1)])
        gradient -= prior @ torch.cat([self.logs - _typical_logs(), self.factors])
        step = torch.linalg.solve(hessian, gradient)
        onward, self._last_step = step * self._last_step > 0, step
        move = torch.where(onward, _STRETCH * step, step).clamp(-_STRIDE, _STRIDE)
        self.logs, self.factors = self.logs + move[:n_cells], self.factors + move[n_cells:]
        return float(step @ gradient) / 2


def _newton_terms(powers: Tensor) -> tuple[Tensor, Tensor]:
    """The evidence's slope, and the curvature with which a step equates the two powers at once."""
    shown, expected = powers.clamp(min=1e-9)
    ratio = (shown / expected).log()
    mean = torch.where(ratio.abs() < 1e-6, shown, (shown - expected) / ratio)
    return (shown - expected) / 2, mean / 2
