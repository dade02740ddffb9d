"""The `Sampler` class and the built-in samplers, which share the signature of `Sampler.draw`."""

from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np
from torch import Tensor

from pixelpsf.errors import InputError
from pixelpsf.images.cutout import Cutout
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.linear import LinearProblem
from pixelpsf.inference.moment import draw_components, sample_moment
from pixelpsf.inference.options import SAMPLERS, SamplerSettings
from pixelpsf.inference.paper import sample_paper
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array

# A sampler's result: PSFs (n, 128, 128), and their (dx, dy, flux, sky) or None if not yet drawn.
Drawn = tuple[Array, Array | None]

# A sampler has diverged if a drawn PSF's peak is this many times the peak of the prior's mean PSF.
_MAX_PEAK_RATIO = 100


@dataclass(frozen=True)
class Sampler(SamplerSettings):
    """The method and settings with which PSFs are drawn from a star's posterior.

    To define a custom sampler, subclass this class, set `name` and override `draw`.

    Attributes
    ----------
    name : str
        The sampling method: "moment", "gaussian" or "paper".
    operator : str
        How a PSF is rendered on the pixels. "cubic" takes one spline sample per pixel, and
        "bilinear16" averages 16x16 bilinear samples, as in Stone et al.
    cycles : int
        The maximum number of alternating fits of (x, y, flux, sky) and the PSF before sampling.
    debias_sky : bool
        Whether to correct the sky for the bias caused by variances estimated from observed counts.
    levels : int
        The number of noise levels of the "moment" sampler.
    steps, correctors : int
        The number of SDE steps for the "paper" sampler's final draws, and of Langevin corrector
        steps after each SDE step.
    cycle_steps : int
        The number of SDE steps in each of the "paper" sampler's `cycles`, which use no correctors.

    Examples
    --------
    >>> pixelpsf.Sampler("moment", levels=16).operator
    'cubic'
    """

    def _is_built_in(self) -> bool:
        return type(self).draw is Sampler.draw

    def likelihood(self, cutout: Cutout) -> Likelihood:
        """Build a star's likelihood with this sampler's `operator` and `debias_sky`.

        Parameters
        ----------
        cutout : Cutout
            The star's pixels.

        Returns
        -------
        Likelihood
            The likelihood of the pixels, as a function of the PSF and (dx, dy, flux, sky).
        """
        return Likelihood(cutout, self.operator, self.debias_sky)

    def draw(self, problem: LinearProblem, n: int, random: RandomGenerator) -> Drawn:
        """Draw PSFs from one star's posterior.

        Parameters
        ----------
        problem : LinearProblem
            The star's linearised likelihood, with its `prior`.
        n : int
            The number of draws.
        random : RandomGenerator
            A seeded generator; `random(*shape)` returns standard normal deviates.

        Returns
        -------
        psfs : ndarray
            The drawn PSFs (n, 128, 128).
        parameters : ndarray or None
            The (dx, dy, flux, sky) of each draw, (n, 4), or None to let the caller draw them.
        """
        return _BUILT_IN[self.name](self, problem, n, random)


class _UnavailableSampler(Sampler):
    """A placeholder for a custom sampler that a results folder names but cannot reconstruct."""

    def draw(self, problem: LinearProblem, n: int, random: RandomGenerator) -> Drawn:
        raise InputError(f"these results used the custom sampler={self.name}; give it again")


def stored_sampler(settings: dict[str, Any]) -> Sampler:
    """Rebuild a sampler from the `settings` recorded in a results folder."""
    known = {f.name: settings[f.name] for f in fields(Sampler) if f.name in settings}
    return (Sampler if settings["name"] in SAMPLERS else _UnavailableSampler)(**known)


def as_sampler(sampler: SamplerSettings | str) -> Sampler:
    if isinstance(sampler, Sampler):
        return sampler
    return Sampler(**asdict(sampler)) if isinstance(sampler, SamplerSettings) else Sampler(sampler)


def require_bounded(psfs: Array, prior: Prior) -> Array:
    """Return the PSFs, or raise if the sampler diverged. Normalisation would hide a divergence."""
    if not np.abs(psfs).max() < _MAX_PEAK_RATIO * prior.mean_psf.max():
        raise InputError("the sampler diverged; give it more steps, or try sampler=gaussian")
    return psfs


def positive_psfs(prior: Prior, drawn: Tensor) -> Array:
    """Convert the output of `sample_moment` to PSFs, and clip negative values to zero."""
    z = drawn if prior.denoiser.plain else prior.base.expand(drawn)
    return prior.base.to_psf(z).clamp(min=0).cpu().numpy()


def gaussian(sampler: Sampler, problem: LinearProblem, n: int, random: RandomGenerator) -> Drawn:
    """Draw from the exact posterior under the Gaussian part of the prior, ignoring the network."""
    return problem.prior.psf_from(problem.draw(random(n, problem.rank))), None


def moment(sampler: Sampler, problem: LinearProblem, n: int, random: RandomGenerator) -> Drawn:
    """Draw PSFs with `sample_moment`, after drawing a component of the mixture prior for each."""
    prior = problem.prior
    if prior.is_gaussian:
        return gaussian(sampler, problem, n, random)
    components = draw_components(prior, problem, n, random)
    drawn = sample_moment(prior, problem, components, sampler.levels, random)
    return positive_psfs(prior, drawn), None


def paper(sampler: Sampler, problem: LinearProblem, n: int, random: RandomGenerator) -> Drawn:
    """Alternate (dx, dy, flux, sky) fits and PSF draws (Stone et al.); draw at the last fit."""
    prior, likelihood = problem.prior, problem.likelihood

    def draw(parameters: Array, count: int, steps: int, correctors: int) -> Array:
        z = sample_paper(prior, likelihood, parameters, count, steps, correctors, random)
        return require_bounded(prior.base.to_psf(z).cpu().numpy(), prior)

    parameters = likelihood.fit(prior.mean_psf)
    for _ in range(sampler.cycles):
        parameters = likelihood.fit(draw(parameters, 1, sampler.cycle_steps, 0)[0], parameters)
    return draw(parameters, n, sampler.steps, sampler.correctors), np.tile(parameters, (n, 1))


_BUILT_IN = {"gaussian": gaussian, "moment": moment, "paper": paper}
