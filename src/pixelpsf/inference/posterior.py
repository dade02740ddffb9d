"""From one cutout to posterior draws of its PSF, position, flux and sky."""

from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pixelpsf.conventions import Array
from pixelpsf.errors import InputError, require_range
from pixelpsf.frames.cutout import Cutout
from pixelpsf.inference.background import ANY, FLAT, linearise
from pixelpsf.inference.goodness import goodness
from pixelpsf.inference.linear import LinearProblem
from pixelpsf.inference.moment import sample_moment
from pixelpsf.inference.noise import Noise
from pixelpsf.inference.placement import draw_placement
from pixelpsf.inference.samplers import positive_psfs, require_bounded
from pixelpsf.machine import torch_has_the_cores
from pixelpsf.options.sampling import MAX_DRAWS, Sampler
from pixelpsf.prior.prior import Prior

# A flux that may well be zero says nothing of a PSF.
_LEAST_SIGMA = 2
# Where each star was linearised, so that its field and its own posterior do not both seek that.
_settled: WeakKeyDictionary[Cutout, dict[tuple[Sampler, str], Any]] = WeakKeyDictionary()


def problem_of(sampler: Sampler, cutout: Cutout, prior: Prior) -> LinearProblem:
    """A star's linearised likelihood. The paper's sampler keeps the paper's constant sky."""
    likelihood, known = sampler.likelihood(cutout), _settled.setdefault(cutout, {})
    if prior.sha256 and (sampler, prior.sha256) in known:
        clutter, *about = known[sampler, prior.sha256]
        return LinearProblem.around(replace(likelihood, clutter=clutter), prior, *about)
    problem = linearise(
        likelihood, prior, sampler.cycles, kinds=FLAT if sampler.name == "paper" else ANY
    )
    known[sampler, prior.sha256] = problem.likelihood.clutter, problem.psf, problem.parameters
    return problem


@dataclass(frozen=True, eq=False)
class Posterior:
    """Joint draws for one star.

    Attributes:
        psf: (n, 128, 128) ePSFs [y, x] at the prior's `oversampling`, centred on [64, 64], with
            unit flux within its `norm_radius`.
        x, y: (n,) 0-based positions in the chip's array.
        flux, sky: (n,) in the units of the data. The sky is that at the cutout's centre.
        model: (n, size, size) each draw's expected data: star, sky, background and neighbours.
        surprise: how unusual the PSF is for the prior's Gaussian base, in standard deviations.
        background: (n, size, size) how the sky departs from `sky`; None where it is flat.
    """

    cutout: Cutout
    psf: Array
    x: Array
    y: Array
    flux: Array
    sky: Array
    model: Array
    surprise: float
    background: Array | None = None

    def summary(self) -> dict[str, float]:
        """Means, standard deviations (`*_err`) and fit statistics, as in the catalogue."""
        # `paper` holds all four fixed, so its draws say nothing of their errors.
        summary, varied = {}, np.ptp(self.x) > 0
        for name in ("x", "y", "flux", "sky"):
            draws = getattr(self, name)
            summary[name] = float(draws.mean())
            summary[f"{name}_err"] = float(draws.std(ddof=1)) if varied else np.nan
        return summary | goodness(self.cutout, self.model) | {"surprise": self.surprise}


@torch_has_the_cores()
def sample_posterior(
    cutout: Cutout,
    prior: Prior,
    *,
    n_samples: int = 32,
    seed: int = 0,
    sampler: Sampler | str = "moment",
) -> Posterior:
    """Draw from the posterior of one star. The draws depend only on the seed and that star.

    Raises InputError if the cutout has too few usable pixels, or no star.
    """
    require_range("n_samples", n_samples, 1, MAX_DRAWS, whole=True)
    sampler = Sampler(sampler) if isinstance(sampler, str) else sampler
    noise = Noise(seed, cutout.exposure, *map(round, cutout.detector_position), device=prior.device)
    problem = problem_of(sampler, cutout, prior)
    likelihood, parameters = problem.likelihood, problem.parameters
    if not parameters[2] > _LEAST_SIGMA * likelihood.errors(problem.psf, parameters)[2]:
        raise InputError(f"no star: the flux at the cutout's centre is under {_LEAST_SIGMA} sigma")

    psfs, draws = sampler.draw(problem, n_samples, noise)
    require_bounded(psfs, prior)
    if draws is None:
        draws = likelihood.draw_parameters(psfs, parameters, noise(n_samples, 4).cpu().numpy())
    draws[:, 2] *= prior.raster.enclosed_flux(psfs, prior.norm_radius)
    psfs = prior.raster.normalise(psfs, prior.norm_radius)
    if not (np.isfinite(psfs).all() and np.isfinite(draws).all()):
        raise InputError("the sampler diverged")
    dx, dy, flux, sky = draws.T
    model, background = likelihood.model(psfs, draws).astype(np.float32), None
    if likelihood.clutter is not None:
        unit = noise(n_samples, len(likelihood.clutter)).cpu().numpy()
        background = likelihood.draw_clutter(psfs, draws, unit).astype(np.float32)
        model += background
    x, y = cutout.centre
    surprise = round(problem.surprise(), 6)  # As a header keeps it.
    return Posterior(cutout, psfs, x + dx, y + dy, flux, sky, model, surprise, background)


@torch_has_the_cores()
def sample_prior(prior: Prior, n_samples: int = 32, *, seed: int = 0, levels: int = 32) -> Array:
    """ePSFs (n, 128, 128) drawn from the prior alone."""
    require_range("n_samples", n_samples, 1, MAX_DRAWS, whole=True)
    noise = Noise(seed, "prior", device=prior.device)
    z = sample_moment(prior, None, draw_placement(prior, None, n_samples, noise), levels, noise)
    return prior.raster.normalise(positive_psfs(prior, z), prior.norm_radius)
