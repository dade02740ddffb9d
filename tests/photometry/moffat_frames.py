"""Frames in electrons of Moffat stars, drawn from a formula and not by the code under test."""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from astropy.io import fits

import pixelpsf
from pixelpsf.prior.auto import choice

FWHM, BETA, SKY, ZERO_POINT = 3.1, 4.2, 240.0, 27.3
ALPHA_PER_FWHM = 0.5 / np.sqrt(2 ** (1 / BETA) - 1)
QUICK = {"gain": 1.0, "sampler": "gaussian", "n_samples": 8, "diagnostics": False}


def moffat(dx, dy, fwhm=FWHM):
    """The fraction of a star's light in the pixels at some offsets from it."""
    squared_alpha = (ALPHA_PER_FWHM * fwhm) ** 2
    nodes = np.array([-0.5, 0.5]) / 3**0.5
    squares = [(dx + i) ** 2 + (dy + j) ** 2 for i in nodes for j in nodes]
    profile = np.mean((1 + np.array(squares) / squared_alpha) ** -BETA, 0)
    return profile * (BETA - 1) / (np.pi * squared_alpha)


def starlight(shape, places, flux, fwhm=FWHM):
    image = np.zeros(shape)
    for (x, y), electrons in zip(places, np.broadcast_to(flux, len(places)), strict=True):
        box = tuple(slice(max(int(at) - 30, 0), int(at) + 31) for at in (y, x))
        rows, columns = (np.arange(n)[part] for n, part in zip(shape, box, strict=True))
        image[box] += electrons * moffat(columns - x, rows[:, None] - y, fwhm)
    return image


def lattice(columns, rows, spacing, rng, jitter=2):
    """Positions (n, 2) near the middles of square cells."""
    middles = spacing * (np.indices((columns, rows)).reshape(2, -1).T + 0.5)
    return middles + rng.uniform(-jitter, jitter, middles.shape)


def exposed(light, rng):
    return fits.PrimaryHDU(
        rng.poisson(SKY + light).astype("f4"), fits.Header({"MAGZERO": ZERO_POINT})
    )


@contextmanager
def quick_fit(small_build):
    """Priors are small, and warnings about the verdict, which is not tested here, are ignored."""
    quiet = warnings.catch_warnings(action="ignore", category=pixelpsf.PixelPSFWarning)
    with quiet, pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "prior_for", small_build)
        yield


def fitted(image, small_build, **options):
    with quick_fit(small_build):
        return pixelpsf.fit_image(image, **QUICK | options)


def places_of(table):
    return np.column_stack([table["x"], table["y"]])


def pulls(table, true_flux):
    """The errors of the fluxes within `norm_radius`, in units of their stated errors."""
    enclosed = 1 - (1 + (table["norm_radius"].value / (ALPHA_PER_FWHM * FWHM)) ** 2) ** (1 - BETA)
    return np.asarray((table["flux"] - true_flux * enclosed) / table["flux_err"])
