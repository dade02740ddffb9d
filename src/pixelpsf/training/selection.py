"""Scoring a prior on stars that it was not trained on."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pixelpsf.conventions import Array
from pixelpsf.errors import InputError
from pixelpsf.frames.cutout import Cutout
from pixelpsf.inference.likelihood import MIN_CENTRAL_PIXELS
from pixelpsf.inference.posterior import sample_posterior
from pixelpsf.prior.prior import Prior
from pixelpsf.simulation.stars import simulate_star

# Bright, since that is where a narrow prior fails to follow the data.
_ELECTRONS = 2e5
# Of a star's central pixels: enough to place it, and so few that the prior must supply the rest.
_SHOWN_SHARE = 0.25


def held_out_chi2(prior: Prior, psfs: Array) -> float:
    """Central chi-square a pixel of posterior draws, for stars made from held-out PSFs."""
    rng = np.random.default_rng(0)
    chi2 = []
    for seed, psf in enumerate(prior.raster.normalise(psfs, prior.norm_radius)):
        cutout, _ = simulate_star(psf, _ELECTRONS, rng, raster=prior.raster)
        fit = sample_posterior(cutout, prior, n_samples=4, seed=seed).summary()
        chi2.append(fit["chi2_central"] / fit["n_central"])
    return float(np.mean(chi2))


def hidden_pixel_misfit(prior: Prior, stars: Sequence[Cutout]) -> float:
    """How well a few of each star's central pixels predict the others, as a chi-square a pixel.

    The variance includes the draws', and its logarithm is added, so that no prior gains by being
    wide. Stars are averaged geometrically, lest one blend decide.
    """
    logs = []
    for seed, star in enumerate(stars):
        central = np.flatnonzero(star.good & star.raster.central)
        shown = max(MIN_CENTRAL_PIXELS, round(_SHOWN_SHARE * len(central)))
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


def checkpoint_score(validation_loss: float, chi2: float) -> float:
    """Lower is better. The loss alone would go on rewarding a prior too narrow to fit stars."""
    return validation_loss + max(chi2 - 1, 0)
