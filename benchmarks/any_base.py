"""What the network itself gives a space camera, on filters whose templates it never met."""

from dataclasses import replace

import numpy as np

from benchmarks.common import ELECTRONS, options, show
from benchmarks.trials import IMAGES, Trial
from pixelpsf import sample_posterior
from pixelpsf.prior.auto.cache import prior_for
from pixelpsf.prior.storage import shipped_network
from pixelpsf.psf.grid import FINE
from pixelpsf.training.cameras import parse_recipe, shipped_grids_except
from pixelpsf.training.metrics import hidden_pixel_misfit
from pixelpsf.training.simulation.stars import simulate_star

LEFT_OUT = ("acs_wfc F475W", "wfc3_uvis F555W", "wfc3_ir F125W")


def true_psfs(name):
    """The filter's own ePSFs, with the wings of its optics."""
    return FINE.normalise(FINE.recentre(parse_recipe(name).templates().field_planes), 10)


def errors(prior, psfs, n_stars):
    """The mean relative RMS error of the posterior's mean in percent, and that over its spread."""
    rng, pairs = np.random.default_rng(0), []
    for seed, electrons in enumerate(np.geomspace(*ELECTRONS, n_stars)):
        truth = psfs[seed * 11 % len(psfs)]
        draws = sample_posterior(simulate_star(truth, electrons, rng)[0], prior, seed=seed).psf
        misses = draws.mean(0) - truth, draws.std(0, ddof=1)
        pairs.append(np.linalg.norm(misses, axis=(1, 2)) / np.linalg.norm(truth))
    error, spread = np.mean(pairs, 0)
    return 100 * error, error / spread


def variants(prior):
    """The base alone; with its library's planes; and with the network too."""
    base = prior.with_network(None)
    network = base.with_network(shipped_network())
    return {"gaussian": base, "no network": replace(base, placed=True), "network": network}


def simulated(name, library, n_stars):
    prior, psfs = prior_for(parse_recipe(name, library)), true_psfs(name)
    found = {label: errors(variant, psfs, n_stars) for label, variant in variants(prior).items()}
    row = {"filter": name} | {f"{label}, %": error for label, (error, _) in found.items()}
    cut = 100 * (1 - found["no network"][0] / found["gaussian"][0])
    return row | {"cut, %": cut, "error / spread": found["no network"][1]}


def real(name):
    trial = Trial(name)
    stars = [star.cutout for star in trial.unseen]
    priors = variants(trial.prior).items()
    return {"image": name} | {label: hidden_pixel_misfit(prior, stars) for label, prior in priors}


if __name__ == "__main__":
    arguments, _ = options(__doc__, stars=36, parts=["neighbours", "own", "real"])
    for part, library in {"neighbours": shipped_grids_except(LEFT_OUT), "own": None}.items():
        if part in arguments.parts:
            rows = [simulated(name, library, arguments.stars) for name in LEFT_OUT]
            show(f"PSF error, with a base from these templates: {part}", rows)
    if "real" in arguments.parts:
        show("Real stars: misfit of hidden pixels", [real(name) for name in IMAGES])
