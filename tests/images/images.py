"""Small FITS files for the tests of reading."""

import numpy as np
from astropy.io import fits

SHAPE = (40, 48)
ACS = {"INSTRUME": "ACS", "DETECTOR": "WFC", "FILTER1": "CLEAR1L", "FILTER2": "F814W"}
NIRCAM = {"INSTRUME": "NIRCAM", "DETECTOR": "NRCALONG", "FILTER": "F444W", "PUPIL": "CLEAR"}


def sky(seed=0, shape=SHAPE):
    """Return an integer-valued sky image, which every pixel type stores exactly."""
    return np.random.default_rng(seed).normal(1000, 30, shape).round().astype("f4")


def marked(value, at=(5, 7), dtype="i2"):
    plane = np.zeros(SHAPE, dtype)
    plane[at] = value
    return plane


def extension(name, data, version=1, **cards):
    return fits.ImageHDU(data, fits.Header(cards), name, ver=version)


def save(path, *extensions, data=None, **cards):
    fits.HDUList([fits.PrimaryHDU(data, fits.Header(cards)), *extensions]).writeto(path)
    return path


def tangent_plane(position_angle=0.0, mirrored=False):
    """Return the header cards of a WCS whose +y axis is at the given position angle."""
    cos, sin = np.cos(np.radians(position_angle)) * 1e-5, np.sin(np.radians(position_angle)) * 1e-5
    side = -1 if mirrored else 1
    matrix = {"CD1_1": -cos * side, "CD1_2": sin, "CD2_1": sin * side, "CD2_2": cos}
    return {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 2.0, **matrix}
