"""One posterior for the PSF everywhere, in one exposure or in several of one camera and filter."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from pixelpsf.errors import require_range, warn
from pixelpsf.field.diffusion import through_network
from pixelpsf.field.features import Family, Features, features_of, with_optics
from pixelpsf.field.hierarchy import Solution, StarData
from pixelpsf.field.hyperparameters import Hyperparameters, VarianceGroups, choose_layout
from pixelpsf.field.spatial import Effect, Functions, Site, rough_noise
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.geometry import Geometry, covering
from pixelpsf.inference.confusion import with_confusion
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.linear import LinearProblem
from pixelpsf.inference.posterior import problem_of
from pixelpsf.numerics.algebra import product
from pixelpsf.numerics.random import BalancedGenerator, RandomGenerator, balanced
from pixelpsf.numerics.threads import inference_context, thread_map
from pixelpsf.options.numbers import known
from pixelpsf.options.sampling import MAX_DRAWS, Sampler
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.modes import leading_combinations
from pixelpsf.psf.raster import Array

# The expected ePSF (128, 128) at a detector (chip, x, y), before any star is seen.
MeanField = Callable[[int, float, float], Array]
_NEAREST = 5


@dataclass(frozen=True, eq=False)
class Member:
    """One exposure's stars.

    Attributes
    ----------
    mean : MeanField or None
        A library, in place of the prior's mean field.
    sources : Sequence[Hashable] or None
        For each cutout, a name that it has in every exposure that shows it.
    bandwidth : float or None
        The passband's full width over its wavelength.
    """

    cutouts: Sequence[Cutout]
    chips: dict[int, Geometry]
    mean: MeanField | None = None
    sources: Sequence[Hashable] | None = None
    bandwidth: float | None = None


@dataclass(frozen=True)
class Star:
    """`data` is None for an outlier, which was left out as unlike the others."""

    site: Site
    source: Hashable
    data: StarData | None


@dataclass(eq=False)
class FieldPosterior:
    """Draw k at every site is one possible set of exposures.

    Attributes
    ----------
    means : list[MeanField]
        Each exposure's mean field.
    draws : Tensor
        (n, unknowns) of the hierarchy.
    factors : Tensor
        (n,) in each draw, what multiplies the variances that a star has of its own.
    lowest : float
        What no sample is below: zero, unless the draws are exactly Gaussian.
    """

    prior: Prior
    features: Features
    functions: Functions
    means: list[MeanField]
    stars: list[Star]
    hyperparameters: Hyperparameters
    solution: Solution
    draws: Tensor
    factors: Tensor
    lowest: float
    key: str
    _left_out: dict[Hashable, Tensor] = field(default_factory=dict)

    @inference_context()
    def expected(self, sites: Sequence[Site], without: Hashable = None) -> Array:
        """Mean PSFs (sites, 128, 128): the draws', or that of the stars `without` one source."""
        unknowns = self.draws.mean(0) if without is None else self._mean_without(without)
        changes = self.features.combine(torch.stack([self._at(unknowns, site) for site in sites]))
        return changes.cpu().numpy() + [self._mean_field(site) for site in sites]

    @inference_context()
    def sample(
        self, sites: Sequence[Site], anchor: tuple[str, int, float, float], fractions: Array | None
    ) -> Iterator[tuple[Array, Array]]:
        """Draws and modes (n, 128, 128) of one source's PSF, at its site in each of its exposures.

        `anchor`, a key and a place, fixes the draws of what the source has of its own. The modes
        suit the sum of the PSFs in these `fractions`; without them there are none.
        """
        if sites[0].colour is not None and self.functions.colours is None:
            warn("no star has a colour, so the targets' colours were not used; list some in stars=")
        n, sizes = len(self.draws), self._own(sites[0]).sqrt()
        own = balanced(sizes * rough_noise(*anchor, (n, sizes.shape[1])))
        weights = [self._at(self.draws, site) + own + self._unseen_draws(site) for site in sites]
        if fractions is not None:
            modes = self._mode_weights(sites, fractions.tolist())
            weights = [torch.cat(pair) for pair in zip(weights, modes, strict=True)]
        first = self.features.combine(weights[0])

        def images(site: Site, these: Tensor) -> tuple[Array, Array]:
            # Most features have the same weights at every site.
            reach = int(max((these != weights[0]).any(0).nonzero()[-1:], default=-1)) + 1
            both = (first + self.features.combine((these - weights[0])[:, :reach])).cpu().numpy()
            mean = self._mean_field(site).astype(np.float32)
            return (mean + both[:n]).clip(min=self.lowest), both[n:]

        return map(images, sites, weights)

    def _mean_field(self, site: Site) -> Array:
        return self.means[0 if isinstance(site.exposure, str) else site.exposure](*site[:3])

    def _at(self, unknowns: Tensor, site: Site) -> Tensor:
        return self.solution.layout.weights(unknowns, [*self.functions(site).values()])

    def _mean_without(self, source: Hashable) -> Tensor:
        if source not in self._left_out:
            seen = [star.data for star in self.stars if star.source == source and star.data]
            unknowns = self.solution.mean_without(seen) if seen else self.solution.mean
            self._left_out[source] = unknowns
        return self._left_out[source]

    def _own(self, site: Site) -> Tensor:
        """In each draw, the variances (n, features) that a source has of its own. One of unknown
        colour may have any of the stars'."""
        variances = self.factors[:, None] * self.hyperparameters.own
        if site.colour is None and self.functions.colours is not None:
            trend = self.draws[:, self.solution.layout.parts[-1]]
            variances[:, : trend.shape[1]] += trend.square().mean(0)
        return variances

    def _unseen(self, site: Site) -> Tensor:
        """The variances by which an exposure whose stars were not seen departs from the others."""
        unseen = isinstance(site.exposure, str)
        return unseen * (1 + 1 / len(self.means)) * self.hyperparameters.between

    def _unseen_draws(self, site: Site) -> Tensor | float:
        if not isinstance(site.exposure, str):
            return 0.0
        sizes = self._unseen(site).sqrt()
        return sizes * BalancedGenerator(self.key, site.exposure)(len(self.draws), len(sizes))

    def _mode_weights(self, sites: Sequence[Site], fractions: list[float]) -> list[Tensor]:
        """Each site's weights (modes, features): how they covary with the leading combinations
        of their sum."""
        pairs, layout = list(zip(sites, fractions, strict=True)), self.solution.layout
        each = [[*self.functions(site).values()] for site in sites]
        summed = [
            torch.tensor(fractions) @ torch.stack(effect) for effect in zip(*each, strict=True)
        ]
        with_sum = self.solution.with_weights(summed)
        own = self._own(sites[0]).mean(0) * sum(fractions)
        alone = [
            own
            + self._unseen(site) * sum(s for other, s in pairs if other.exposure == site.exposure)
            for site in sites
        ]
        covariance = layout.weights(with_sum.T, summed)
        covariance.diagonal().add_(torch.tensor(fractions) @ torch.stack(alone))
        combinations = leading_combinations(covariance, self.features.overlaps)
        unknowns = product(combinations, with_sum.T)
        return [
            layout.weights(unknowns, values) + combinations * variances
            for values, variances in zip(each, alone, strict=True)
        ]


