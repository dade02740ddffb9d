"""Four simulated exposures of three stars each, fitted together and each alone."""

import numpy as np

from benchmarks.common import (
    ELECTRONS,
    WFC_CHIPS,
    library,
    options,
    random_places,
    show,
    star_at,
)
from benchmarks.field import STAMP, case_named, misfit
from pixelpsf.field.joint import joint_fields
from pixelpsf.field.posterior import Member
from pixelpsf.psf.rendering import render
from pixelpsf.simulation.fields import defocused

DEFOCUS = (0.02, 0.05, 0.08, 0.11)
N_STARS, PLACES = 3, 6


def squared_errors(field, truth, places, rng):
    """Of the mean PSF, and of the same against the field's own draws."""
    for place in places:
        shift, draws = rng.uniform(-0.5, 0.5, 2), field.on_detector(*place).astype(float)
        errors = [
            misfit(draws.mean(0), render(psf, *shift)[STAMP], shift)
            for psf in (truth(*place), *draws[:3])
        ]
        yield errors[0] ** 2, np.mean(np.square(errors[1:]))


def trial(prior, grid, same_stars, seed):
    rng, members = np.random.default_rng(seed), []
    truths = [defocused(library(grid), share) for share in DEFOCUS]
    for truth in truths:
        if not members or not same_stars:
            places = random_places(N_STARS, rng)
            fluxes = np.exp(rng.uniform(*np.log(ELECTRONS), N_STARS))
        pairs = zip(places, fluxes, strict=True)
        members.append(Member([star_at(truth(*p), p, f, rng)[0] for p, f in pairs], WFC_CHIPS))
    fitted = {
        "alone": [joint_fields([member], prior)[0] for member in members],
        "together": joint_fields(members, prior),
    }
    tests = random_places(PLACES, rng)
    return {
        name: [
            pair
            for field, truth in zip(fields, truths, strict=True)
            for pair in squared_errors(field, truth, tests, np.random.default_rng(seed))
        ]
        for name, fields in fitted.items()
    }


if __name__ == "__main__":
    arguments, shipped = options(__doc__, cases=["other_epoch"], trials=2)
    rows = []
    for case in arguments.cases:
        prior, grid, _ = case_named(case, shipped)
        for same_stars in (True, False):
            trials = [trial(prior, grid, same_stars, seed) for seed in range(arguments.trials)]
            row = {"case": case, "stars": "the same" if same_stars else "others in each"}
            for name in trials[0]:
                error, spread = np.sqrt(np.mean([each[name] for each in trials], (0, 1)))
                row |= {f"{name}, %": 100 * error, f"{name} / spread": error / spread}
            rows.append(row)
    show("Error at star-free places", rows)
