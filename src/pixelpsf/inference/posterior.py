"""From one cutout to posterior draws of its PSF, position, flux and sky."""

from dataclasses import dataclass

import numpy as np

from pixelpsf.errors import InputError, require_range
from pixelpsf.images.cutout import Cutout
from pixelpsf.inference.goodness import goodness
from pixelpsf.inference.linearisation import linearise
from pixelpsf.inference.moment import draw_components, sample_moment
from pixelpsf.inference.options import MAX_DRAWS
from pixelpsf.inference.samplers import Sampler, as_sampler, positive_psfs, require_bounded
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.numerics.threads import inference_context
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array

# In standard errors of the flux. One that may well be zero says nothing of a PSF.
_MIN_SNR = 2


@dataclass(frozen=True, eq=False)
class Posterior:
    """Joint draws of one star's PSF, position, flux and sky.

    Get them from `sample_posterior` or `Results.posterior`.

    Attributes
    ----------
    cutout : Cutout
        The star's pixels.
    psf : ndarray
        Effective PSFs (n, 128, 128), indexed [draw, y, x] and centred on [64, 64]. They have the
        prior's `oversampling`, and unit flux within its `norm_radius`.
    x, y : ndarray
        (n,) 0-based positions in the chip's array.
    flux, sky : ndarray
        (n,) in the unit of the data. The sky is that at the cutout's centre.
    model : ndarray
        (n, size, size), each draw's expected data: star, sky, background and neighbours.
    surprise : float
        The PSF's Mahalanobis distance from the prior's Gaussian base, in standard deviations above
        what is expected.
    background : ndarray or None
        (n, size, size), how the sky departs from `sky`; None where it is flat.

    Examples
    --------
    >>> results = pixelpsf.open_results("results")
    >>> star = results.catalog[results.catalog["status"] == "ok"][0]
    >>> results.posterior(star["id"]).psf.shape
    (32, 128, 128)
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
        """Summarise the draws as the catalogue does.

        Returns
        -------
        dict
            Means, standard deviations (`*_err`) and fit statistics.
        """
        # `paper` holds all four fixed, so its draws say nothing of their errors.
        summary, varied = {}, np.ptp(self.x) > 0
        for name in ("x", "y", "flux", "sky"):
            draws = getattr(self, name)
            summary[name] = float(draws.mean())
            summary[f"{name}_err"] = float(draws.std(ddof=1)) if varied else np.nan
        return summary | goodness(self.cutout, self.model) | {"surprise": self.surprise}


@inference_context()
def sample_posterior(
    cutout: Cutout,
    prior: Prior,
    *,
    n_samples: int = 32,
    seed: int = 0,
    sampler: Sampler | str = "moment",
) -> Posterior:
    """Draw from the posterior of one star.

    The model is `data ~ N(flux * PSF(pixel - position) + sky, noise)` (Stone et al.). The draws
    depend only on the seed and that star.

    Parameters
    ----------
    cutout : Cutout
        The star's pixels, of the prior's `cutout_size`.
    prior : Prior
        What PSFs the camera can have.
    n_samples : int
        How many PSFs to draw.
    seed : int
        Fixes the draws.
    sampler : Sampler or str
        How they are drawn.

    Returns
    -------
    Posterior
        The draws.

    Raises
    ------
    InputError
        If the cutout has too few usable pixels, or no star.

    Examples
    --------
    >>> cutout = pixelpsf.Cutout.from_image(data, variance, x=30.3, y=28.6)
    >>> posterior = pixelpsf.sample_posterior(cutout, pixelpsf.load_prior(), n_samples=8)
    >>> round(float(posterior.x.mean()), 1)
    30.3
    """
    require_range("n_samples", n_samples, 1, MAX_DRAWS, whole=True)
    sampler = as_sampler(sampler)
    random = RandomGenerator(
        seed, cutout.exposure, *map(round, cutout.detector_position), device=prior.device
    )
    problem = linearise(cutout, prior, sampler)
    likelihood, parameters = problem.likelihood, problem.parameters
    if not parameters[2] > _MIN_SNR * likelihood.errors(problem.psf, parameters)[2]:
        raise InputError(f"no star: the flux at the cutout's centre is under {_MIN_SNR} sigma")

    psfs, draws = sampler.draw(problem, n_samples, random)
    require_bounded(psfs, prior)
    if draws is None:
        draws = likelihood.draw_parameters(psfs, parameters, random(n_samples, 4).cpu().numpy())
    draws[:, 2] *= prior.psf_grid.enclosed_flux(psfs, prior.norm_radius)
    psfs = prior.psf_grid.normalise(psfs, prior.norm_radius)
    if not (np.isfinite(psfs).all() and np.isfinite(draws).all()):
        raise InputError("the sampler diverged")
    dx, dy, flux, sky = draws.T
    model, background = likelihood.model(psfs, draws).astype(np.float32), None
    if likelihood.nuisance_basis is not None:
        noise = random(n_samples, len(likelihood.nuisance_basis)).cpu().numpy()
        background = likelihood.draw_nuisance(psfs, draws, noise).astype(np.float32)
        model += background
    x, y = cutout.centre
    surprise = round(problem.mahalanobis_excess(), 6)  # As a header keeps it.
    return Posterior(cutout, psfs, x + dx, y + dy, flux, sky, model, surprise, background)


@inference_context()
def sample_prior(prior: Prior, n_samples: int = 32, *, seed: int = 0, levels: int = 32) -> Array:
    """Draw PSFs from a prior alone.

    Parameters
    ----------
    prior : Prior
        As from `load_prior`.
    n_samples : int
        How many PSFs to draw.
    seed : int
        Fixes the draws.
    levels : int
        How many noise levels the diffusion passes through.

    Returns
    -------
    ndarray
        Effective PSFs (n, 128, 128), as those of a `Posterior`.

    Examples
    --------
    >>> pixelpsf.sample_prior(pixelpsf.load_prior(), 2, levels=8).shape
    (2, 128, 128)
    """
    require_range("n_samples", n_samples, 1, MAX_DRAWS, whole=True)
    random = RandomGenerator(seed, "prior", device=prior.device)
    z = sample_moment(prior, None, draw_components(prior, None, n_samples, random), levels, random)
    return prior.psf_grid.normalise(positive_psfs(prior, z), prior.norm_radius)
