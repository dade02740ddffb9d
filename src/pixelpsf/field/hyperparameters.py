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
from scipy.optimize import isotonic_regression
from torch import Tensor

from pixelpsf.field.features import TYPICAL_VARIATION, Family, Features
from pixelpsf.field.hierarchy import GaussianPosterior, Layout, StarBatch
from pixelpsf.field.spatial import Effect
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.numerics.threads import thread_map

# Most probable prior RMS of a basis image's weight, by `Effect` and `Family`. EXPOSURE is well
# above PER_STAR, so that the focus of an exposure with one star is not attributed to that star.
_TYPICAL_RMS = torch.tensor(
    [  # BASE, GRID, FINE, MEDIUM, COARSE, RINGS, COLOUR, SIZE, ELLIPTICITY, BLUR
        [0.8, 0.3, 0.01, 0.015, 0.02, 1.0, 1.0, 0.003, 0.002, 0.003],  # SHARED
        [0.12, 0.2, 0.003, 0.003, 0.003, 0.1, 0.2, 0.001, 0.001, 0.001],  # PATTERN
        [0.08, 0.08, 0.003, 0.004, 0.005, 0.15, 0.15, 0.004, 0.002, 0.001],  # CHIP
        TYPICAL_VARIATION,  # LARGE_SCALE
        [0.08, 0.1, 0.003, 0.004, 0.005, 0.15, 0.15, 0.003, 0.002, 0.001],  # MEDIUM_SCALE
        [0.04, 0.05, 0.002, 0.002, 0.003, 0.1, 0.1, 0.002, 0.002, 0.001],  # SMALL_SCALE
        [0.02, 0.02, 0.001, 0.001, 0.002, 0.05, 0.05, 0.002, 0.002, 0.001],  # FINE_SCALE
        [0.01, 0.01, 0.001, 0.001, 0.001, 0.03, 0.03, 0.002, 0.002, 0.001],  # FINEST_SCALE
        [0.05, 0.05, 0.003, 0.003, 0.003, 0.1, 0.2, 0.004, 0.002, 0.003],  # PER_STAR
        [0.4, 0.1, 0.005, 0.01, 0.015, 0.3, 0.5, 0.003, 0.002, 0.003],  # EXPOSURE
        [0.05, 0.05, 0.002, 0.002, 0.003, 0.05, 0.1, 0.001, 0.001, 0.001],  # DRIFT
        [0.15, 0.05, 0.003, 0.004, 0.005, 0.3, 0.3, 0.01, 0.002, 0.003],  # FAINTNESS
        [0.08, 0.03, 0.003, 0.004, 0.005, 0.15, 1.5, 0.001, 0.001, 0.001],  # COLOUR
    ]
).double()
# First index of each band: a run of basis images in one `Family` that share a prior variance.
_BAND_STARTS = torch.tensor([0, 4, 16, 64])
# Hyperprior sigmas of the terms in a log variance: one common to all groups (a poor PSF prior is
# poor in every group), one per effect, per family and per band, and one common to varying effects.
_COMMON_SIGMA, _EFFECT_SIGMA, _FAMILY_SIGMA, _BAND_SIGMA, _VARYING_SIGMA = 1.0, 0.7, 1.0, 0.6, 0.8
# The sigma per family for SIZE, ELLIPTICITY and BLUR, whose variation ranges from 0.1% in space to
# several percent in a coadd.
_SHAPE_FAMILY_SIGMA = 2.5
# Hyperprior sigma of the log of the factor on the variance of one star's own PSF deviation.
_STAR_SIGMA = 1.1
# The budget of unknowns for the PSF's variation bounds the cost. It is a baseline plus a multiple
# of the square root of the number of stars, up to a maximum.
_MIN_UNKNOWNS, _UNKNOWNS_PER_ROOT, _MAX_UNKNOWNS = 1000, 90, 5000
# An unknown is fitted only if its data precision exceeds this fraction of its prior precision.
_MIN_PRECISION_RATIO = 0.02
# Maximum number of Newton steps, and maximum change of a log variance in one step.
_MAX_STEPS, _MAX_STEP_LENGTH = 6, 2.5
# The layout is updated after this many of the first steps; the rest fit its variances.
_LAYOUT_STEPS = 3
# The fit stops when a step's predicted rise in log posterior is below a tolerance for the
# variances, and below a tolerance per star for the stars' factors, which are noisy.
_TOLERANCE, _TOLERANCE_PER_STAR = 2.0, 0.1
# Poorly measured variances converge slowly. So a step is lengthened by this factor for each
# previous step in a row that had its sign, up to a maximum.
_OVER_RELAXATION, _MAX_RELAXATION = 2.0, 6.0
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
    family_sigma = torch.where(family < Family.SIZE, _FAMILY_SIGMA, _SHAPE_FAMILY_SIGMA)
    within = _EFFECT_SIGMA**2 + same_family * (family_sigma**2 + _BAND_SIGMA**2 * of_bands)
    across = _VARYING_SIGMA**2 * (1 + same_family * (1 + of_bands)) / 2
    covariance = _COMMON_SIGMA**2 + same_effect * within + both_vary * across
    return 2 * _TYPICAL_RMS.log()[effect, family], torch.linalg.inv(covariance)


