"""The joint posterior of the PSF over one exposure, or several of one camera and filter."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pixelpsf.errors import warn
from pixelpsf.field.features import Features
from pixelpsf.field.hierarchy import GaussianPosterior, ReducedPosterior, StarIndex
from pixelpsf.field.hyperparameters import Hyperparameters
from pixelpsf.field.spatial import Effect, Observation, SpatialBasis, StarScatter, correlated_noise
from pixelpsf.numerics.algebra import product
from pixelpsf.numerics.random import BalancedGenerator, balanced
from pixelpsf.numerics.threads import inference_context
from pixelpsf.psf.grid import Array
from pixelpsf.psf.modes import leading_combinations

# Returns the prior mean ePSF (128, 128) at a detector position (chip, x, y).
MeanField = Callable[[int, float, float], Array]


@dataclass(frozen=True)
class FieldStar:
    """A star of a fitted field. `data` is None if the star was rejected as an outlier."""

    observation: Observation
    source: Hashable
    data: StarIndex | None


class StarList:
    """The stars of a fit, with indexes for finding them by source and by position."""

    def __init__(self, stars: list[FieldStar]) -> None:
        self.stars, self.fitted = stars, [star for star in stars if star.data is not None]
        self.n_fitted, self.by_source = len(self.fitted), defaultdict(list)
        for star in stars:
            self.by_source[star.source].append(star)
        rows = [(star.observation.exposure, *star.observation.position) for star in self.fitted]
        self._coordinates = np.array(rows, float).reshape(-1, 4)

    def indices(self, sources: frozenset[Hashable]) -> list[StarIndex]:
        """List where the fitted stars of some sources are among the batches."""
        return sorted(s.data for source in sources for s in self.by_source[source] if s.data)

    def exposures_of(self, star: FieldStar) -> set[int | str]:
        """Return the exposures in which a star's source is a star."""
        return {other.observation.exposure for other in self.by_source[star.source]}

    def near(self, observation: Observation, radius: float) -> list[FieldStar]:
        """List the fitted stars within `radius` pixels of an observation, in its exposure."""
        if isinstance(observation.exposure, str):
            return []
        exposure, chip, x, y = (self._coordinates - [observation.exposure, *observation.position]).T
        close = (exposure == 0) & (chip == 0) & (np.hypot(x, y) < radius)
        return [self.fitted[index] for index in np.flatnonzero(close)]


