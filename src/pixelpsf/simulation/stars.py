"""One simulated star."""

import numpy as np

from pixelpsf.images.cutout import Cutout
from pixelpsf.psf.raster import FINE, Array, Raster
from pixelpsf.psf.rendering import render

# A typical ACS/WFC F814W exposure, in electrons per pixel.
SKY = 60.0
READ_NOISE = 5.0


def observe(expected: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Noisy electrons and their variance, computed from the observed counts as HST's ERR is."""
    counts = rng.poisson(np.maximum(expected, 0)) + rng.normal(0, READ_NOISE, expected.shape)
    return counts, np.maximum(counts, 0) + READ_NOISE**2


def simulate_star(
    psf: Array,
    electrons: float,
    rng: np.random.Generator,
    shift: Array | None = None,
    raster: Raster = FINE,
) -> tuple[Cutout, Array]:
    """A one-second cutout of a star, and its (dx, dy) from the central pixel."""
    shift = rng.uniform(-0.5, 0.5, 2) if shift is None else shift
    star = render(psf, shift[0], shift[1], raster=raster)
    return Cutout(*observe(electrons * star + SKY, rng)), shift