def _choose_layout(benefits: Tensor, n_functions: Tensor, n_stars: int) -> Layout:
    """Divide a budget of unknowns among the non-constant `Effect` terms, most useful first.

    `benefits` (effects, features) is the fall in the stars' chi-square that one unknown is expected
    to bring. `n_functions` (effects,) is the number of unknowns per basis image. Both exclude
    `Effect.SHARED`.
    """
    n_features = benefits.shape[1]
    # An effect takes the basis images in order, so a poor one is averaged with better later ones.
    falling = [isotonic_regression(row, increasing=False).x for row in benefits.numpy()]
    benefits = torch.from_numpy(np.concatenate(falling))
    order = benefits.argsort(descending=True, stable=True)
    budget = min(_MIN_UNKNOWNS + _UNKNOWNS_PER_ROOT * n_stars**0.5, _MAX_UNKNOWNS)
    affordable = n_functions.repeat_interleave(n_features)[order].cumsum(0) <= budget
    taken = order[affordable & (benefits[order] > _MIN_PRECISION_RATIO**2)]
    counts = torch.bincount(taken // n_features, minlength=len(n_functions))
    return Layout([(1, n_features), *zip(n_functions.tolist(), counts.tolist(), strict=True)])


class Hyperparameters:
    """The prior variances of the field's unknowns, and the layout that those variances justify.

    `n_functions` holds the number of basis functions of each `Effect` in use, SHARED first.
    `log_variances` (groups,) and `log_factors` (stars,), which scale PER_STAR, start at the
    hyperprior's mode.
    """

    def __init__(
        self, features: Features, n_functions: dict[Effect, int], batches: Sequence[StarBatch]
    ) -> None:
        self.groups, self.n_functions = _groups(features), n_functions
        n_stars = sum(map(len, batches))
        self.log_variances, self.log_factors = _hyperprior()[0], torch.zeros(n_stars).double()
        # Each star's precision on each basis image's weight, with all other weights held fixed.
        self._precisions = torch.zeros(n_stars, len(features.rank))
        # How much each varying effect applies to each star: its basis functions' sum of squares.
        self._coverage = torch.zeros(len(n_functions) - 1, n_stars)
        for batch in batches:
            self._precisions[batch.numbers] = batch.design.square().sum(1)
            self._coverage[:, batch.numbers] = torch.stack(
                [f.square().sum(1) for f in batch.basis[1:]]
            )
        self._update_layout()

    def variances(self, effect: Effect) -> Tensor:
        """Return each basis image's weight variance in one `effect`, without per-star scaling."""
        return self.log_variances[self.groups[effect]].exp().float()

    def _update_layout(self) -> None:
        """Give the unknowns to the effects and features that the current variances favour."""
        # A star's own deviation limits what it can tell about the field, however bright it is.
        limited = self._precisions / (1 + self._precisions * self.variances(Effect.PER_STAR))
        _, *varying = self.n_functions
        counts = torch.tensor([self.n_functions[effect] for effect in varying])
        variances = torch.stack([*map(self.variances, varying)]) / counts[:, None]
        signal, ratios = (self._coverage @ p * variances for p in (self._precisions, limited))
        self.layout = _choose_layout(signal * ratios / (1 + ratios), counts, len(limited))

    def fit(self, batches: Sequence[StarBatch]) -> list[StarBatch]:
        """Fit the variances and per-star factors by Newton's method. Return the stars to keep."""
        if not (n_stars := len(self.log_factors)):
            return []
        last_step, relaxation = torch.zeros(()), torch.ones(())
        for count in range(_MAX_STEPS):
            step, converged = self._newton_step(*self._powers(batches))
            grown = (_OVER_RELAXATION * relaxation).clamp(max=_MAX_RELAXATION)
            relaxation = torch.where(step * last_step > 0, grown, 1)
            move, last_step = (relaxation * step).clamp(-_MAX_STEP_LENGTH, _MAX_STEP_LENGTH), step
            self.log_variances = self.log_variances + move[:-n_stars]
            self.log_factors = self.log_factors + move[-n_stars:]
            if converged:
                break
            if count < _LAYOUT_STEPS:
                self._update_layout()
        # A prior that was built from these stars seems better than it is, so its mean is not
        # trusted more than a single star's PSF.
        shared, own = (self.log_variances[self.groups[e]] for e in (Effect.SHARED, Effect.PER_STAR))
        self.log_variances[self.groups[Effect.SHARED]] = torch.maximum(shared, own)
        kept = ~self._outliers()
        masks = [(batch, kept[batch.numbers]) for batch in batches]
        return [batch if mask.all() else batch[mask] for batch, mask in masks if mask.any()]

    def _outliers(self) -> Tensor:
        """Mark the stars whose own deviation is unusually large: at most a third of them.

        A star still informs the field if it deviates by less than the PSF varies over the frame, as
        in the corners of a small telescope's image.
        """
        rank = self.log_factors.argsort(descending=True).argsort()
        ratios = ((self.log_factors - self.log_factors.median()) / 2).exp()
        own = self.log_factors.exp() * (self._precisions @ self.variances(Effect.PER_STAR))
        spatial = sum(
            self.variances(effect)
            for effect in self.n_functions
            if Effect.SHARED < effect < Effect.PER_STAR
        )
        unusual = (ratios > _OUTLIER_RATIO) & (rank < len(rank) // 3)
        return unusual & (own > self._precisions @ spatial)

    def solve(
        self, batches: Sequence[StarBatch], features: Tensor | None = None
    ) -> GaussianPosterior:
        """Return the posterior of the unknowns under the current variances.

        `features` holds the indices of the basis images to use (by default all), and must begin
        with every image that an effect other than SHARED uses.
        """
        features = torch.arange(self.groups.shape[1]) if features is None else features
        per_star = self._per_star(features)

        def marginalise(batch: StarBatch) -> StarBatch:
            batch = replace(batch, design=batch.design.index_select(2, features))
            return batch.marginalise_per_star(per_star[batch.numbers])

        layout = Layout([(1, len(features)), *self.layout.shapes[1:]])
        variances = self.log_variances[self._groups_of_w(features)].exp().float()
        return GaussianPosterior(layout, variances, list(thread_map(marginalise, batches)))

    @property
    def factors(self) -> Tensor:
        """Each star's variance factor (stars,), limited to the value that makes an outlier."""
        highest = self.log_factors.median() + 2 * np.log(_OUTLIER_RATIO)
        return self.log_factors.clamp(max=highest).exp().float()

    def _per_star(self, features: Tensor) -> Tensor:
        """Return the prior variances (stars, features) of each star's own PSF deviation."""
        return self.log_factors.exp().float()[:, None] * self.variances(Effect.PER_STAR)[features]

    def _groups_of_w(self, features: Tensor) -> Tensor:
        """Return each unknown's variance group, if `Effect.SHARED` uses only these basis images."""
        _, *pairs = zip(self.n_functions, self.layout.shapes, strict=True)
        varying = [self.groups[effect, :k].repeat(n) for effect, (n, k) in pairs]
        return torch.cat([self.groups[Effect.SHARED, features], *varying])

    def _powers(self, batches: Sequence[StarBatch]) -> tuple[Tensor, Tensor]:
        """Sum `GaussianPosterior.powers` by variance group: (2, groups) and (2, stars, groups)."""
        # Skip basis images that the stars do not constrain, since they inform no variance.
        variances = self.variances(Effect.SHARED) + self.variances(Effect.PER_STAR)
        measured = self._precisions.sum(0) * variances > _MIN_PRECISION_RATIO
        measured[: max(self.layout.n_varying, 1)] = True
        features = measured.nonzero()[:, 0]
        numbers = torch.cat([batch.numbers for batch in batches])
        shared, *varying = (
            _signs(("effect", int(effect)), k, n).transpose(1, 2).flatten(1)
            for effect, (n, k) in zip(self.n_functions, self.layout.shapes, strict=True)
        )
        of_w, of_stars = self.solve(batches, features).powers(
            self._per_star(features)[numbers],
            torch.cat([shared[:, features], *varying], 1),
            [_signs(i, *batch.data.shape).transpose(0, 1) for i, batch in enumerate(batches)],
        )
        zeros = torch.zeros(2, len(numbers), len(self.log_variances)).double()
        of_stars = zeros.index_add(2, self.groups[Effect.PER_STAR, features], of_stars.double())
        of_w = zeros[:, 0].index_add(1, self._groups_of_w(features), of_w.double())
        return of_w, of_stars[:, numbers.argsort()]

    def _newton_step(self, of_w: Tensor, of_stars: Tensor) -> tuple[Tensor, bool]:
        """Return a Newton step in `log_variances` and `log_factors`, and whether it is negligible.

        The stars' block of the Hessian is diagonal, and is eliminated by its Schur complement.
        """
        (slope, curvature), (slopes, curvatures) = _derivatives(of_w), _derivatives(of_stars)
        mode, precision = _hyperprior()
        star_gradient = slopes.sum(1) - self.log_factors / _STAR_SIGMA**2
        star_hessian = curvatures.sum(1) + 1 / _STAR_SIGMA**2
        coupling = curvatures / star_hessian[:, None]
        gradient = slope + slopes.sum(0) - precision @ (self.log_variances - mode)
        gradient -= star_gradient @ coupling
        hessian = (curvature + curvatures.sum(0)).diag() + precision - curvatures.T @ coupling
        step, alone = torch.linalg.solve(hessian, gradient), star_gradient / star_hessian
        converged = step @ gradient / 2 < _TOLERANCE
        converged &= alone @ star_gradient / 2 < _TOLERANCE + _TOLERANCE_PER_STAR * len(alone)
        return torch.cat([step, alone - coupling @ step]), bool(converged)


def _signs(key: object, *shape: int) -> Tensor:
    """Draw random ±1, which scatter less than normals, with the shape (simulations, *shape).

    They depend only on `key`, and stay the same if the first of `shape` grows. The steps of the fit
    then reuse their random numbers, and so converge.
    """
    return RandomGenerator("scales", key)(*shape, _N_SIMULATIONS).sign().movedim(-1, 0)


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
