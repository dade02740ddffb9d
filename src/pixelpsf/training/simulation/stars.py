"""The noise of a simulated exposure, and one simulated star."""

import numpy as np

from pixelpsf.images.cutout import Cutout
from pixelpsf.psf.grid import FINE, Array, PSFGrid
from pixelpsf.psf.rendering import render

# The sky and the RMS read noise of a typical ACS/WFC F814W exposure, in electrons per pixel.
SKY = 60.0
READ_NOISE = 5.0


def add_noise(expected: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Add Poisson and read noise to an image.

    Parameters
    ----------
    expected : ndarray
        The mean electrons in each pixel, the sky included.
    rng : numpy.random.Generator
        Draws the noise.

    Returns
    -------
    counts : ndarray
        In electrons.
    variance : ndarray
        Estimated from those noisy counts, like HST's ERR.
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
    """Simulate a one-second exposure of one star on a flat sky.

    Parameters
    ----------
    psf : ndarray
        The true ePSF (128, 128), indexed [y, x].
    electrons : float
        The star's flux, in units of the PSF's.
    rng : numpy.random.Generator
        Draws the noise, and the position if none is given.
    shift : ndarray, optional
        The star's (dx, dy) in pixels from the central pixel; by default anywhere within it.
    psf_grid : PSFGrid
        The PSF's sampling, which sets the cutout's size.

    Returns
    -------
    cutout : Cutout
        The data and their variance.
    shift : ndarray
        The (dx, dy) that was used.
    """
    shift = rng.uniform(-0.5, 0.5, 2) if shift is None else shift
    star = render(psf, shift[0], shift[1], psf_grid=psf_grid)
    return Cutout(*add_noise(electrons * star + SKY, rng)), shift
