"""Scoring a prior on stars that it was not trained on, which is how a checkpoint is chosen."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.images.cutout import Cutout
from pixelpsf.inference.likelihood import MIN_CENTRAL_PIXELS, Likelihood
from pixelpsf.inference.posterior import sample_posterior
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array, PSFGrid
from pixelpsf.psf.rendering import render
from pixelpsf.training.simulation.stars import READ_NOISE, SKY, simulate_star

# The flux of a bright star, which shows whether a prior is too narrow to follow the data.
_BRIGHT_ELECTRONS = 2e5
# The signal over the sky's noise of a faint star, which shows what a prior knows.
_FAINT_SNR = 60
# The fraction of a real star's central pixels that are fitted: enough to place it, and so few that
# the prior must supply the rest.
_SHOWN_FRACTION = 0.25

# Scores by name, and labelled rows of images of one star. "score" chooses the checkpoint.
Validation = tuple[dict[str, float], dict[str, Array]]


def psf_error(psf: Array, truth: Array, psf_grid: PSFGrid) -> float:
    """Measure a PSF's error by what it leaves of a noise-free star.

    Parameters
    ----------
    psf, truth : ndarray
        Two ePSFs (128, 128). The star is drawn with `truth`, a quarter of a pixel off centre in x
        and y, and is fitted with `psf` for its position, flux and sky.
    psf_grid : PSFGrid
        Their sampling.

    Returns
    -------
    float
        The norm of the residual over that of the star.
    """
    star = render(truth / truth.max(), 0.25, 0.25, psf_grid=psf_grid)
    likelihood = Likelihood(Cutout(star, np.full_like(star, 1e-8)), debias_sky=False)
    residual = star - likelihood.star(psf, likelihood.fit(psf))
    return float(np.linalg.norm(residual) / np.linalg.norm(star))


def held_out_chi2(prior: Prior, psf: Array, seed: int) -> float:
    """Fit a bright star that is simulated with `psf`, and give its central reduced chi-square."""
    rng = np.random.default_rng(seed)
    cutout, _ = simulate_star(psf, _BRIGHT_ELECTRONS, rng, psf_grid=prior.psf_grid)
    fit = sample_posterior(cutout, prior, n_samples=4, seed=seed).summary()
    return fit["chi2_central"] / fit["n_central"]


def score_on_simulations(truths: Sequence[tuple[Prior, Array]]) -> Validation:
    """Score priors on a faint and a bright star that are simulated from each held-out PSF.

    `score = psf_error * max(chi2, 1)`, with geometric means over the stars. The error alone would
    go on rewarding a prior that is too narrow to fit bright stars.

    Parameters
    ----------
    truths : sequence of (Prior, ndarray)
        Each true ePSF (128, 128), after the prior to sample it with.

    Returns
    -------
    scores : dict of str to float
        "psf_error", "psf_error_over_base", "chi2" and "score".
    images : dict of str to ndarray
        For the network and for the base alone: the first faint star's truth, its posterior mean
        and four draws, as (6, 128, 128).
    """
    logs, images = [], dict[str, Array]()
    for seed, (prior, psf) in enumerate(truths):
        psf_grid = prior.psf_grid
        psf = psf_grid.normalise(psf.astype(float), prior.norm_radius)
        noise = (SKY + READ_NOISE**2) ** 0.5
        electrons = _FAINT_SNR * noise * psf_grid.oversampling / np.linalg.norm(psf)
        faint, _ = simulate_star(psf, electrons, np.random.default_rng(seed), psf_grid=psf_grid)
        ours, base = (sample_posterior(faint, prior, sampler=s).psf for s in ("moment", "gaussian"))
        errors = [psf_error(draws.mean(0), psf, psf_grid) for draws in (ours, base)]
        logs.append(np.log([*errors, held_out_chi2(prior, psf, seed)]))
        images = images or {
            label: np.array([psf, draws.mean(0), *draws[:4]])
            for label, draws in (("Network", ours), ("Base alone", base))
        }
    error, base_error, chi2 = np.exp(np.mean(logs, 0)).tolist()
    scores = {"psf_error": error, "psf_error_over_base": error / base_error, "chi2": chi2}
    return scores | {"score": error * max(chi2, 1)}, images


def hidden_pixel_misfit(prior: Prior, stars: Sequence[Cutout]) -> float:
    """Score a prior on real stars, by how well a quarter of their central pixels predict the rest.

    For each star it is the mean over the hidden pixels of `r² / (v + w) + log(1 + w / v)`, where
    `r` is the residual, `v` the noise's variance and `w` that of the draws. The logarithm keeps a
    prior from gaining by being wide.

    Parameters
    ----------
    prior : Prior
        The prior to score.
    stars : sequence of Cutout
        Stars that it was not trained on. Those that cannot be fitted are skipped.

    Returns
    -------
    float
        Like a reduced chi-square. The mean over stars is geometric, so that no one blend decides.
    """
    logs = []
    for seed, star in enumerate(stars):
        central = np.flatnonzero(star.good & star.psf_grid.central)
        shown = max(MIN_CENTRAL_PIXELS, round(_SHOWN_FRACTION * len(central)))
        hidden = np.zeros_like(star.good)
        hidden.flat[np.random.default_rng(seed).permutation(central)[shown:]] = True
        with suppress(InputError):
            models = sample_posterior(star.masking(hidden), prior, seed=seed).model[:, hidden]
            noise = star.variance[hidden]
            widening = 1 + models.var(0, ddof=1) / noise
            terms = (star.data[hidden] - models.mean(0)) ** 2 / noise / widening + np.log(widening)
            if terms.size:
                logs.append(np.log(terms.mean()))
    if not logs:
        raise InputError("no held-out star could be fitted; raise source.held_out")
    return float(np.exp(np.mean(logs)))
