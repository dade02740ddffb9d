"""The prior variances of the field's weights, fitted by maximising the evidence.

A variance belongs to a group: an effect, a family of features, and a band of their ranks. Each star
also has a factor on the variance of its own departure, so that a blend weighs little. All of these
have log-normal priors, in which like groups are correlated, and take their most probable values.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from pixelpsf.field.features import TYPICAL_VARIATION, Family, Features
from pixelpsf.field.hierarchy import CompressedStar, GaussianPosterior, Layout
from pixelpsf.field.spatial import Effect
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.numerics.threads import thread_map

# The weights' RMS at the hyperprior's mode, by effect and family. An exposure's are well above a
# star's own, or the focus of an exposure with a single star would pass for that star's.
_TYPICAL_RMS = torch.tensor(
    [  # BASE, GRID, FINE, MEDIUM, COARSE, RINGS, COLOUR
        [0.8, 0.3, 0.01, 0.015, 0.02, 1.0, 1.0],  # SHARED
        [0.12, 0.2, 0.003, 0.003, 0.003, 0.1, 0.2],  # PATTERN
        TYPICAL_VARIATION,  # BROAD
        [0.08, 0.1, 0.003, 0.004, 0.005, 0.15, 0.15],  # MEDIUM_SCALE
        [0.04, 0.05, 0.002, 0.002, 0.003, 0.1, 0.1],  # NARROW
        [0.05, 0.05, 0.003, 0.003, 0.003, 0.1, 0.2],  # OWN
        [0.4, 0.1, 0.005, 0.01, 0.015, 0.3, 0.5],  # EXPOSURE
        [0.05, 0.05, 0.002, 0.002, 0.003, 0.05, 0.1],  # DRIFT
        [0.08, 0.03, 0.003, 0.004, 0.005, 0.15, 1.5],  # COLOUR
    ]
).double()
# The ranks within a family at which its bands begin.
_BAND_STARTS = torch.tensor([0, 4, 16, 64])
# Sigmas of the parts of a log variance: common to all, since a prior that is far off is so in every
# way; of an effect, of a family in it, and of a band in that; and common to the effects that vary.
_COMMON_SIGMA, _EFFECT_SIGMA, _FAMILY_SIGMA, _BAND_SIGMA, _VARYING_SIGMA = 1.0, 0.7, 1.0, 0.6, 0.8
# The sigma of a star's log factor.
_STAR_SIGMA = 1.1
# A bound on cost: the unknowns of the effects that vary, to begin with, for each star, and at most.
_MIN_UNKNOWNS, _UNKNOWNS_PER_STAR, _MAX_UNKNOWNS = 600, 20, 3000
# An unknown is worth having if the stars' precision on it is this fraction of its prior's.
_MIN_PRECISION_RATIO = 0.02
# Newton's method: the most steps, and the longest in a log variance.
_MAX_STEPS, _MAX_STEP_LENGTH = 6, 2.5
# It ends when a step promises less log evidence than this, plus this for each star's noisy factor.
_TOLERANCE, _TOLERANCE_PER_STAR = 1.0, 0.1
# Where groups compete for the same power, steps fall short. One that follows the last is stretched.
_OVER_RELAXATION = 2.0
# Simulated data sets. Their scatter adds to that of the real set, in inverse proportion.
_N_SIMULATIONS = 16
# A source is no star if the RMS of its own departure is this many times the median star's.
_OUTLIER_RATIO = 3.0


def typical_variances(features: Features) -> Tensor:
    """Return the weights' variances (effects, features) at the hyperprior's mode."""
    return _hyperprior()[0][_groups(features)].exp()


def _groups(features: Features) -> Tensor:
    """Return the index (effects, features) of the group of each effect's weight of each feature."""
    bands = torch.bucketize(features.rank, _BAND_STARTS, right=True) - 1
    effects = torch.arange(len(Effect))[:, None]
    return (effects * len(Family) + features.family) * len(_BAND_STARTS) + bands


@cache
def _hyperprior() -> tuple[Tensor, Tensor]:
    """Return the mean (groups,) and precision (groups, groups) of the log variances' prior."""
    sizes = len(Effect), len(Family), len(_BAND_STARTS)
    effect, family, band = torch.cartesian_prod(*map(torch.arange, sizes)).T
    same_effect, same_family = effect[:, None] == effect, family[:, None] == family
    both_vary = (effect[:, None] != Effect.SHARED) & (effect != Effect.SHARED)
    of_bands = 0.5 ** (band[:, None] - band).abs().double()
    within = _EFFECT_SIGMA**2 + same_family * (_FAMILY_SIGMA**2 + _BAND_SIGMA**2 * of_bands)
    across = _VARYING_SIGMA**2 * (1 + same_family * (1 + of_bands)) / 2
    covariance = _COMMON_SIGMA**2 + same_effect * within + both_vary * across
    return 2 * _TYPICAL_RMS.log()[effect, family], torch.linalg.inv(covariance)


