"""The joint posterior of the PSF over one exposure, or several of one camera and filter."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from pixelpsf.errors import require_range, warn
from pixelpsf.field.features import Family, Features, prior_features, with_colour_features
from pixelpsf.field.hierarchy import (
    CompressedStar,
    GaussianPosterior,
    ReducedPosterior,
    stack_bases,
)
from pixelpsf.field.hyperparameters import Hyperparameters, typical_variances
from pixelpsf.field.spatial import Effect, Observation, SpatialBasis, correlated_noise
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.geometry import Geometry, bounding_geometry
from pixelpsf.inference.background import marginalise_confusion
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.linear import LinearProblem
from pixelpsf.inference.linearisation import linearise
from pixelpsf.inference.moment import GaussianLikelihood, MixtureComponents, sample_moment
from pixelpsf.inference.options import MAX_DRAWS
from pixelpsf.inference.samplers import Sampler
from pixelpsf.numerics.algebra import product
from pixelpsf.numerics.quantities import plain_colour
from pixelpsf.numerics.random import BalancedGenerator, RandomGenerator, balanced
from pixelpsf.numerics.threads import inference_context, thread_map
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array
from pixelpsf.psf.layout import Position
from pixelpsf.psf.modes import leading_combinations

# Returns the prior mean ePSF (128, 128) at a detector position (chip, x, y).
MeanField = Callable[[int, float, float], Array]
# Number of nearest stars whose PSFs are averaged to give the point of linearisation for a star.
_N_NEIGHBOURS = 5


@dataclass(frozen=True, eq=False)
class ExposureStars:
    """The stars of one exposure, as input to a joint fit."""

    cutouts: Sequence[Cutout]
    chips: dict[int, Geometry]  # The geometry of each chip, by chip number.
    mean: MeanField | None = None  # PSFs from a library, which replace the prior's mean PSFs.
    sources: Sequence[Hashable] | None = None  # Each cutout's source ID, common to all exposures.
    bandwidth: float | None = None  # The passband's full width divided by its wavelength.


@dataclass(frozen=True)
class FieldStar:
    """A star of a fitted field. `data` is None if the star was rejected as an outlier."""

    observation: Observation
    source: Hashable
    data: CompressedStar | None


@dataclass(eq=False)
class FieldPosterior:
    """The joint posterior of the PSF. Draw k is one consistent PSF field over all exposures."""

    features: Features
    basis: SpatialBasis
    means: list[MeanField]  # The prior mean PSF of each exposure.
    stars: list[FieldStar]
    hyperparameters: Hyperparameters
    gaussian: (
        GaussianPosterior | ReducedPosterior
    )  # The posterior of the unknowns `w` under the Gaussian prior.
    draws: Tensor  # Posterior draws (n, size) of `w`.
    uses_network: bool  # Whether `redraw_with_network` was applied to the draws.
    star_factors: Tensor  # (n,), the factor on the per-star variance in each draw.
    floor: float  # Lower limit of PSF values: zero, or -inf if the draws are exactly Gaussian.
    key: str  # The seed of all random numbers that are drawn after the fit.
    _left_out: dict[Hashable, Tensor] = field(default_factory=dict)

    @inference_context()
    def expected(self, observations: Sequence[Observation], without: Hashable = None) -> Array:
        """Return the unnormalised mean PSFs (observations, 128, 128).

        The result is the mean of the draws. If `without` names a `FieldStar.source`, the result is
        the Gaussian posterior mean with that source left out of every exposure.
        """
        w = self.draws.mean(0) if without is None else self._mean_without(without)
        weights = torch.stack([self._weights(w, each) for each in observations])
        changes = self.features.combine(weights)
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
        weights = [
            self._weights(self.draws, each) + per_star + self._unfitted_draws(each)
            for each in observations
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
        fitted = [star for star in self.stars if star.data is not None]
        near = [
            star
            for star in fitted
            for (chip, x, y), exposure, _ in observations
            if (star.observation.exposure, star.observation.position.chip) == (exposure, chip)
            and math.dist(star.observation.position[1:], (x, y)) < radius
        ]
        sources, seen_in = {star.source for star in near}, defaultdict(set)
        for star in self.stars:
            seen_in[star.source].add(star.observation.exposure)
        for star in near:
            unmatched = [s for s in fitted if seen_in[s.source].isdisjoint(seen_in[star.source])]
            position = star.observation.position
            unmatched.sort(key=lambda other: -math.dist(other.observation.position, position))
            sources.update({s.observation.exposure: s.source for s in unmatched}.values())
        return sources

    @inference_context()
    def without(self, sources: set[Hashable]) -> "FieldPosterior":
        """Return the posterior with some sources left out of every exposure.

        Its mean is that of the Gaussian posterior, since the network has seen those sources.
        """
        reduced = self._reduced(sources)
        if not isinstance(reduced, ReducedPosterior):
            return self
        if len(sources) == 1:
            self._left_out[next(iter(sources))] = reduced.mean
        normals = BalancedGenerator(self.key, "left out")(len(self.draws), len(reduced.extra))
        draws = self.draws - self.draws.mean(0) + reduced.mean + normals @ reduced.extra
        stars = [replace(s, data=None) if s.source in sources else s for s in self.stars]
        return replace(self, gaussian=reduced, draws=draws, stars=stars, _left_out={})

    def _reduced(self, sources: set[Hashable]) -> GaussianPosterior | ReducedPosterior:
        assert isinstance(self.gaussian, GaussianPosterior)
        seen = [star.data for star in self.stars if star.source in sources and star.data]
        return self.gaussian.without(seen) if seen else self.gaussian

    @property
    def n_stars(self) -> int:
        """The number of stars in the fit, over all exposures."""
        return sum(star.data is not None for star in self.stars)

    def _mean_field(self, observation: Observation) -> Array:
        position, exposure, _ = observation
        return self.means[0 if isinstance(exposure, str) else exposure](*position)

    def _weights(self, w: Tensor, observation: Observation) -> Tensor:
        return self.gaussian.layout.weights(w, self.basis(observation))

    def _mean_without(self, source: Hashable) -> Tensor:
        if source not in self._left_out:
            self._left_out[source] = self._reduced({source}).mean
        return self._left_out[source]

    def _per_star_variances(self, observation: Observation) -> Tensor:
        """Return the variances (n, features) of a source's per-star deviation in each draw."""
        variances = self.star_factors[:, None] * self.hyperparameters.variances(Effect.PER_STAR)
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
        layout, bases = self.gaussian.layout, [self.basis(each) for each in observations]
        summed_basis = [torch.tensor(fractions) @ effect for effect in stack_bases(bases)]
        w_with_sum = self.gaussian.covariance_with_weights(summed_basis)
        # The per-star and unfitted-exposure terms are not in `w`, and add a diagonal covariance.
        per_star = self._per_star_variances(observations[0]).mean(0)
        diagonals = per_star.repeat(len(observations), 1) * sum(fractions)
        for observation, diagonal in zip(observations, diagonals, strict=True):
            if isinstance(observation.exposure, str):
                same_exposure = [other.exposure == observation.exposure for other in observations]
                diagonal += self._unfitted_variances() * np.dot(fractions, same_exposure)
        covariance = layout.weights(w_with_sum.T, summed_basis)
        covariance.diagonal().add_(torch.tensor(fractions) @ diagonals)
        combinations = leading_combinations(covariance, self.features.inner_products)
        w = product(combinations, w_with_sum.T)
        pairs = zip(bases, diagonals, strict=True)
        return [layout.weights(w, basis) + combinations * diagonal for basis, diagonal in pairs]


