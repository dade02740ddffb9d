"""The PSF grid, and the rules that fix a PSF's flux and centre.

A PSF is an effective PSF indexed [y, x]: a star's pixel is `flux * PSF(pixel - position) + sky`.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import CubicSpline

Array = NDArray[Any]

OVERSAMPLING = 4
CUTOUT_SIZE = 32
CUTOUT_CENTRE = CUTOUT_SIZE // 2
PSF_SIZE = OVERSAMPLING * CUTOUT_SIZE
PSF_CENTRE = PSF_SIZE // 2
NORM_RADIUS = 10.0

# A window this narrow (sigma, pixels) reproduces the centres of Anderson's templates.
CENTRING_WINDOW = 0.5

# Offsets of the PSF's samples from its centre, in detector pixels.
OFFSETS = (np.arange(PSF_SIZE) - PSF_CENTRE) / OVERSAMPLING
RADII = np.hypot(OFFSETS[:, None], OFFSETS)


def enclosed_flux(psf: Array, radius: float) -> Array:
    """Flux of PSFs (..., 128, 128) within `radius` pixels of the centre."""
    return psf[..., radius >= RADII].sum(-1, dtype=np.float64) / OVERSAMPLING**2


def normalise(psf: Array, radius: float) -> Array:
    """Scale PSFs to unit flux within `radius` pixels."""
    return psf / enclosed_flux(psf, radius)[..., None, None].astype(psf.dtype)


@cache
def _cardinal_spline() -> CubicSpline:
    return CubicSpline(OFFSETS, np.eye(PSF_SIZE))


def cubic_weights(offsets: ArrayLike, derivative: int = 0) -> Array:
    """Rows (..., 128) that evaluate a cubic spline through one PSF axis at `offsets` pixels.

    Beyond the array the edge value continues.
    """
    inside = np.clip(offsets, OFFSETS[0], OFFSETS[-1])
    weights = _cardinal_spline()(inside, derivative)
    return weights * (inside == offsets)[..., None] if derivative else weights


def centre_offset(psf: Array) -> Array:
    """The (x, y) in pixels, shape (..., 2), at which the PSF's windowed centroid vanishes."""
    near = np.abs(OFFSETS) <= 3
    core, axis = psf[..., near, :][..., near], OFFSETS[near]
    centre = np.zeros((*psf.shape[:-2], 2))
    for _ in range(30):
        window = np.exp(-0.5 * ((axis - centre[..., None]) / CENTRING_WINDOW) ** 2)
        weighted = core * window[..., 1, :, None] * window[..., 0, None, :]
        moments = np.stack([weighted.sum(-2) @ axis, weighted.sum(-1) @ axis], -1)
        centre = moments / weighted.sum((-2, -1))[..., None]
    return centre


def recentre(psf: Array) -> Array:
    """Resample PSFs so that their centre lies on sample [64, 64]."""
    rows = cubic_weights(OFFSETS + centre_offset(psf)[..., None])
    return (rows[..., 1, :, :] @ psf @ rows[..., 0, :, :].swapaxes(-1, -2)).astype(psf.dtype)


def embed(image: Array) -> Array:
    """Centre odd-sized images (..., n, n) on the PSF grid, cropping or filling with zeros."""
    half = image.shape[-1] // 2
    margin = [(0, 0)] * (image.ndim - 2) + [(PSF_CENTRE, PSF_CENTRE)] * 2
    return np.pad(image, margin)[..., half : half + PSF_SIZE, half : half + PSF_SIZE].copy()


def fwhm(psf: Array) -> float:
    """In pixels, from the area above half of the peak."""
    return float(2 * np.sqrt(np.count_nonzero(psf > psf.max() / 2) / np.pi) / OVERSAMPLING)
