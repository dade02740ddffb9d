"""Coverage of a known truth by each sampler, from faint to bright and with pixels masked."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import ELECTRONS, OUTPUT, held_out_psfs, options, show
from benchmarks.posterior import CORE
from pixelpsf import Sampler, sample_posterior
from pixelpsf.psf.plotting import save_figure
from pixelpsf.training.simulation.stars import simulate_star

LEVELS = np.linspace(0, 1, 21)
# The paper's sampler is a thousand times slower, so it gets fewer stars, draws and steps.
RUNS = {
    "moment": (Sampler("moment"), 8, 32),
    "gaussian": (Sampler("gaussian"), 28, 32),
    "paper": (Sampler("paper", steps=192, correctors=1, cycle_steps=128), 2, 12),
}


def credibility(draws, truth, rng):
    """The smallest central interval that holds the truth; uniform if the draws are calibrated."""
    rank = (draws < truth).sum(0) + rng.random(np.shape(truth))
    return np.abs(2 * rank / (len(draws) + 1) - 1)


def measure(prior, psfs, run, electrons, masked):
    sampler, n_stars, n_samples = run
    rng, core, flux, width, chi2 = (
        np.random.default_rng([int(electrons), int(masked * 10)]),
        [],
        [],
        [],
        [],
    )
    for seed, truth in enumerate(rng.permutation(psfs)[:n_stars]):
        cutout = simulate_star(truth, electrons, rng)[0].masking(rng.random((32, 32)) < masked)
        posterior = sample_posterior(cutout, prior, n_samples=n_samples, seed=seed, sampler=sampler)
        fit = posterior.summary()
        core.append(credibility(posterior.psf[:, CORE], truth[CORE], rng))
        flux.append((fit["flux"] - electrons) / fit["flux_err"])
        width.append(np.linalg.norm(posterior.psf.std(0, ddof=1)) / np.linalg.norm(truth))
        chi2.append(fit["chi2_central"] / fit["n_central"])
    return np.ravel(core), {
        "central chi2": np.mean(chi2),
        "in 68% interval": 100 * np.mean(np.ravel(core) < 0.68),
        "in 90% interval": 100 * np.mean(np.ravel(core) < 0.9),
        "flux error / flux_err": np.sqrt(np.mean(np.square(flux))),
        "PSF spread, %": 100 * np.mean(width),
    }


if __name__ == "__main__":
    arguments, prior = options(__doc__, samplers=list(RUNS))
    psfs, rows = held_out_psfs()[0], []
    figure = Figure((9.5, 3.4), layout="constrained")
    panels = figure.subplots(1, len(arguments.samplers), sharey=True, squeeze=False)[0]
    for axes, name in zip(panels, arguments.samplers, strict=True):
        axes.plot([0, 1], [0, 1], "k:")
        axes.set(title=name, xlabel="Credible level")
        for electrons, masked in itertools.product(ELECTRONS, (0, 0.5)):
            levels, row = measure(prior, psfs, RUNS[name], electrons, masked)
            rows.append({"sampler": name, "electrons": int(electrons), "masked": masked} | row)
            label = f"{electrons:,.0f} electrons, {masked:.0%} masked"
            axes.plot(
                LEVELS, (levels[:, None] < LEVELS).mean(0), "--" if masked else "-", label=label
            )
    panels[0].set_ylabel("Share of true core values inside")
    panels[0].legend(fontsize=7)
    save_figure(figure, OUTPUT / "coverage.png")
    show("Simulated stars from held-out templates", rows)
