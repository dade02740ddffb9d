"""Simulated ACS/WFC exposures whose true PSFs are of a grid that the prior never saw.

The prior knows F814W before Servicing Mission 4. The truth is the grid after it, and each exposure
has a defocus and five stars of its own. Their fields are slow to fit, so each is kept on disk.
"""

import pickle
from functools import cache

import numpy as np

from benchmarks.common import OUTPUT, WFC_CHIPS, field_of_stars, library, options, random_places
from benchmarks.field import case_named
from pixelpsf import Sampler
from pixelpsf.field.joint import joint_field
from pixelpsf.io.files import atomic_path
from pixelpsf.training.simulation.frames import add_defocus

STARS = 5
MOST_DEFOCUS = 0.12


@cache
def _grids():
    prior, unseen, (seen,) = case_named("other_epoch", None)
    return prior, library(unseen), library(seen)


def _simulate(seed):
    (prior, unseen, seen), rng = _grids(), np.random.default_rng([STARS, seed])
    truth = add_defocus(unseen, rng.uniform(0, MOST_DEFOCUS))
    stars = field_of_stars(truth, STARS, rng)
    field = joint_field(stars, prior, WFC_CHIPS, seed=seed, sampler=Sampler("gaussian"))
    ((chip, x, y),) = random_places(1, rng)
    return {"draws": field.at(x, y, chip), "truth": truth(chip, x, y), "library": seen(chip, x, y)}


def exposure(seed):
    """At a place with no star: the field's `draws`, and the `truth` and `library` (128, 128)."""
    path = OUTPUT / "exposures" / f"{seed:03d}.pkl"
    if not path.exists():
        with atomic_path(path) as scratch:
            scratch.write_bytes(pickle.dumps(_simulate(seed)))
    return pickle.loads(path.read_bytes())


if __name__ == "__main__":
    for seed in range(options(__doc__, exposures=100)[0].exposures):
        exposure(seed)