def _choose_layout(precision_ratios: Tensor, n_functions: Tensor, n_stars: int) -> Layout:
    """Share a budget of unknowns among the effects that vary, best measured first.

    `precision_ratios` (effects, features) are the stars' precisions over the prior's, and
    `n_functions` (effects,) is what one more feature costs. Neither has the shared effect.
    """
    n_features = precision_ratios.shape[1]
    ratios = (precision_ratios / n_functions[:, None]).sort(descending=True).values.flatten()
    order = ratios.argsort(descending=True, stable=True)
    budget = min(_MIN_UNKNOWNS + _UNKNOWNS_PER_STAR * n_stars, _MAX_UNKNOWNS)
    affordable = n_functions.repeat_interleave(n_features)[order].cumsum(0) <= budget
    taken = order[affordable & (ratios[order] > _MIN_PRECISION_RATIO)]
    counts = torch.bincount(taken // n_features, minlength=len(n_functions))
    return Layout([(1, n_features), *zip(n_functions.tolist(), counts.tolist(), strict=True)])


class Hyperparameters:
    """The field's unknowns and their prior variances, which start at the hyperprior's mode.

    Parameters
    ----------
    features : Features
        Those that the stars' designs are in.
    basis : dict
        The field's effects, shared first, with their functions at any one site.
    stars : list of CompressedStar
        They decide which unknowns the effects that vary get.

    Attributes
    ----------
    log_variances : Tensor
        (groups,).
    log_factors : Tensor
        (stars,), of the variance of each star's own departure.
    """

    def __init__(
        self, features: Features, basis: dict[Effect, Tensor], stars: Sequence[CompressedStar]
    ) -> None:
        self.groups = _groups(features)
        self.log_variances, self.log_factors = _hyperprior()[0], torch.zeros(len(stars)).double()
        # The stars' precision on each feature's weight, were it the only one.
        precisions = (star.design.square().sum(0) for star in stars)
        self.precisions = sum(precisions, torch.zeros(len(features.rank))).double()
        varying = list(basis)[1:]
        ratios = self.precisions * typical_variances(features)[torch.tensor(varying)]
        n_functions = torch.tensor([len(basis[effect]) for effect in varying])
        self.layout = _choose_layout(ratios, n_functions, len(stars))
        pairs = zip(basis, self.layout.shapes, strict=True)
        self.groups_of_w = torch.cat(
            [self.groups[effect, :k].repeat(n) for effect, (n, k) in pairs]
        )

    def variances(self, effect: Effect) -> Tensor:
        """Return the variances (features,) of one effect's weights; for `OWN`, at a factor of 1."""
        return self.log_variances[self.groups[effect]].exp().float()

    def fit(self, stars: Sequence[CompressedStar]) -> list[int]:
        """Fit the variances and factors by Newton's method, and find the outliers.

        Parameters
        ----------
        stars : list of CompressedStar
            Those that this was made with.

        Returns
        -------
        list of int
            The indices of at most a third of the stars. Their factors are dropped.
        """
        if not stars:
            return []
        # Every step takes the same numbers, so that the steps settle. Signs scatter least.
        sizes = enumerate([self.layout.size, *(len(star.data) for star in stars)])
        signs = [RandomGenerator("scales", i)(size, _N_SIMULATIONS).sign().T for i, size in sizes]
        last_step = torch.zeros(())
        for _ in range(_MAX_STEPS):
            step, gain = self._newton_step(*self._powers(stars, signs))
            move = torch.where(step * last_step > 0, _OVER_RELAXATION * step, step)
            move, last_step = move.clamp(-_MAX_STEP_LENGTH, _MAX_STEP_LENGTH), step
            self.log_variances = self.log_variances + move[: -len(stars)]
            self.log_factors = self.log_factors + move[-len(stars) :]
            if gain < _TOLERANCE + _TOLERANCE_PER_STAR * len(stars):
                break
        rank = self.log_factors.argsort(descending=True).argsort()
        ratios = ((self.log_factors - self.log_factors.median()) / 2).exp()
        outlier = (ratios > _OUTLIER_RATIO) & (rank < len(stars) // 3)
        self.log_factors = self.log_factors[~outlier]
        return outlier.nonzero()[:, 0].tolist()

    def solve(
        self, stars: Sequence[CompressedStar], features: Tensor | None = None
    ) -> GaussianPosterior:
        """Find the posterior of the unknowns under the present variances.

        Parameters
        ----------
        stars : list of CompressedStar
            One for each factor.
        features : Tensor, optional
            The indices of the features to use, which begin with all that vary. By default all.

        Returns
        -------
        GaussianPosterior
            Its stars have their own departures marginalised.
        """
        features = torch.arange(len(self.precisions)) if features is None else features

        def marginalise(pair: tuple[CompressedStar, Tensor]) -> CompressedStar:
            star, own = pair
            return replace(star, design=star.design.index_select(1, features)).marginalise_own(own)

        stars = list(thread_map(marginalise, zip(stars, self._own(features), strict=True)))
        layout = Layout([(1, len(features)), *self.layout.shapes[1:]])
        variances = self.log_variances[self.groups_of_w[self._unknowns(features)]].exp().float()
        return GaussianPosterior(layout, variances, stars)

    def draw_factors(self, n: int, rng: np.random.Generator) -> Tensor:
        """Draw the factors (n,) of new stars, by resampling those of the fitted ones."""
        log_factors = rng.choice(self.log_factors.numpy() if len(self.log_factors) else [0.0], n)
        return torch.from_numpy(log_factors).float().exp()

    def _own(self, features: Tensor) -> Tensor:
        """Return the variances (stars, features) of each star's own departure."""
        return self.log_factors.exp().float()[:, None] * self.variances(Effect.PER_STAR)[features]

    def _unknowns(self, features: Tensor) -> Tensor:
        """Return the indices in `w` that are left if the shared effect has only these features."""
        return torch.cat([features, torch.arange(len(self.precisions), self.layout.size)])

    def _powers(
        self, stars: Sequence[CompressedStar], signs: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Sum `GaussianPosterior.powers` in groups, to (2, groups) and (2, stars, groups)."""
        # The features that no star can measure say nothing of any variance.
        variances = self.variances(Effect.SHARED) + self.variances(Effect.PER_STAR)
        measured = self.precisions * variances > _MIN_PRECISION_RATIO
        measured[: max(self.layout.n_varying, 1)] = True
        features = measured.nonzero()[:, 0]
        unknowns, posterior = self._unknowns(features), self.solve(stars, features)
        of_w, of_own = posterior.powers(self._own(features), signs[0][:, unknowns], signs[1:])
        zeros = torch.zeros(2, len(stars), len(self.log_variances)).double()
        return (
            zeros[:, 0].index_add(1, self.groups_of_w[unknowns], of_w.double()),
            zeros.index_add(2, self.groups[Effect.PER_STAR, features], of_own.double()),
        )

    def _newton_step(self, of_w: Tensor, of_own: Tensor) -> tuple[Tensor, float]:
        """Return a step (groups + stars,) of the logs, and the log posterior that it promises."""
        n_stars, n_groups = of_own.shape[1:]
        (slope, curvature), (slopes, curvatures) = _derivatives(of_w), _derivatives(of_own)
        mode, precision = _hyperprior()
        precision = torch.block_diag(precision, torch.eye(n_stars) / _STAR_SIGMA**2)
        hessian = torch.cat([curvature + curvatures.sum(0), curvatures.sum(1)]).diag() + precision
        hessian[n_groups:, :n_groups] += curvatures
        hessian[:n_groups, n_groups:] += curvatures.T
        gradient = torch.cat([slope + slopes.sum(0), slopes.sum(1)])
        gradient -= precision @ torch.cat([self.log_variances - mode, self.log_factors])
        step = torch.linalg.solve(hessian, gradient)
        return step, float(step @ gradient) / 2


def _derivatives(powers: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log evidence's slope and curvature in log variances, from their powers (2, ...).

    The curvature is half of the powers' logarithmic mean. With it and no hyperprior, one step
    multiplies a variance by its observed power over its expected one.
    """
    observed, expected = powers.clamp(min=1e-9)
    log_ratio = (observed / expected).log()
    log_mean = torch.where(log_ratio.abs() < 1e-6, observed, (observed - expected) / log_ratio)
    return (observed - expected) / 2, log_mean / 2
