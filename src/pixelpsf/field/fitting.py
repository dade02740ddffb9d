"""Fitting the joint posterior of the PSF to the stars of one or several exposures."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pixelpsf.errors import require_range, warn
from pixelpsf.field.compression import StarCompressor
from pixelpsf.field.features import Family, Features, prior_features, with_colour_features
from pixelpsf.field.hierarchy import GaussianPosterior, StarBatch, StarIndex
from pixelpsf.field.hyperparameters import Hyperparameters
from pixelpsf.field.posterior import FieldPosterior, FieldStar, MeanField, StarList
from pixelpsf.field.spatial import Observation, SpatialBasis, StarScatter
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.geometry import Geometry, bounding_geometry
from pixelpsf.inference.moment import GaussianLikelihood, MixtureComponents, sample_moment
from pixelpsf.inference.options import MAX_DRAWS
from pixelpsf.inference.samplers import Sampler
from pixelpsf.numerics.algebra import product
from pixelpsf.numerics.quantities import plain_colour
from pixelpsf.numerics.random import BalancedGenerator, RandomGenerator
from pixelpsf.numerics.threads import inference_context
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.layout import Position


@dataclass(frozen=True, eq=False)
class ExposureStars:
    """The stars of one exposure, as input to a joint fit."""

    cutouts: Sequence[Cutout]
    chips: dict[int, Geometry]  # The geometry of each chip, by chip number.
    mean: MeanField | None = None  # PSFs from a library, which replace the prior's mean PSFs.
    sources: Sequence[Hashable] | None = None  # Each cutout's source ID, common to all exposures.
    bandwidth: float | None = None  # The passband's full width divided by its wavelength.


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
    cutouts, observations, sources = [], [], []
    for exposure, member in enumerate(members):
        for i, cutout in enumerate(member.cutouts):
            position, colour = cutout.detector_position, plain_colour(cutout.colour)
            cutouts.append(cutout)
            observations.append(Observation(position, exposure, colour))
            sources.append((exposure, i) if member.sources is None else member.sources[i])
    if not cutouts:
        warn("no stars: the PSFs are drawn from the prior and are not constrained by this exposure")

    chips = bounding_geometry([member.chips for member in members])
    features, basis = prior_features(prior), SpatialBasis(prior, chips, len(members), observations)
    if basis.colours is not None:
        features = with_colour_features(features, prior, members[0].bandwidth)
    compressor = StarCompressor(cutouts, observations, means, features, basis, prior, sampler)

    effects = basis.by_effect([Observation(Position(min(chips), 0, 0))])
    n_functions = {effect: values.shape[1] for effect, values in effects.items()}

    def fit(batches: list[StarBatch]) -> tuple[Hyperparameters, GaussianPosterior]:
        variances = Hyperparameters(features, n_functions, batches)
        return variances, variances.solve(variances.fit(batches))

    hyperparameters, gaussian = fit(compressor.batches())
    if compressor.is_far_from(gaussian):
        hyperparameters, gaussian = fit(compressor.batches(gaussian))
    _ = gaussian.covariance  # Compute it once on all cores, before worker threads each need it.
    indices = {
        number: StarIndex(index, member)
        for index, batch in enumerate(gaussian.batches)
        for member, number in enumerate(batch.numbers.tolist())
    }
    stars = [FieldStar(each, sources[i], indices.get(i)) for i, each in enumerate(observations)]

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
        all_stars=StarList(stars),
        hyperparameters=hyperparameters,
        full=gaussian,
        full_draws=draws,
        uses_network=uses_network(prior, sampler),
        scatter=StarScatter(observations, hyperparameters.factors, chips, n_samples, random.rng),
        floor=-np.inf if _stays_gaussian(prior, sampler) else 0.0,
        key=key,
    )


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
