"""How large each kind of departure is, as the stars themselves show.

A variance belongs to a group: an effect, a family of features, and a band of their ranks. Each star
also has a factor on its own departure, so that a blend weighs little. All of these have log-normal
priors, in which like groups are correlated, and take their most probable values.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from pixelpsf.field.features import CHANGES, Family, Features
from pixelpsf.field.hierarchy import Layout, Solution, StarData
from pixelpsf.field.spatial import Effect
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.numerics.threads import thread_map

# Typical RMS of the weights, by effect and family. An exposure's are well above a star's own, or
# the focus of one that has a single star would pass for that star's.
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
# effect, of a family in it, and of a band in that; of what the effects that vary have in common;
# and of a star's factor.
_COMMON_WIDTH, _EFFECT_WIDTH, _FAMILY_WIDTH, _BAND_WIDTH = 1.0, 0.7, 1.0, 0.6
_VARYING_WIDTH, _STAR_WIDTH = 0.8, 1.1
# The unknowns that the effects which vary may have: to begin with, for each star, and at most.
_BUDGET, _BUDGET_PER_STAR, _MOST_UNKNOWNS = 600, 20, 3000
# An unknown is worth having if the stars can tell this fraction of its variance.
_WORTH = 0.02
# Newton steps are cut to this length. They end when one would gain less than this in the evidence,
# and this for each star, whose factor noise alone moves by more.
_MOST_STEPS, _STRIDE, _SETTLED, _SETTLED_PER_STAR = 6, 2.5, 1.0, 0.1
# Where groups compete for the same power, steps fall short. One that follows the last is stretched.
_STRETCH = 2.0
# Sets of simulated data. Their scatter adds to that of the real set, in inverse proportion.
_SIMULATIONS = 16
# A source is no star if its own departure is this many times the usual one.
_OUTLIER_SIZE = 3.0


@dataclass(frozen=True, eq=False)
class VarianceGroups:
    """`of_features` (features,) is the group of each within an effect."""

    of_features: Tensor

    @classmethod
    def of(cls, features: Features) -> "VarianceGroups":
        bands = torch.bucketize(features.rank, _BANDS, right=True)
        return cls(features.family * (len(_BANDS) + 1) + bands)

    def at(self, effect: Effect) -> Tensor:
        return effect * len(Family) * (len(_BANDS) + 1) + self.of_features

    def typical(self, effect: Effect) -> Tensor:
        """Each feature's typical variance."""
        return _typical_logs()[self.at(effect)].exp()


def _typical_logs() -> Tensor:
    return 2 * _TYPICAL.log().flatten().repeat_interleave(len(_BANDS) + 1)


@cache
def _prior_precision() -> Tensor:
    sizes = len(Effect), len(Family), len(_BANDS) + 1
    effect, family, band = torch.cartesian_prod(*map(torch.arange, sizes)).T
    same_effect, same_family = effect[:, None] == effect, family[:, None] == family
    varying = (effect[:, None] != Effect.SHARED) & (effect != Effect.SHARED)
    near = 0.5 ** (band[:, None] - band).abs().double()
    within = _EFFECT_WIDTH**2 + same_family * (_FAMILY_WIDTH**2 + _BAND_WIDTH**2 * near)
    across = _VARYING_WIDTH**2 * (1 + same_family * (1 + near)) / 2
    return torch.linalg.inv(_COMMON_WIDTH**2 + same_effect * within + varying * across)


def _shown(stars: Sequence[StarData], n_features: int) -> Tensor:
    """The stars' precision on each feature's weight, were it the only one."""
    return sum((star.rows.square().sum(0) for star in stars), torch.zeros(n_features)).double()


