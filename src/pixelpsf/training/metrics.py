"""Validation scores of a prior on held-out stars, which are used to select the best checkpoint."""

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

# The flux of the bright validation star, which tests whether a prior is too narrow to fit the data.
_BRIGHT_ELECTRONS = 2e5
# The sky-limited signal-to-noise ratio of the faint validation star. Its posterior depends mostly
# on the prior, so it tests the prior's accuracy.
_FAINT_SNR = 60
# The fraction of a real star's central pixels that are fitted in validation. It is enough to
# measure the position, but small enough that the other pixels must be predicted by the prior.
_FITTED_FRACTION = 0.25

# Named validation scores ("score" selects the checkpoint), and rows of one star's PSF images.
Validation = tuple[dict[str, float], dict[str, Array]]


def psf_error(psf: Array, truth: Array, psf_grid: PSFGrid, operator: str = "cubic") -> float:
    """Return `|residual| / |star|` after fitting `psf` to a noise-free star made from `truth`.

    The star is 0.25 pixel off centre in x and y, and its position, flux and sky are fitted.
    `operator` renders `psf`, as in `Likelihood`.
    """
    star = render(truth / truth.max(), 0.25, 0.25, psf_grid=psf_grid)
    likelihood = Likelihood(Cutout(star, np.full_like(star, 1e-8)), operator, debias_sky=False)
    residual = star - likelihood.star(psf, likelihood.fit(psf))
    return float(np.linalg.norm(residual) / np.linalg.norm(star))


def held_out_chi2(prior: Prior, psf: Array, seed: int) -> float:
    """Fit a bright star simulated from `psf`, and return the central chi-square per pixel."""
    rng = np.random.default_rng(seed)
    cutout, _ = simulate_star(psf, _BRIGHT_ELECTRONS, rng, psf_grid=prior.psf_grid)
    fit = sample_posterior(cutout, prior, n_samples=4, seed=seed).summary()
    return fit["chi2_central"] / fit["n_central"]


def score_on_simulations(truths: Sequence[tuple[Prior, Array]]) -> Validation:
    """Score each prior on a faint and a bright star simulated from its true PSF (128, 128).

    `score = psf_error * max(chi2, 1)`, where the PSF error is from the faint stars, the reduced
    chi-square is from the bright stars, and both are geometric means. The PSF error alone would
    reward a prior that is too narrow to fit bright stars. The images (6, 128, 128) are the true
    PSF, the posterior mean and four draws for the first faint star, with and without the network.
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
    """Score a prior by fitting real stars with 75% of their central pixels hidden.

    A star's score is the mean over the hidden pixels of `r² / (v + w) + log(1 + w / v)`, where `r`
    is the residual, `v` is the noise variance and `w` is the variance of the posterior draws. It
    resembles a reduced chi-square, and the logarithm penalises a wide prior. Stars that cannot be
    fitted are skipped. The mean over stars is geometric, so that a single blend cannot dominate.
    """
    logs = []
    for seed, star in enumerate(stars):
        central = np.flatnonzero(star.good & star.psf_grid.central)
        n_fitted = max(MIN_CENTRAL_PIXELS, round(_FITTED_FRACTION * len(central)))
        hidden = np.zeros_like(star.good)
        hidden.flat[np.random.default_rng(seed).permutation(central)[n_fitted:]] = True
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
