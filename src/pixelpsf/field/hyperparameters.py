"""The prior variances of the weights of the PSF basis images (features), by maximum evidence.

Weights form a group with one variance if they have the same `Effect` (way of varying), `Family`
(kind of image) and band (range of image indices in that family). Each star also has a factor on the
variance of its own PSF deviation, which down-weights blends. The fit is the maximum a posteriori
under log-normal hyperpriors that correlate similar groups.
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

# Most probable prior RMS of a basis image's weight, by `Effect` and `Family`. EXPOSURE is well
# above PER_STAR, so that the focus of an exposure with one star is not attributed to that star.
_TYPICAL_RMS = torch.tensor(
    [  # BASE, GRID, FINE, MEDIUM, COARSE, RINGS, COLOUR
        [0.8, 0.3, 0.01, 0.015, 0.02, 1.0, 1.0],  # SHARED
        [0.12, 0.2, 0.003, 0.003, 0.003, 0.1, 0.2],  # PATTERN
        TYPICAL_VARIATION,  # LARGE_SCALE
        [0.08, 0.1, 0.003, 0.004, 0.005, 0.15, 0.15],  # MEDIUM_SCALE
        [0.04, 0.05, 0.002, 0.002, 0.003, 0.1, 0.1],  # SMALL_SCALE
        [0.05, 0.05, 0.003, 0.003, 0.003, 0.1, 0.2],  # PER_STAR
        [0.4, 0.1, 0.005, 0.01, 0.015, 0.3, 0.5],  # EXPOSURE
        [0.05, 0.05, 0.002, 0.002, 0.003, 0.05, 0.1],  # DRIFT
        [0.08, 0.03, 0.003, 0.004, 0.005, 0.15, 1.5],  # COLOUR
    ]
).double()
# First index of each band: a run of basis images in one `Family` that share a prior variance.
_BAND_STARTS = torch.tensor([0, 4, 16, 64])
# Hyperprior sigmas of the terms in a log variance: one common to all groups (a poor PSF prior is
# poor in every group), one per effect, per family and per band, and one common to varying effects.
_COMMON_SIGMA, _EFFECT_SIGMA, _FAMILY_SIGMA, _BAND_SIGMA, _VARYING_SIGMA = 1.0, 0.7, 1.0, 0.6, 0.8
# Hyperprior sigma of the log of the factor on the variance of one star's own PSF deviation.
_STAR_SIGMA = 1.1
# Budget of unknowns for the PSF's variation, which bounds the cost: baseline, per star and maximum.
_MIN_UNKNOWNS, _UNKNOWNS_PER_STAR, _MAX_UNKNOWNS = 600, 20, 3000
# An unknown is fitted only if its data precision exceeds this fraction of its prior precision.
_MIN_PRECISION_RATIO = 0.02
# Maximum number of Newton steps, and maximum change of a log variance in one step.
_MAX_STEPS, _MAX_STEP_LENGTH = 6, 2.5
# The fit stops when a step's predicted rise in log posterior is below a constant plus a term per
# star, which allows for the noise in each star's fitted variance factor.
_TOLERANCE, _TOLERANCE_PER_STAR = 1.0, 0.1
# Factor on a step that has the sign of the previous step, as degenerate variances converge slowly.
_OVER_RELAXATION = 2.0
# Number n of simulated data sets for the evidence gradient. They raise its variance by 1 / n.
_N_SIMULATIONS = 16
# A star is an outlier if the RMS of its own PSF deviation exceeds this multiple of the median.
_OUTLIER_RATIO = 3.0


def typical_variances(features: Features) -> Tensor:
    """Return the basis-image weights' variances (effects, features) at the hyperprior's mode."""
    return _hyperprior()[0][_groups(features)].exp()


def _groups(features: Features) -> Tensor:
    """Return the index of the variance that each basis-image weight uses: (effects, features)."""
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
    """Divide a budget of unknowns among the non-constant `Effect` terms, best constrained first.

    `precision_ratios` (effects, features) is data precision over prior precision. `n_functions`
    (effects,) is the number of unknowns per basis image. Both exclude `Effect.SHARED`.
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
    """The layout of the field's unknowns, and their prior variances.

    `basis` holds each `Effect`'s basis functions at any one star, SHARED first. `log_variances`
    (groups,) and `log_factors` (stars,), which scale PER_STAR, start at the hyperprior's mode.
    """

    def __init__(
        self, features: Features, basis: dict[Effect, Tensor], stars: Sequence[CompressedStar]
    ) -> None:
        self.groups = _groups(features)
        self.log_variances, self.log_factors = _hyperprior()[0], torch.zeros(len(stars)).double()
        # The data precision on each basis image's weight, with all other weights held fixed.
        precisions = (star.design.square().sum(0) for star in stars)
        self.precisions = sum(precisions, torch.zeros(len(features.rank))).double()
        varying = list(basis)[1:]
        ratios = self.precisions * typical_variances(features)[torch.tensor(varying)]
        n_functions = torch.tensor([len(basis[effect]) for effect in varying])
        self.layout = _choose_layout(ratios, n_functions, len(stars))
        pairs = zip(basis, self.layout.shapes, strict=True)
        by_effect = [self.groups[effect, :k].repeat(n) for effect, (n, k) in pairs]
        self.groups_of_w = torch.cat(by_effect)

    def variances(self, effect: Effect) -> Tensor:
        """Return each basis image's weight variance in one `effect`, without per-star scaling."""
        return self.log_variances[self.groups[effect]].exp().float()

    def fit(self, stars: Sequence[CompressedStar]) -> list[int]:
        """Fit the variances and per-star factors by Newton's method; return outlier indices."""
        if not stars:
            return []
        # Reuse the random numbers so that the steps converge. Random ±1 scatter less than normals.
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
        # Reject at most a third of the stars as outliers, and drop their `log_factors`.
        rank = self.log_factors.argsort(descending=True).argsort()
        ratios = ((self.log_factors - self.log_factors.median()) / 2).exp()
        outlier = (ratios > _OUTLIER_RATIO) & (rank < len(stars) // 3)
        self.log_factors = self.log_factors[~outlier]
        return outlier.nonzero()[:, 0].tolist()

    def solve(
        self, stars: Sequence[CompressedStar], features: Tensor | None = None
    ) -> GaussianPosterior:
        """Return the posterior of the unknowns under the current variances.

        `stars` must match `log_factors`. `features` holds the indices of the basis images to use
        (by default all), and must begin with every image that an effect other than SHARED uses.
        """
        features = torch.arange(len(self.precisions)) if features is None else features

        def marginalise(pair: tuple[CompressedStar, Tensor]) -> CompressedStar:
            star, variances = pair
            design = star.design.index_select(1, features)
            return replace(star, design=design).marginalise_per_star(variances)

        stars = list(thread_map(marginalise, zip(stars, self._per_star(features), strict=True)))
        layout = Layout([(1, len(features)), *self.layout.shapes[1:]])
        variances = self.log_variances[self.groups_of_w[self._unknowns(features)]].exp().float()
        return GaussianPosterior(layout, variances, stars)

    def draw_factors(self, n: int, rng: np.random.Generator) -> Tensor:
        """Draw per-star variance factors (n,) for new stars, by resampling the fitted factors."""
        log_factors = rng.choice(self.log_factors.numpy() if len(self.log_factors) else [0.0], n)
        return torch.from_numpy(log_factors).float().exp()

    def _per_star(self, features: Tensor) -> Tensor:
        """Return the prior variances (stars, features) of each star's own PSF deviation."""
        return self.log_factors.exp().float()[:, None] * self.variances(Effect.PER_STAR)[features]

    def _unknowns(self, features: Tensor) -> Tensor:
        """Index the unknowns that remain if `Effect.SHARED` uses only these basis images."""
        return torch.cat([features, torch.arange(len(self.precisions), self.layout.size)])

    def _powers(
        self, stars: Sequence[CompressedStar], signs: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Sum `GaussianPosterior.powers` by variance group: (2, groups) and (2, stars, groups)."""
        # Skip basis images that the stars do not constrain, since they inform no variance.
        variances = self.variances(Effect.SHARED) + self.variances(Effect.PER_STAR)
        measured = self.precisions * variances > _MIN_PRECISION_RATIO
        measured[: max(self.layout.n_varying, 1)] = True
        features = measured.nonzero()[:, 0]
        unknowns, posterior = self._unknowns(features), self.solve(stars, features)
        per_star = self._per_star(features)
        of_w, of_stars = posterior.powers(per_star, signs[0][:, unknowns], signs[1:])
        zeros = torch.zeros(2, len(stars), len(self.log_variances)).double()
        return (
            zeros[:, 0].index_add(1, self.groups_of_w[unknowns], of_w.double()),
            zeros.index_add(2, self.groups[Effect.PER_STAR, features], of_stars.double()),
        )

    def _newton_step(self, of_w: Tensor, of_stars: Tensor) -> tuple[Tensor, float]:
        """Return a Newton step in `log_variances` and `log_factors`, and its log-posterior rise."""
        n_stars, n_groups = of_stars.shape[1:]
        (slope, curvature), (slopes, curvatures) = _derivatives(of_w), _derivatives(of_stars)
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
    """Return the slope and curvature of the log evidence with respect to the log variances.

    `powers` (2, ...) holds the observed and expected posterior mean² / prior variance. The
    curvature is half their logarithmic mean, so without a hyperprior one step multiplies a variance
    by their ratio.
    """
    observed, expected = powers.clamp(min=1e-9)
    log_ratio = (observed / expected).log()
    log_mean = torch.where(log_ratio.abs() < 1e-6, observed, (observed - expected) / log_ratio)
    return (observed - expected) / 2, log_mean / 2