def _stays_gaussian(prior: Prior, sampler: Sampler) -> bool:
    return prior.is_gaussian or prior.denoiser.plain or sampler.name == "gaussian"


def uses_network(prior: Prior, sampler: Sampler) -> bool:
    """Return whether a joint field's draws are refined by the prior's diffusion network."""
    return not _stays_gaussian(prior, sampler) and prior.denoiser.network is not None


@inference_context()
def fit_posterior(
    members: Sequence[ExposureStars],
    prior: Prior,
    n_samples: int,
    seed: int,
    sampler: Sampler | None,
) -> FieldPosterior:
    """Fit one Gaussian process to the PSFs of all stars, and draw from its posterior.

        PSF = prior mean + features @ (shared + varying(observation) + per_star)

    Each star's pixels are linearised in the weights of the basis images (features). The weights'
    prior variances maximise the evidence (Rasmussen and Williams 2006, chapter 5). If the prior has
    a network and the sampler is not "gaussian", the shared weights are then redrawn with it.
    """
    require_range("n_samples", n_samples, 1, MAX_DRAWS, whole=True)
    sampler = sampler or Sampler()
    means = [member.mean or prior.mean_at for member in members]
    cutouts, observations, sources, mean_psfs = [], [], [], []
    for exposure, member in enumerate(members):
        for i, cutout in enumerate(member.cutouts):
            position, colour = cutout.detector_position, plain_colour(cutout.colour)
            cutouts.append(cutout)
            observations.append(Observation(position, exposure, colour))
            sources.append((exposure, i) if member.sources is None else member.sources[i])
            mean_psfs.append(means[exposure](*position))
    if not cutouts:
        warn("no stars: the PSFs are drawn from the prior and are not constrained by this exposure")

    chips = bounding_geometry([member.chips for member in members])
    colours = [each.colour for each in observations if each.colour is not None]
    features, basis = prior_features(prior), SpatialBasis(prior, chips, len(members), colours)
    if colours:
        features = with_colour_features(features, prior, members[0].bandwidth)
    compressed = _compress_stars(cutouts, observations, mean_psfs, features, basis, prior, sampler)

    effects = basis.by_effect(Observation(Position(min(chips), 0, 0)))
    hyperparameters = Hyperparameters(features, effects, compressed)
    outliers = hyperparameters.fit(compressed)
    kept = [i for i in range(len(compressed)) if i not in outliers]
    gaussian = hyperparameters.solve([compressed[i] for i in kept])
    _ = gaussian.covariance  # Compute it once on all cores, before worker threads each need it.
    data = dict(zip(kept, gaussian.stars, strict=True))

    key = f"{seed}|" + "".join(dict.fromkeys(cutout.exposure for cutout in cutouts))
    random = BalancedGenerator(key, "field")
    draws = gaussian.draw(random(n_samples, gaussian.layout.size))
    if uses_network(prior, sampler):
        noise = BalancedGenerator(key, "network", device=prior.device)
        draws = redraw_with_network(draws, gaussian, features, prior, sampler.levels, noise)
    return FieldPosterior(
        features=features,
        basis=basis,
        means=means,
        stars=[FieldStar(each, sources[i], data.get(i)) for i, each in enumerate(observations)],
        hyperparameters=hyperparameters,
        gaussian=gaussian,
        draws=draws,
        uses_network=uses_network(prior, sampler),
        star_factors=hyperparameters.draw_factors(n_samples, random.rng),
        floor=-np.inf if _stays_gaussian(prior, sampler) else 0.0,
        key=key,
    )


