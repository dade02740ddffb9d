"""Simulated ground-based images, which the examples use if you give them none of your own."""

from pathlib import Path
from tempfile import mkdtemp

import numpy as np
from astropy.io import fits
from scipy.signal import fftconvolve

SIDE, SKY, REACH = 220, 400.0, 24
QUASAR_AT, QUASAR_FLUX, HOST_FLUX, HOST_RADIUS = (110, 110), 2e5, 4e4, 4.0


def _moffat(dx, dy, fwhm):
    """A slightly elliptical Moffat profile of index 3.5 and unit flux."""
    core = (fwhm / 2) ** 2 / (2 ** (1 / 3.5) - 1)
    return 2.5 / (np.pi * core) / (1 + (1.05 * dx**2 + dy**2 / 1.05) / core) ** 3.5


def image(name="image", n_stars=16, faintest=1.5e4, fwhm=3.0, quasar=False):
    """Write a frame in electrons to a temporary folder, and return its path."""
    rng, steps = np.random.default_rng(1), np.arange(-REACH, REACH + 1)
    light = np.zeros((SIDE + 2 * REACH,) * 2)
    fluxes = rng.uniform(5e5**-0.6, faintest**-0.6, n_stars) ** (-1 / 0.6)
    for (x, y), flux in zip(rng.uniform(0, SIDE - 1, (n_stars, 2)), fluxes, strict=True):
        columns, rows = round(x) + steps, round(y) + steps[:, None]
        light[rows + REACH, columns + REACH] += flux * _moffat(columns - x, rows - y, fwhm)
    if quasar:
        star = _moffat(steps, steps[:, None], fwhm)
        disc = np.exp(-1.678 * np.hypot(steps, steps[:, None]) / HOST_RADIUS)
        source = QUASAR_FLUX * star + HOST_FLUX * fftconvolve(star, disc / disc.sum(), "same")
        light[QUASAR_AT[1] + REACH + steps[:, None], QUASAR_AT[0] + REACH + steps] += source
    pixels = rng.poisson(SKY + light[REACH:-REACH, REACH:-REACH]).astype("f4")
    fits.writeto(path := Path(mkdtemp(), f"{name}.fits"), pixels, fits.Header({"GAIN": 1.0}))
    return str(path)
