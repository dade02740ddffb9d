"""The built-in samplers. Each has the signature of `Sampler.draw`, which documents it."""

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

# PSFs (n, 128, 128), and their (dx, dy, flux, sky) if those were held fixed.
Drawn = tuple[Array, Array | None]

# No PSF is this many times as high as the prior's mean.
_MAX_PEAK_RATIO = 100


@dataclass(frozen=True)
class Sampler(SamplerSettings):
    """How draws are made.

    A sampler of your own is a subclass with its own `name` and `draw`.

    Attributes
    ----------
    name : str
        "moment", "gaussian" or "paper".
    operator : str
        "cubic" takes one sample per pixel, and "bilinear16" the paper's mean of 16x16.
    cycles : int
        Rounds of fitting (x, y, flux, sky) and updating the PSF, before the final draws.
    debias_sky : bool
        Whether to undo the bias of the sky that a variance from the observed counts causes.
    levels : int
        Noise levels of `moment`.
    steps, correctors : int
        Of `paper`'s final run.
    cycle_steps : int
        Of each of its cycles, which have no correctors.

    Examples
    --------
    >>> pixelpsf.Sampler("moment", levels=16).operator
    'cubic'
    """

    def _is_built_in(self) -> bool:
        return type(self).draw is Sampler.draw

    def likelihood(self, cutout: Cutout) -> Likelihood:
        """Set up a star's likelihood with this sampler's operator.

        Parameters
        ----------
        cutout : Cutout
            The star's pixels.

        Returns
        -------
        Likelihood
            Of a PSF and its (dx, dy, flux, sky).
        """
        return Likelihood(cutout, self.operator, self.debias_sky)

    def draw(self, problem: LinearProblem, n: int, random: RandomGenerator) -> Drawn:
        """Draw one star's PSFs.

        Parameters
        ----------
        problem : LinearProblem
            The star's linearised likelihood, with its `prior`.
        n : int
            How many.
        random : RandomGenerator
            `random(*shape)` gives seeded unit normals.

        Returns
        -------
        psfs : ndarray
            (n, 128, 128).
        parameters : ndarray or None
            (n, 4) of (dx, dy, flux, sky). If None, they are drawn given each PSF.
        """
        return _BUILT_IN[self.name](self, problem, n, random)


class _UnavailableSampler(Sampler):
    """Stands for a user's own sampler, of which a results folder has the name but not the code."""

    def draw(self, problem: LinearProblem, n: int, random: RandomGenerator) -> Drawn:
        raise InputError(f"the folder was begun with sampler={self.name}; give that again")


def stored_sampler(settings: dict[str, Any]) -> Sampler:
    """Rebuild the sampler from the `settings` that a results folder recorded of it."""
    known = {f.name: settings[f.name] for f in fields(Sampler) if f.name in settings}
    return (Sampler if settings["name"] in SAMPLERS else _UnavailableSampler)(**known)


def as_sampler(sampler: SamplerSettings | str) -> Sampler:
    """Convert a sampler's name or settings to a `Sampler`."""
    if isinstance(sampler, Sampler):
        return sampler
    return Sampler(**asdict(sampler)) if isinstance(sampler, SamplerSettings) else Sampler(sampler)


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


_BUILT_IN = {"gaussian": gaussian, "moment": moment, "paper": paper}
