"""From each star's cutout to a small linear problem in the weights of the field's features."""

from collections.abc import Sequence

import numpy as np

from pixelpsf.field.features import Features
from pixelpsf.field.hierarchy import CompressedStar
from pixelpsf.field.hyperparameters import typical_variances
from pixelpsf.field.spatial import Effect, Site, SpatialBasis
from pixelpsf.images.cutout import Cutout
from pixelpsf.inference.background import with_confusion
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.linear import LinearProblem
from pixelpsf.inference.linearisation import linearise
from pixelpsf.inference.samplers import Sampler
from pixelpsf.numerics.threads import thread_map
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array

# A star is linearised about the mean PSF of this many others.
_N_NEIGHBOURS = 5


def compress_stars(
    cutouts: Sequence[Cutout],
    sites: Sequence[Site],
    mean_psfs: Sequence[Array],
    features: Features,
    basis: SpatialBasis,
    prior: Prior,
    sampler: Sampler,
) -> list[CompressedStar]:
    """Linearise each star's pixels in the features' weights, with all else marginalised.

    Flux and position are marginalised about the PSF of the nearest other stars. About each star's
    own, a field that shrank to nothing would take the misfits with it, and seem to fit.

    Parameters
    ----------
    cutouts, sites : list of Cutout and list of Site
        The stars, and where they are.
    mean_psfs : list of ndarray
        The PSF (128, 128) that is expected at each, from which the features depart.
    features, basis : Features and SpatialBasis
        The field's.
    prior, sampler : Prior and Sampler
        With which each star is first fitted alone.

    Returns
    -------
    list of CompressedStar
        One for each cutout.
    """

    def fit_alone(cutout: Cutout) -> tuple[Likelihood, Array, Array]:
        problem = linearise(cutout, prior, sampler)
        return with_confusion(problem), problem.psf, problem.parameters

    fits = list(thread_map(fit_alone, cutouts))
    departures = [psf - mean for (_, psf, _), mean in zip(fits, mean_psfs, strict=True)]
    places = np.array([site[:4] for site in sites], float)
    sigmas = typical_variances(features)[Effect.SHARED].sqrt()

    def compress(star: int) -> CompressedStar:
        likelihood, _, parameters = fits[star]
        psf = mean_psfs[star] + np.mean([departures[i] for i in _neighbours(places, star)], axis=0)
        problem = LinearProblem.around(likelihood, prior, psf, parameters)
        design = problem.observe(features.coefficients, features.profiles).T
        data = problem.beyond(mean_psfs[star])
        return CompressedStar.from_pixels(design.cpu(), data.cpu(), sigmas, basis(sites[star]))

    return list(thread_map(compress, range(len(cutouts))))


def _neighbours(places: Array, star: int) -> Array:
    """Index the nearest other rows of (chip, x, y, exposure); a lone star is its own neighbour.

    Those in its exposure come first, and of those the ones on its chip.
    """
    chip, x, y, exposure = (places - places[star]).T
    order = np.lexsort([np.hypot(x, y), chip != 0, exposure != 0])
    return order[order != star][:_N_NEIGHBOURS] if len(order) > 1 else order
