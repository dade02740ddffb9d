"""The PSF at places with no star, on simulated frames whose true field the prior has not seen."""

import numpy as np
from scipy.optimize import least_squares

from benchmarks.common import (
    F606W,
    F814W,
    WFC_CHIPS,
    field_of_stars,
    gaussian_prior,
    library,
    options,
    random_places,
    reference,
    show,
)
from benchmarks.peers import SETTINGS, best_of
from pixelpsf import load_prior, sample_posterior
from pixelpsf.field.interpolation import StarPSF, interpolate
from pixelpsf.field.joint import joint_field
from pixelpsf.prior.auto.cache import prior_for
from pixelpsf.psf.rendering import render
from pixelpsf.training.cameras import parse_recipe, shipped_grids_except
from pixelpsf.training.simulation.frames import add_defocus

STAMP = np.s_[..., 11:22, 11:22]
DEFOCUS = 0.08
PLACES = 24


def misfit(psf, star, shift):
    """What is left of a noise-free star, over its norm, after fitting flux and position."""
    stamp = (slice(16 - len(star) // 2, 17 + len(star) // 2),) * 2

    def residuals(parameters):
        return (parameters[2] * render(psf, *parameters[:2])[stamp] - star).ravel()

    start = [*shift, star.sum() / render(psf, *shift)[stamp].sum()]
    return np.linalg.norm(least_squares(residuals, start, method="lm").fun) / np.linalg.norm(star)


class Trial:
    """One frame of stars, and star-free places at which to test a model of it."""

    def __init__(self, grid, n_stars, seed):
        rng = np.random.default_rng([n_stars, seed])
        truth = add_defocus(library(grid), DEFOCUS)
        self.cutouts = field_of_stars(truth, n_stars, rng)
        self.tests = [
            (place, render(truth(*place), *shift)[STAMP], shift)
            for place, shift in zip(
                random_places(PLACES, rng), rng.uniform(-0.5, 0.5, (PLACES, 2)), strict=True
            )
        ]

    def error(self, model):
        """RMS over the places, in percent."""
        errors = [
            misfit(model(*place).astype(float), star, shift) for place, star, shift in self.tests
        ]
        return 100 * np.sqrt(np.mean(np.square(errors)))

    def spread(self, field):
        """The same measure, with the field's own draws as the truth."""
        errors = []
        for index, (place, _, shift) in enumerate(self.tests):
            draws = field.on_detector(*place)
            errors += [
                misfit(draws.mean(0), render(draw, *shift)[STAMP], shift)
                for draw in draws[index % 8 :: 8]
            ]
        return 100 * np.sqrt(np.mean(np.square(errors)))


def mean_of(field):
    return lambda *place: field.on_detector(*place).mean(0)


def accuracy(prior, grid, libraries, n_stars, peers):
    trial = Trial(grid, n_stars, 0)
    posteriors = [sample_posterior(cutout, prior, sampler="gaussian") for cutout in trial.cutouts]
    stars = [StarPSF.from_posterior(posterior, 32, 0) for posterior in posteriors]
    row = {
        "joint": trial.error(mean_of(joint_field(trial.cutouts, prior, WFC_CHIPS))),
        "weighted_mean": trial.error(mean_of(interpolate("weighted_mean", stars, prior))),
        "linear": trial.error(mean_of(interpolate("linear", stars, prior))),
        "library": min(trial.error(library(name)) for name in libraries),
    }
    for peer in (name for name in SETTINGS if name in peers):
        row[peer], setting, _ = best_of(peer, trial.cutouts, prior, trial.error)
        print(f"  {n_stars} stars: {peer} is best with {setting}", flush=True)
    return row


def calibration(prior, grid, n_stars, frames):
    pairs = []
    for seed in range(frames):
        trial = Trial(grid, n_stars, seed)
        field = joint_field(trial.cutouts, prior, WFC_CHIPS)
        pairs.append((trial.error(mean_of(field)), trial.spread(field)))
    error, spread = np.sqrt(np.mean(np.square(pairs), 0))
    row = {"stars": n_stars, "frames": frames, "error, %": error, "spread, %": spread}
    return row | {"ratio": error / spread}


def case_named(case, shipped):
    """A prior, the true grid, and the libraries that the prior was made from."""
    if case == "neighbours":
        prior = prior_for(parse_recipe("acs_wfc F475W", shipped_grids_except(["acs_wfc F475W"])))
        return prior, "PSFSTD_ACSWFC_F475W.fits", ["PSFSTD_ACSWFC_F435W.fits"]
    if case == "other_epoch":
        training = ["source=mixed", f"input={reference(F814W[0])}"]
        return load_prior(gaussian_prior("before_sm4", *training)), F814W[1], F814W[:1]
    return shipped, F606W[0] if case == "other_filter" else F814W[1], F814W


if __name__ == "__main__":
    cases = ["same_grids", "other_epoch", "other_filter", "neighbours"]
    arguments, shipped = options(
        __doc__, parts=["accuracy", "calibration"], cases=cases, peers=list(SETTINGS)
    )
    for case in arguments.cases:
        prior, grid, libraries = case_named(case, shipped)
        if "accuracy" in arguments.parts:
            rows = [
                {"stars": n} | accuracy(prior, grid, libraries, n, arguments.peers)
                for n in (6, 12, 20)
            ]
            means = {name: np.mean([row[name] for row in rows]) for name in list(rows[0])[1:]}
            show(f"{case}: error at star-free places (%)", [*rows, {"stars": "mean"} | means])
        if "calibration" in arguments.parts:
            sizes = ((1, 6), (6, 3), (20, 2), (100, 1))
            rows = [calibration(prior, grid, *size) for size in sizes]
            show(f"{case}: actual error against the spread of the draws", rows)