def choose_layout(
    groups: VarianceGroups, functions: dict[Effect, Tensor], stars: Sequence[StarData]
) -> Layout:
    """The unknowns that matter most."""
    n_features = len(groups.of_features)
    shown = _shown(stars, n_features)
    counts = torch.tensor([len(values) for values in functions.values()])[1:]
    worth = (
        torch.stack([shown * groups.typical(effect) for effect in functions][1:]) / counts[:, None]
    )
    worth = worth.sort(descending=True).values
    ranked = worth.flatten().argsort(descending=True, stable=True)
    budget = min(_BUDGET + _BUDGET_PER_STAR * len(stars), _MOST_UNKNOWNS)
    affordable = counts.repeat_interleave(n_features)[ranked].cumsum(0) <= budget
    taken = ranked[affordable & (worth.flatten()[ranked] > _WORTH)]
    kept = torch.bincount(taken // n_features, minlength=len(counts))
    return Layout(((1, n_features), *zip(counts.tolist(), kept.tolist(), strict=True)))


class Hyperparameters:
    """The log variances of the groups, and the log factors of the stars."""

    def __init__(
        self, groups: VarianceGroups, effects: Sequence[Effect], layout: Layout, n_stars: int
    ) -> None:
        self.layout, self.own_groups = layout, groups.at(Effect.OWN)
        self.exposure_groups = groups.at(Effect.EXPOSURE), groups.at(Effect.DRIFT)
        pairs = zip(effects, layout.shapes, strict=True)
        self.groups = torch.cat([groups.at(effect)[:k].repeat(n) for effect, (n, k) in pairs])
        self.logs, self.factors = _typical_logs(), torch.zeros(n_stars).double()
        self._last_step = torch.zeros(())

    @property
    def own(self) -> Tensor:
        """The variances (features,) of a typical star's own departure."""
        return self.logs[self.own_groups].exp().float()

    @property
    def between(self) -> Tensor:
        """The variances (features,) by which an exposure departs from what all of them share."""
        return self.logs[torch.stack(self.exposure_groups)].exp().sum(0).float()

    def solve(self, stars: Sequence[StarData]) -> Solution:
        whitened = self._whitened(stars, torch.arange(len(self.own_groups)))
        return Solution(self.layout, self.logs[self.groups].exp().float(), whitened)

    def _whitened(self, stars: Sequence[StarData], features: Tensor) -> list[StarData]:
        pairs = zip(stars, self.factors.exp().float()[:, None] * self.own[features], strict=True)
        return list(thread_map(lambda pair: pair[0].only(features).whitened(pair[1]), pairs))

    def fit(self, stars: Sequence[StarData]) -> list[int]:
        """Fit the variances. Returns the outliers, at most a third, and forgets their factors."""
        if not stars:
            return []
        shown = _shown(stars, len(self.own_groups))
        # Every step takes the same numbers, so that the steps settle. Signs scatter least.
        counts = enumerate([self.layout.size, *(len(star.rows) for star in stars)])
        signs = [RandomGenerator("scales", index)(n, _SIMULATIONS).sign().T for index, n in counts]
        for _ in range(_MOST_STEPS):
            # The features that no star can tell say nothing of any variance.
            telling = shown * (self.logs[self.groups[: len(shown)]].exp() + self.own) > _WORTH
            telling[: max(self.layout.varying, 1)] = True
            gain = self._step(*self._powers(stars, telling.nonzero()[:, 0], signs))
            if gain < _SETTLED + _SETTLED_PER_STAR * len(stars):
                break
        rank = self.factors.argsort(descending=True).argsort()
        sizes = ((self.factors - self.factors.median()) / 2).exp()
        outlier = (sizes > _OUTLIER_SIZE) & (rank < len(stars) // 3)
        self.factors = self.factors[~outlier]
        return outlier.nonzero()[:, 0].tolist()

    def draw_factors(self, n: int, rng: np.random.Generator) -> Tensor:
        """What multiplies `own` for `n` new stars: each has the factor of one that was seen."""
        factors = rng.choice(self.factors.numpy() if len(self.factors) else [0.0], n)
        return torch.from_numpy(factors).float().exp()

    def _powers(
        self, stars: Sequence[StarData], features: Tensor, signs: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Each group's (2, groups) and each star's own (2, stars, groups), from some features."""
        layout = Layout(((1, len(features)), *self.layout.shapes[1:]))
        unknowns = torch.cat([features, torch.arange(len(self.own_groups), self.layout.size)])
        groups, variances = self.groups[unknowns], self.factors.exp().float()[:, None] * self.own
        solution = Solution(
            layout, self.logs[groups].exp().float(), self._whitened(stars, features)
        )
        shared, own = solution.powers(variances[:, features], signs[0][:, unknowns], signs[1:])
        zeros = torch.zeros(2, len(stars), len(self.logs)).double()
        return (
            zeros[:, 0].index_add(1, groups, shared.double()),
            zeros.index_add(2, self.own_groups[features], own.double()),
        )

    def _step(self, shared: Tensor, own: Tensor) -> float:
        """Move every variance towards the power that it shows; return the gain that is expected."""
        n_groups, n_stars = len(self.logs), len(self.factors)
        (slope, curvature), (slopes, curvatures) = _newton_terms(shared), _newton_terms(own)
        prior = torch.block_diag(_prior_precision(), torch.eye(n_stars) / _STAR_WIDTH**2)
        hessian = torch.cat([curvature + curvatures.sum(0), curvatures.sum(1)]).diag() + prior
        hessian[n_groups:, :n_groups] += curvatures
        hessian[:n_groups, n_groups:] += curvatures.T
        gradient = torch.cat([slope + slopes.sum(0), slopes.sum(1)])
        gradient -= prior @ torch.cat([self.logs - _typical_logs(), self.factors])
        step = torch.linalg.solve(hessian, gradient)
        onward, self._last_step = step * self._last_step > 0, step
        move = torch.where(onward, _STRETCH * step, step).clamp(-_STRIDE, _STRIDE)
        self.logs, self.factors = self.logs + move[:n_groups], self.factors + move[n_groups:]
        return float(step @ gradient) / 2


def _newton_terms(powers: Tensor) -> tuple[Tensor, Tensor]:
    """The evidence's slope, and the curvature with which a step equates the two powers at once."""
    shown, expected = powers.clamp(min=1e-9)
    ratio = (shown / expected).log()
    mean = torch.where(ratio.abs() < 1e-6, shown, (shown - expected) / ratio)
    return (shown - expected) / 2, mean / 2