def _nearest(sites: Array, star: int) -> Array:
    """The closest other rows of (chip, x, y, exposure), first on its chip; a lone star's itself."""
    chip, x, y, exposure = (sites - sites[star]).T
    order = np.lexsort([np.hypot(x, y), chip != 0, exposure != 0])
    return order[order != star][:_NEAREST] if len(order) > 1 else order


@inference_context()
def fit_posterior(
    members: Sequence[Member], prior: Prior, n_samples: int, seed: int, sampler: Sampler | None
) -> FieldPosterior:
    """Fit one Gaussian process to the PSFs of all stars, and draw from it.

        PSF(site) = mean(site) + features @ (shared + varying(site) + own)

    Each star's pixels are linearised in the features' weights. The weights' prior variances
    maximise the evidence (Rasmussen and Williams 2006, chapter 5). The shared ones are then drawn
    again under the diffusion prior.

    Parameters
    ----------
    members : list of Member
        The exposures, each with its stars.
    prior : Prior
        What PSFs the camera can have.
    n_samples : int
        How many PSFs to draw.
    seed : int
        Fixes the draws.
    sampler : Sampler or None
        With "gaussian", the network is not used.

    Returns
    -------
    FieldPosterior
        It gives the PSF at any site.
    """
    require_range("n_samples", n_samples, 1, MAX_DRAWS, whole=True)
    sampler, features = sampler or Sampler(), features_of(prior)
    chips = covering([member.chips for member in members])
    colours = [known(cutout.colour) for member in members for cutout in member.cutouts]
    functions = Functions(prior, chips, len(members), [c for c in colours if c is not None])
    if functions.colours is not None:
        features = with_optics(features, prior, members[0].bandwidth)
    groups = VarianceGroups.of(features)
    sizes, means = groups.typical(Effect.SHARED).sqrt(), [m.mean or prior.mean_at for m in members]

    cutouts: list[Cutout] = []
    sites, sources = [], []
    for index, member in enumerate(members):
        for number, cutout in enumerate(member.cutouts):
            sites.append(Site(*cutout.detector_position, index, colours[len(cutouts)]))
            sources.append((index, number) if member.sources is None else member.sources[number])
            cutouts.append(cutout)

    expected = [means[int(site.exposure)](*site[:3]) for site in sites]
    places = np.array([site[:4] for site in sites], float)

    def linearise(cutout: Cutout) -> tuple[Likelihood, Array, Array]:
        problem = problem_of(sampler, cutout, prior)
        return with_confusion(problem), problem.psf, problem.parameters

    alone = list(thread_map(linearise, cutouts))

    def reduce(star: int) -> StarData:
        # Flux and position vary about the PSF that the nearest other stars show. About each one's
        # own, a field that shrank to nothing would take their misfits with it, and seem to fit.
        site, (likelihood, _, parameters) = sites[star], alone[star]
        shown = np.mean([alone[i][1] - expected[i] for i in _nearest(places, star)], axis=0)
        problem = LinearProblem.around(likelihood, prior, expected[star] + shown, parameters)
        design = problem.observe(features.terms, features.axis).T
        data = problem.beyond(expected[star])
        return StarData.reduce(design.cpu(), data.cpu(), sizes, [*functions(site).values()])

    reduced = list(thread_map(reduce, range(len(cutouts))))
    if not reduced:
        warn("no stars: the PSFs are the prior's, and say nothing of this exposure")
    levels = functions(Site(min(chips), 0, 0))
    hyperparameters = Hyperparameters(
        groups, list(levels), choose_layout(groups, levels, reduced), len(reduced)
    )
    outliers = hyperparameters.fit(reduced)
    kept = [index for index in range(len(reduced)) if index not in outliers]
    solution = hyperparameters.solve([reduced[index] for index in kept])
    data = dict(zip(kept, solution.stars, strict=True))
    stars = [Star(*pair, data.get(i)) for i, pair in enumerate(zip(sites, sources, strict=True))]

    names = dict.fromkeys(cutout.exposure for cutout in cutouts)
    key = f"{seed}|{''.join(names)}"
    random: RandomGenerator = BalancedGenerator(key, "field")
    draws = solution.draw(random(n_samples, solution.layout.size))
    gaussian = prior.is_gaussian or prior.denoiser.plain or sampler.name == "gaussian"
    if not gaussian and prior.denoiser.network is not None:
        shared = (features.family == Family.BASE).nonzero()[:, 0]
        # A U-Net changes a field so little that more noise levels give the same one.
        count = (sampler.levels + 1) // 2 if prior.denoiser.sees_images else sampler.levels
        noise = BalancedGenerator(key, "network", device=prior.device)
        draws = through_network(draws, solution, shared, features.to_base, prior, count, noise)
    return FieldPosterior(
        prior=prior,
        features=features,
        functions=functions,
        means=means,
        stars=stars,
        hyperparameters=hyperparameters,
        solution=solution,
        draws=draws,
        factors=hyperparameters.draw_factors(n_samples, random.rng),
        lowest=-np.inf if gaussian else 0.0,
        key=key,
    )
