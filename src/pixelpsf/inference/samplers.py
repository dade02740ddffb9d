"""The built-in samplers. Each has the signature of `Sampler.draw`, which documents it."""

import numpy as np
from torch import Tensor

from pixelpsf.errors import InputError
from pixelpsf.inference.linear import LinearProblem
from pixelpsf.inference.moment import draw_components, sample_moment
from pixelpsf.inference.paper import sample_paper
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.options.sampling import Sampler
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.raster import Array

# PSFs (n, 128, 128), and their (dx, dy, flux, sky) if those were held fixed.
Drawn = tuple[Array, Array | None]

# No PSF is this many times as high as the prior's mean.
_MAX_PEAK_RATIO = 100


def require_bounded(psfs: Array, prior: Prior) -> Array:
    """Return the PSFs, or raise if they ran to large values, which normalising would hide."""
    if not np.abs(psfs).max() < _MAX_PEAK_RATIO * prior.mean_psf.max():
        raise InputError("the sampler diverged; give it more steps, or try sampler=gaussian")
    return psfs


def positive_psfs(prior: Prior, drawn: Tensor) -> Array:
    """Turn `sample_moment`'s draws into PSFs, clipping the faint samples that fall below zero."""
    z = drawn if prior.denoiser.plain else prior.base.expand(drawn)
    return prior.base.to_psf(z).clamp(min=0).cpu().numpy()


def gaussian(sampler: Sampler, problem: LinearProblem, n: int, random: RandomGenerator) -> Drawn:
    """Draw exactly from the posterior under the Gaussian base, without the network."""
    return problem.prior.psf_from(problem.draw(random(n, problem.rank))), None


def moment(sampler: Sampler, problem: LinearProblem, n: int, random: RandomGenerator) -> Drawn:
    """Draw a mixture component for each PSF, and then the PSF by `sample_moment`."""
    prior = problem.prior
    if prior.is_gaussian:
        return gaussian(sampler, problem, n, random)
    components = draw_components(prior, problem, n, random)
    drawn = sample_moment(prior, problem, components, sampler.levels, random)
    return positive_psfs(prior, drawn), None


def paper(sampler: Sampler, problem: LinearProblem, n: int, random: RandomGenerator) -> Drawn:
    """Run the paper's cycles of fitting and sampling, then draw at the last (dx, dy, flux, sky)."""
    prior, likelihood = problem.prior, problem.likelihood

    def draw(parameters: Array, count: int, steps: int, correctors: int) -> Array:
        z = sample_paper(prior, likelihood, parameters, count, steps, correctors, random)
        return require_bounded(prior.base.to_psf(z).cpu().numpy(), prior)

    parameters = likelihood.fit(prior.mean_psf)
    for _ in range(sampler.cycles):
        parameters = likelihood.fit(draw(parameters, 1, sampler.cycle_steps, 0)[0], parameters)
    return draw(parameters, n, sampler.steps, sampler.correctors), np.tile(parameters, (n, 1))


BUILT_IN = {"gaussian": gaussian, "moment": moment, "paper": paper}
