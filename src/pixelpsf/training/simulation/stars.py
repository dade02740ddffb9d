"""The noise model of simulated exposures, and the simulation of a single star."""

import numpy as np

from pixelpsf.images.cutout import Cutout
from pixelpsf.psf.grid import FINE, Array, PSFGrid
from pixelpsf.psf.rendering import render

# The sky and the RMS read noise of a typical ACS/WFC F814W exposure, in electrons per pixel.
SKY = 60.0
READ_NOISE = 5.0


def add_noise(expected: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Add Poisson and read noise to an image of expected electrons, which includes the sky.

    Return the noisy counts and their variance, which is estimated from those counts like HST's ERR.
    """
    counts = rng.poisson(np.maximum(expected, 0)) + rng.normal(0, READ_NOISE, expected.shape)
    return counts, np.maximum(counts, 0) + READ_NOISE**2


def simulate_star(
    psf: Array,
    electrons: float,
    rng: np.random.Generator,
    shift: Array | None = None,
    psf_grid: PSFGrid = FINE,
) -> tuple[Cutout, Array]:
    """Simulate a one-second exposure of one star on a flat sky. Return the cutout and the shift.

    The star is `electrons` times the effective PSF `psf` (128, 128), indexed [y, x]. `shift` is the
    star's (dx, dy) in pixels from the central pixel, and by default is random within that pixel.
    """
    shift = rng.uniform(-0.5, 0.5, 2) if shift is None else shift
    star = render(psf, shift[0], shift[1], psf_grid=psf_grid)
    return Cutout(*add_noise(electrons * star + SKY, rng)), shift
