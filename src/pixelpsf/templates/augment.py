"""Augmentation: what makes the prior wider than its templates."""

import math

import numpy as np
import torch

from pixelpsf.options.training import Augmentation
from pixelpsf.psf.raster import CENTRING_WINDOW, FINE, PSF_CENTRE, PSF_SIZE, Array, Raster
from pixelpsf.templates.padding import random_field
from pixelpsf.templates.resampling import rotation

# `speckle` reaches its full size where the PSF has fallen to this fraction of its peak.
_WING_LEVEL = 1e-3
# In samples: a blur that changes nothing, and a kernel that holds the widest allowed.
_LEAST_BLUR, _BLUR_SIDE = 0.1, 11
# The texture's spectrum; see `random_field`.
_TEXTURE_INDEX, _TEXTURE_CUTOFF = 1.5, 0.6
# How much the wings change as a whole, beside their speckle.
_OVERALL = 0.7


def augment(
    limits: Augmentation,
    psfs: Array,
    rng: np.random.Generator,
    norm_radius: float,
    raster: Raster = FINE,
    centring_window: float = CENTRING_WINDOW,
) -> Array:
    """Widen a family of templates by random distortions, and restore their centre and flux.

    Parameters
    ----------
    limits : Augmentation
        The largest change of each kind.
    psfs : ndarray
        Padded templates (n, 128, 128), indexed [y, x].
    rng : numpy.random.Generator
        Draws the changes.
    norm_radius : float
        In pixels. The results have unit flux within it.
    raster : Raster
        How the samples lie on the pixels.
    centring_window : float
        The sigma, in pixels, of the window whose centroid is a PSF's centre.

    Returns
    -------
    ndarray
        PSFs (n, 128, 128).
    """
    n, matrices = len(psfs), _affine(limits, rng, len(psfs), raster)
    blur = np.abs(_sometimes(limits, rng, n, limits.blur)) * raster.oversampling
    psfs = _distorted(psfs, matrices, blur) if limits.probability else psfs.astype(np.float32)
    if limits.ripple or limits.speckle:
        psfs = psfs * np.exp(log_texture(limits, psfs, rng, raster))
    if limits.recentre:
        psfs = raster.recentre(psfs, centring_window)
    psfs = np.maximum(psfs, limits.floor * psfs.max((1, 2), keepdims=True))
    return raster.normalise(psfs, norm_radius)


def _distorted(psfs: Array, matrices: torch.Tensor, blur: Array) -> Array:
    # Only a run that builds a camera's prior gets here, and the others need not wait for kornia.
    from kornia.filters import gaussian_blur2d
    from kornia.geometry.transform import warp_affine

    images, sigmas = torch.from_numpy(psfs).float()[:, None], torch.from_numpy(blur).float()
    images = warp_affine(images, matrices, (PSF_SIZE, PSF_SIZE), "bicubic", "border")
    if (blurred := sigmas[:, 0] > _LEAST_BLUR).any():
        sigmas = sigmas[blurred].expand(-1, 2)
        images[blurred] = gaussian_blur2d(images[blurred], _BLUR_SIDE, sigmas, "replicate")
    return images[:, 0].numpy()


def log_texture(
    limits: Augmentation, psfs: Array, rng: np.random.Generator, raster: Raster
) -> Array:
    """A random field that grows towards the wings, and so leaves the core's size alone."""
    n = len(psfs)
    strength = rng.uniform(0, limits.ripple, (n, 1, 1)).astype(np.float32)
    field = random_field(
        rng, n, _TEXTURE_INDEX, _TEXTURE_CUTOFF, 1 / (raster.oversampling * limits.grain)
    )
    if not limits.speckle:
        return strength * field
    level = np.maximum(psfs / psfs.max((1, 2), keepdims=True), _WING_LEVEL)
    depth = np.log(level) / math.log(_WING_LEVEL)
    # The wings also rise and fall as a whole, though the bright rings hardly do.
    overall = rng.standard_normal((n, 1, 1), np.float32) * _OVERALL * depth**2
    return strength * field + limits.speckle * depth**2 * (field + overall)


def _sometimes(
    limits: Augmentation, rng: np.random.Generator, n: int, limit: float, size: int = 1
) -> Array:
    chosen = rng.random((n, 1)) < limits.probability
    return chosen * rng.uniform(-limit, limit, (n, size))


def _affine(limits: Augmentation, rng: np.random.Generator, n: int, raster: Raster) -> torch.Tensor:
    """Flip, scale, rotation, skew and shift in one matrix, so that we resample only once.

    It acts about sample 64; kornia's own random transforms would act about 63.5.
    """
    flips = np.where(limits.flip & (rng.random((n, 2)) < limits.probability), -1, 1)
    scale = np.exp(_sometimes(limits, rng, n, limits.scale))
    turn = rotation(_sometimes(limits, rng, n, limits.rotation)[:, 0])
    shear = np.tan(np.radians(_sometimes(limits, rng, n, limits.skew, 2)))
    skew = np.array([[np.ones(n), shear[:, 0]], [shear[:, 1], np.ones(n)]])
    linear = turn @ skew.transpose(2, 0, 1) * (flips * scale)[:, None]
    shift = _sometimes(limits, rng, n, limits.shift, 2) * raster.oversampling
    offset = PSF_CENTRE * (1 - linear.sum(2)) + shift
    return torch.from_numpy(np.concatenate([linear, offset[..., None]], 2)).float()
