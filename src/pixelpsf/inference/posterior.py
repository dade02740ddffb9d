"""Posterior draws of one star's PSF, position, flux and sky, and draws of PSFs from a prior."""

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

# The minimum signal-to-noise ratio of a star. A flux consistent with zero cannot constrain a PSF.
_MIN_SNR = 2


@dataclass(frozen=True, eq=False)
class Posterior:
    """Joint posterior draws of one star's PSF, position, flux and sky.

    `sample_posterior` and `Results.posterior` return instances of this class.

    Attributes
    ----------
    cutout : Cutout
        The star's pixels.
    psf : ndarray
        Effective PSFs (n, 128, 128), indexed [draw, y, x] and centred on [64, 64]. They have the
        prior's `oversampling`, and unit flux within its `norm_radius`.
    x, y : ndarray
        The star's position in each draw, (n,), in 0-based pixels of the chip's array.
    flux, sky : ndarray
        The star's flux, and the sky level at the cutout's centre: (n,), in the unit of the data.
    model : ndarray
        The expected data (n, size, size) of each draw: star, sky, background and neighbours.
    surprise : float
        How unusual the PSF is under the Gaussian part of the prior: the excess of its squared
        Mahalanobis distance over the expected value, in standard deviations.
    background : ndarray or None
        The extra light (n, size, size) on top of the constant `sky`, or None if the sky is flat.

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
        """Compute the summary statistics of the draws that the star catalogue lists.

        Returns
        -------
        dict
            The means and standard deviations (`*_err`) of `x`, `y`, `flux` and `sky`, the
            goodness-of-fit statistics, and `surprise`.
        """
        # The `paper` sampler holds position, flux and sky fixed, so their errors are undefined.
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
    """Draw from the joint posterior of one star's PSF, position, flux and sky.

    The model is `data ~ N(flux * PSF(pixel - position) + sky, noise)` (Stone et al.). The random
    numbers depend only on the seed and on the star's exposure and position.

    Parameters
    ----------
    cutout : Cutout
        The star's pixels, of the prior's `cutout_size`.
    prior : Prior
        The prior distribution of the camera's PSFs.
    n_samples : int
        The number of draws.
    seed : int
        The seed of the random number generator.
    sampler : Sampler or str
        A `Sampler`, or the name of a built-in one: "moment", "gaussian" or "paper".

    Returns
    -------
    Posterior
        The draws of the PSF, position, flux and sky.

    Raises
    ------
    InputError
        If the cutout has too few usable pixels or contains no star, or if the sampler diverges.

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
        raise InputError(f"no star at the cutout's centre: the flux is below {_MIN_SNR} sigma")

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
    # Rounded so that a FITS header stores it exactly.
    surprise = round(problem.mahalanobis_excess(), 6)
    return Posterior(cutout, psfs, x + dx, y + dy, flux, sky, model, surprise, background)


@inference_context()
def sample_prior(prior: Prior, n_samples: int = 32, *, seed: int = 0, levels: int = 32) -> Array:
    """Draw PSFs from a prior, without conditioning on any data.

    Parameters
    ----------
    prior : Prior
        The prior to draw from, such as one that `load_prior` returns.
    n_samples : int
        The number of PSFs to draw.
    seed : int
        The seed of the random number generator.
    levels : int
        The number of noise levels in the reverse diffusion.

    Returns
    -------
    ndarray
        Effective PSFs (n, 128, 128), with the same conventions as `Posterior.psf`.

    Examples
    --------
    >>> pixelpsf.sample_prior(pixelpsf.load_prior(), 2, levels=8).shape
    (2, 128, 128)
    """
    require_range("n_samples", n_samples, 1, MAX_DRAWS, whole=True)
    random = RandomGenerator(seed, "prior", device=prior.device)
    z = sample_moment(prior, None, draw_components(prior, None, n_samples, random), levels, random)
    return prior.psf_grid.normalise(positive_psfs(prior, z), prior.norm_radius)