@dataclass(eq=False)
class FieldPosterior:
    """The joint posterior of the PSF. Draw k is one consistent PSF field over all exposures."""

    features: Features
    basis: SpatialBasis
    means: list[MeanField]  # The prior mean PSF of each exposure.
    all_stars: StarList
    hyperparameters: Hyperparameters
    full: GaussianPosterior  # The posterior of the unknowns `w` under the Gaussian prior.
    full_draws: Tensor  # Posterior draws (n, size) of `w`, given all stars.
    uses_network: bool  # Whether `redraw_with_network` was applied to the draws.
    scatter: StarScatter  # The factor on the per-star variance in each draw.
    floor: float  # Lower limit of PSF values: zero, or -inf if the draws are exactly Gaussian.
    key: str  # The seed of all random numbers that are drawn after the fit.
    left_out: frozenset[Hashable] = frozenset()  # The sources that `without` has removed.

    @cached_property
    def stars(self) -> list[FieldStar]:
        """The stars of all exposures, in the order of their cutouts."""
        stars = self.all_stars.stars
        return [replace(s, data=None) if s.source in self.left_out else s for s in stars]

    @property
    def n_stars(self) -> int:
        """The number of stars in the fit, over all exposures."""
        return self.all_stars.n_fitted - len(self.all_stars.indices(self.left_out))

    @cached_property
    def gaussian(self) -> GaussianPosterior | ReducedPosterior:
        """The posterior of `w` under the Gaussian prior, without the sources that are left out."""
        indices = self.all_stars.indices(self.left_out)
        return ReducedPosterior(self.full, indices) if indices else self.full

    @cached_property
    def draws(self) -> Tensor:
        """Posterior draws (n, size) of `w`."""
        draws, reduced = self.full_draws, self.gaussian
        if not isinstance(reduced, ReducedPosterior):
            return draws
        normals = BalancedGenerator(self.key, "left out")(len(draws), len(reduced.extra))
        return draws - draws.mean(0) + reduced.mean + normals @ reduced.extra

    @inference_context()
    def expected(self, observations: Sequence[Observation], without: Hashable = None) -> Array:
        """Return the unnormalised mean PSFs (observations, 128, 128).

        The result is the mean of the draws. If `without` names a `FieldStar.source`, the result is
        the Gaussian posterior mean with that source left out of every exposure.
        """
        if without is not None:
            w = self.without({without}).gaussian.mean
        else:
            w = self.gaussian.mean if self.left_out else self.draws.mean(0)
        changes = self.features.combine(self.full.layout.weights(w, self.basis(observations)))
        return changes.cpu().numpy() + [self._mean_field(each) for each in observations]

    @inference_context()
    def sample(
        self,
        observations: Sequence[Observation],
        anchor: tuple[str, int, float, float],
        fractions: Array | None,
    ) -> Iterator[tuple[Array, Array]]:
        """Yield unnormalised draws (n, 128, 128) and modes (k, 128, 128) of one source's PSF.

        `observations` has one entry per exposure of the source. `anchor` is the (key, chip, x, y)
        that seeds the per-star deviation. The modes are optimal for the sum of the PSFs weighted by
        `fractions` (observations,). If `fractions` is None, no modes are computed.
        """
        if observations[0].colour is not None and self.basis.colours is None:
            warn("no star has a colour, so target colours are ignored; list star colours in stars=")
        n, sigmas = len(self.draws), self._per_star_variances(observations[0]).sqrt()
        per_star = balanced(sigmas * correlated_noise(*anchor, (n, sigmas.shape[1])))
        fitted = self.full.layout.weights(self.draws, self.basis(observations))
        weights = [
            part + per_star + self._unfitted_draws(each)
            for part, each in zip(fitted, observations, strict=True)
        ]
        if fractions is not None:
            modes = self._mode_weights(observations, fractions.tolist())
            weights = [torch.cat(pair) for pair in zip(weights, modes, strict=True)]
        first = self.features.combine(weights[0])

        def render(observation: Observation, exposure_weights: Tensor) -> tuple[Array, Array]:
            # Only the first few features differ in weight from the first observation.
            change = exposure_weights - weights[0]
            n_changed = len(np.trim_zeros(change.any(0).numpy(), "b"))
            images = (first + self.features.combine(change[:, :n_changed])).cpu().numpy()
            mean = self._mean_field(observation).astype(np.float32)
            return (mean + images[:n]).clip(min=self.floor), images[n:]

        return map(render, observations, weights)

    def sources_near(self, observations: Sequence[Observation], radius: float) -> set[Hashable]:
        """Find the fitted stars that lie within `radius` pixels of any of the observations.

        If another exposure lacks such a star, it may be a moving object that cross-matching missed.
        So that exposure's nearest unmatched star on the detector is included too.
        """
        stars = self.all_stars
        near = [star for each in observations for star in stars.near(each, radius)]
        sources = {star.source for star in near}
        for star in near:
            if len(seen_in := stars.exposures_of(star)) < len(self.means):
                unmatched = [s for s in stars.fitted if seen_in.isdisjoint(stars.exposures_of(s))]
                position = star.observation.position
                unmatched.sort(key=lambda other: -math.dist(other.observation.position, position))
                sources.update({s.observation.exposure: s.source for s in unmatched}.values())
        return sources - self.left_out

    def without(self, sources: set[Hashable]) -> "FieldPosterior":
        """Return the posterior with some sources left out of every exposure.

        Its mean is that of the Gaussian posterior, since the network has seen those sources.
        """
        return replace(self, left_out=self.left_out | sources)

    def _mean_field(self, observation: Observation) -> Array:
        position, exposure, _ = observation
        return self.means[0 if isinstance(exposure, str) else exposure](*position)

    def _per_star_variances(self, observation: Observation) -> Tensor:
        """Return the variances (n, features) of a source's per-star deviation in each draw."""
        variances = self.scatter(observation)[:, None] * self.hyperparameters.variances(
            Effect.PER_STAR
        )
        # A source of unknown colour also has the variance due to the stars' spread in colour.
        if observation.colour is None and self.basis.colours is not None:
            trend = self.draws[:, self.gaussian.layout.slices[-1]]
            variances[:, : trend.shape[1]] += trend.square().mean(0)
        return variances

    def _unfitted_variances(self) -> Tensor:
        """Return the variance of an unfitted exposure's weights about the fitted ones' mean."""
        variances = self.hyperparameters.variances
        return (1 + 1 / len(self.means)) * (variances(Effect.EXPOSURE) + variances(Effect.DRIFT))

    def _unfitted_draws(self, observation: Observation) -> Tensor | float:
        """Draw the weight offsets (n, features) of an unfitted exposure; zero for a fitted one."""
        if not isinstance(observation.exposure, str):
            return 0.0
        sigmas = self._unfitted_variances().sqrt()
        random = BalancedGenerator(self.key, observation.exposure)
        return sigmas * random(len(self.draws), len(sigmas))

    def _mode_weights(
        self, observations: Sequence[Observation], fractions: list[float]
    ) -> list[Tensor]:
        """Return the feature weights (modes, features) of the PSF modes of each observation.

        The mode amplitudes are the principal components of the observations' summed weights. An
        observation's modes are the covariances of its weights with these amplitudes.
        """
        layout, bases = self.gaussian.layout, self.basis(observations)
        summed_basis = [torch.tensor([fractions]) @ effect for effect in bases]
        w_with_sum = self.gaussian.covariance_with_weights(summed_basis)
        # The per-star and unfitted-exposure terms are not in `w`, and add a diagonal covariance.
        per_star = self._per_star_variances(observations[0]).mean(0)
        diagonals = per_star.repeat(len(observations), 1) * sum(fractions)
        for observation, diagonal in zip(observations, diagonals, strict=True):
            if isinstance(observation.exposure, str):
                same_exposure = [other.exposure == observation.exposure for other in observations]
                diagonal += self._unfitted_variances() * np.dot(fractions, same_exposure)
        covariance = layout.weights(w_with_sum.T, summed_basis)[0]
        covariance.diagonal().add_(torch.tensor(fractions) @ diagonals)
        combinations = leading_combinations(covariance, self.features.inner_products)
        w = product(combinations, w_with_sum.T)
        return list(layout.weights(w, bases) + combinations * diagonals[:, None])
