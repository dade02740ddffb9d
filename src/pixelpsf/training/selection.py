"""Scoring a prior on stars that it was not trained on."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.images.cutout import Cutout
from pixelpsf.inference.likelihood import MIN_CENTRAL_PIXELS, Likelihood
from pixelpsf.inference.posterior import sample_posterior
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.raster import Array, Raster
from pixelpsf.psf.rendering import render
from pixelpsf.simulation.stars import READ_NOISE, SKY, simulate_star

# A bright star shows whether a prior is too narrow to follow the data. A faint one, with this
# signal over the sky's noise, shows what it knows.
_BRIGHT_ELECTRONS, _FAINT_SNR = 2e5, 60
# Of a star's central pixels: enough to place it, and so few that the prior must supply the rest.
_SHOWN_FRACTION = 0.25


@dataclass(frozen=True)
class Assessment:
    """How well a prior does on held-out stars.

    Attributes
    ----------
    scores : dict[str, float]
        By name. "score" chooses checkpoints and is what a sweep minimises.
    posterior : dict[str, ndarray]
        Rows of images of one held-out star, by their labels.
    """

    scores: dict[str, float]
    posterior: dict[str, Array] = field(default_factory=dict)


def psf_error(psf: Array, truth: Array, raster: Raster) -> float:
    """What a PSF leaves of a noise-free star, over its norm. Position, flux and sky are fitted."""
    star = render(truth / truth.max(), 0.25, 0.25, raster=raster)
    likelihood = Likelihood(Cutout(star, np.full_like(star, 1e-8)), debias_sky=False)
    left = star - likelihood.star(psf, likelihood.fit(psf))
    return float(np.linalg.norm(left) / np.linalg.norm(star))


def held_out_chi2(prior: Prior, psf: Array, seed: int) -> float:
    """The reduced chi-square in the centre of a bright star with this PSF."""
    cutout, _ = simulate_star(
        psf, _BRIGHT_ELECTRONS, np.random.default_rng(seed), raster=prior.raster
    )
    fit = sample_posterior(cutout, prior, n_samples=4, seed=seed).summary()
    return fit["chi2_central"] / fit["n_central"]


def assess(truths: Sequence[tuple[Prior, Array]]) -> Assessment:
    """Sample stars that are simulated from held-out PSFs.

    `score = psf_error * max(chi2, 1)`, with geometric means over the stars. The error alone would
    go on rewarding a prior that is too narrow to fit bright stars.
    """
    logs, pictures = [], dict[str, Array]()
    for seed, (prior, psf) in enumerate(truths):
        raster = prior.raster
        psf = raster.normalise(psf.astype(float), prior.norm_radius)
        noise = (SKY + READ_NOISE**2) ** 0.5
        electrons = _FAINT_SNR * noise * raster.oversampling / np.linalg.norm(psf)
        faint, _ = simulate_star(psf, electrons, np.random.default_rng(seed), raster=raster)
        ours, base = (sample_posterior(faint, prior, sampler=s).psf for s in ("moment", "gaussian"))
        errors = [psf_error(draws.mean(0), psf, raster) for draws in (ours, base)]
        logs.append(np.log([*errors, held_out_chi2(prior, psf, seed)]))
        pictures = pictures or {
            label: np.array([psf, draws.mean(0), *draws[:4]])
            for label, draws in (("Network", ours), ("Base alone", base))
        }
    error, of_base, chi2 = np.exp(np.mean(logs, 0)).tolist()
    scores = {"psf_error": error, "psf_error_over_base": error / of_base, "chi2": chi2}
    return Assessment(scores | {"score": error * max(chi2, 1)}, pictures)


def hidden_pixel_misfit(prior: Prior, stars: Sequence[Cutout]) -> float:
    """How well a few of each star's central pixels predict the others, as a reduced chi-square.

    The variance includes the draws', and its logarithm is added, so that no prior gains by being
    wide. Stars are averaged geometrically, lest one blend decide.
    """
    logs = []
    for seed, star in enumerate(stars):
        central = np.flatnonzero(star.good & star.raster.central)
        shown = max(MIN_CENTRAL_PIXELS, round(_SHOWN_FRACTION * len(central)))
        hidden = np.zeros_like(star.good)
        hidden.flat[np.random.default_rng(seed).permutation(central)[shown:]] = True
        with suppress(InputError):
            models = sample_posterior(star.masking(hidden), prior, seed=seed).model[:, hidden]
            noise = star.variance[hidden]
            widening = 1 + models.var(0, ddof=1) / noise
            terms = (star.data[hidden] - models.mean(0)) ** 2 / noise / widening + np.log(widening)
            logs += [np.log(terms.mean())] if terms.size else []
    if not logs:
        raise InputError("no held-out star could be fitted; raise source.held_out")
    return float(np.exp(np.mean(logs)))
