"""The PSF of a target that is bluer than every star, with and without colours. Simulated.

The true trend is no feature of ours: bluer sources have a share of the real F606W ePSF in their
F814W one. A share of 6.5% a magnitude moves the wavelength as BP-RP does in F814W.
"""

from dataclasses import replace

import numpy as np

from benchmarks.common import (
    ELECTRONS,
    F606W,
    WFC_CHIPS,
    library,
    options,
    random_places,
    show,
    star_at,
)
from benchmarks.field import DEFOCUS, STAMP, case_named, misfit
from pixelpsf.field.joint import joint_field
from pixelpsf.psf.raster import embed
from pixelpsf.psf.rendering import render
from pixelpsf.simulation.fields import defocused

STAR_COLOURS, TARGET_COLOUR = (0.7, 2.7), -0.3
N_STARS, PLACES = 20, 8


def trial(prior, grid, share, seed):
    rng, middle = np.random.default_rng(seed), np.mean(STAR_COLOURS)
    red, blue = (defocused(library(name), DEFOCUS) for name in (grid, F606W[1]))

    def truth(place, colour):
        return red(*place) + share * (middle - colour) * (blue(*place) - red(*place))

    cutouts, colours = [], rng.uniform(*STAR_COLOURS, N_STARS)
    for place, colour in zip(random_places(N_STARS, rng), colours, strict=True):
        electrons = np.exp(rng.uniform(*np.log(ELECTRONS)))
        cutouts.append(star_at(truth(place, colour), place, electrons, rng)[0])
    coloured = [replace(c, colour=colour) for c, colour in zip(cutouts, colours, strict=True)]
    plain, field = (joint_field(each, prior, WFC_CHIPS) for each in (cutouts, coloured))
    for chip, x, y in random_places(PLACES, rng):
        shift, draws = (
            rng.uniform(-0.5, 0.5, 2),
            embed(field.at(x, y, chip, colour=TARGET_COLOUR).psf),
        )
        star, mean = render(truth((chip, x, y), TARGET_COLOUR), *shift)[STAMP], draws.mean(0, float)
        errors = [misfit(psf, star, shift) for psf in (plain.means([(chip, x, y)])[0], mean)]
        spreads = [misfit(mean, render(draw, *shift)[STAMP], shift) for draw in draws[:4]]
        yield *np.square(errors), np.mean(np.square(spreads))


if __name__ == "__main__":
    arguments, shipped = options(__doc__, shares=[0.065, 0.2, 0.3], trials=2)
    prior, grid, _ = case_named("other_epoch", shipped)
    rows = []
    for share in arguments.shares:
        squares = [
            row for seed in range(arguments.trials) for row in trial(prior, grid, share, seed)
        ]
        without, using, spread = 100 * np.sqrt(np.mean(squares, 0))
        row = {"share a magnitude": share, "without, %": without, "with, %": using}
        rows.append(row | {"ratio": using / without, "error over spread": using / spread})
    show("Error of the blue target's PSF", rows)
