"""The posterior against a known truth: simulated stars made from held-out real templates."""

import numpy as np

from benchmarks.common import ELECTRONS, held_out_psfs, options, show
from pixelpsf import Sampler, sample_posterior
from pixelpsf.psf.grid import FINE
from pixelpsf.training.simulation.frames import add_defocus
from pixelpsf.training.simulation.stars import simulate_star

CORE = FINE.radii <= 3


def measure(prior, sampler, psfs, n_stars):
    rng, rows = np.random.default_rng(0), []
    for seed, electrons in enumerate(np.geomspace(*ELECTRONS, n_stars)):
        truth = psfs[seed * 11 % len(psfs)]
        cutout, shift = simulate_star(truth, electrons, rng)
        posterior = sample_posterior(cutout, prior, sampler=sampler, seed=seed)
        fit, error = posterior.summary(), posterior.psf.mean(0) - truth
        rows.append(
            [
                fit["chi2_central"] / fit["n_central"],
                np.mean(np.abs(error / posterior.psf.std(0, ddof=1))[CORE] < 2),
                fit["flux"] / electrons - 1,
                (fit["flux"] - electrons) / fit["flux_err"],
                (fit["x"] - 16 - shift[0]) / fit["x_err"],
                np.mean(posterior.psf < 0),
                np.linalg.norm(error) / np.linalg.norm(truth),
            ]
        )
    chi2, covered, bias, flux_pull, x_pull, negative, error = np.transpose(rows)
    return {
        "central chi2": chi2.mean(),
        "core within 2 sigma, %": 100 * covered.mean(),
        "median flux bias, %": 100 * np.median(bias),
        "flux error / flux_err": np.sqrt(np.mean(flux_pull**2)),
        "x error / x_err": np.sqrt(np.mean(x_pull**2)),
        "negative, %": 100 * negative.mean(),
        "PSF error, %": 100 * error.mean(),
    }


if __name__ == "__main__":
    arguments, prior = options(
        __doc__, stars=56, samplers=["moment", "gaussian"], levels=Sampler.levels, defocus=0.0
    )
    psfs, _ = held_out_psfs()
    if arguments.defocus:
        psfs = [add_defocus(lambda *_, psf=psf: psf, arguments.defocus)(1, 0, 0) for psf in psfs]
    rows = [
        {"sampler": name}
        | measure(prior, Sampler(name, levels=arguments.levels), psfs, arguments.stars)
        for name in arguments.samplers
    ]
    show(f"{arguments.stars} simulated stars, 32 draws each", rows)