def _compress_stars(
    cutouts: Sequence[Cutout],
    observations: Sequence[Observation],
    mean_psfs: Sequence[Array],
    features: Features,
    basis: SpatialBasis,
    prior: Prior,
    sampler: Sampler,
) -> list[CompressedStar]:
    """Linearise each star's pixels in the feature weights, marginalising nuisance parameters.

    `mean_psfs` holds the prior mean PSF at each star. Flux and position are linearised about the
    PSF of the nearest other stars. If each star's own PSF were used, the flux could compensate for
    a field that shrank to zero, and such a field would appear to fit.
    """

    def fit_alone(cutout: Cutout) -> tuple[Likelihood, Array, Array]:
        problem = linearise(cutout, prior, sampler)
        return marginalise_confusion(problem), problem.psf, problem.parameters

    fits = list(thread_map(fit_alone, cutouts))
    deviations = [psf - mean for (_, psf, _), mean in zip(fits, mean_psfs, strict=True)]
    coordinates = np.array([(*each.position, each.exposure) for each in observations], float)
    sigmas = typical_variances(features)[Effect.SHARED].sqrt()

    def compress(star: int) -> CompressedStar:
        likelihood, _, parameters = fits[star]
        psf = mean_psfs[star] + np.mean([deviations[i] for i in _neighbours(coordinates, star)], 0)
        problem = LinearProblem.around(likelihood, prior, psf, parameters)
        design = problem.observe(features.coefficients, features.profiles).T
        data = problem.residuals_of(mean_psfs[star])
        functions = basis(observations[star])
        return CompressedStar.from_pixels(design.cpu(), data.cpu(), sigmas, functions)

    return list(thread_map(compress, range(len(cutouts))))


def _neighbours(coordinates: Array, star: int) -> Array:
    """Return the indices of a star's nearest neighbours among rows of (chip, x, y, exposure)."""
    chip, x, y, exposure = (coordinates - coordinates[star]).T
    # Prefer the same exposure, and then the same chip. A lone star is its own neighbour.
    order = np.lexsort([np.hypot(x, y), chip != 0, exposure != 0])
    return order[order != star][:_N_NEIGHBOURS] if len(order) > 1 else order


def redraw_with_network(
    draws: Tensor,
    posterior: GaussianPosterior,
    features: Features,
    prior: Prior,
    levels: int,
    random: RandomGenerator,
) -> Tensor:
    """Redraw the shared weights of the prior's eigenmodes under the diffusion prior.

    `draws` (n, size) come from `posterior`. Dividing the Gaussian posterior of these weights by
    their Gaussian prior gives the likelihood that `sample_moment` needs. The diffusion prior is
    scaled by the fitted variances unless it is the wide prior, which covers any telescope. The
    other unknowns follow by Gaussian conditioning on the redrawn part `s`:
    `w += covariance[:, s] inv(covariance[s, s]) (new - w[s])`.
    """
    shared = (features.family == Family.BASE).nonzero()[:, 0]
    rows, variances = posterior.covariance[shared].double(), posterior.variances[shared].double()
    precision = torch.linalg.inv(rows[:, shared])
    from_base = (features.to_base / features.to_base.square().sum(0)).T  # Orthogonal columns.
    if not prior.is_wide:
        from_base = from_base * variances.sqrt()
    information = product(product(from_base, precision - torch.diag(1 / variances)), from_base.T)
    gradient = from_base @ (precision @ posterior.mean[shared].double())
    likelihood = GaussianLikelihood(information.to(prior.device), gradient.to(prior.device))
    if prior.denoiser.sees_images:
        # A U-Net changes the field so little that half as many noise levels give the same result.
        levels = (levels + 1) // 2
    components = MixtureComponents.single(prior, len(draws))
    new = sample_moment(prior, likelihood, components, levels, random).cpu().double() @ from_base
    return draws + ((new - draws[:, shared]) @ precision @ rows).float()
