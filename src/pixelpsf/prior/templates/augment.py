"""Data augmentation: random distortions that make a prior broader than its templates."""

import math

import numpy as np
import torch

from pixelpsf.prior.options import Augmentation
from pixelpsf.prior.templates.padding import random_field
from pixelpsf.prior.templates.resampling import rotation
from pixelpsf.psf.grid import CENTRING_WINDOW, FINE, PSF_CENTRE, PSF_SIZE, Array, PSFGrid

# Random speckle in the wings has full amplitude where the PSF falls to this fraction of its peak.
_WING_LEVEL = 1e-3
# In samples: the sigma below which a blur is skipped, and a kernel size that fits the widest blur.
_NEGLIGIBLE_BLUR, _BLUR_KERNEL_SIZE = 0.1, 11
# The multiplicative random field's spectral index, and cutoff in cycles per finest detail's size.
_TEXTURE_INDEX, _TEXTURE_CUTOFF = 1.5, 0.6
# The RMS of a log factor that scales all of a template's wings together, over the speckle's RMS.
_COMMON_SPECKLE = 0.7


def augment(
    limits: Augmentation,
    psfs: Array,
    rng: np.random.Generator,
    norm_radius: float,
    psf_grid: PSFGrid = FINE,
    centring_window: float = CENTRING_WINDOW,
) -> Array:
    """Distort padded templates (n, 128, 128) at random, then recentre and normalise them.

    The results have unit flux within `norm_radius` pixels. `centring_window` is the sigma, in
    pixels, of the Gaussian window whose centroid defines a PSF's centre.
    """
    matrices, blur = _draw_distortions(limits, rng, len(psfs), psf_grid)
    psfs = _warp_and_blur(psfs, matrices, blur) if limits.probability else psfs.astype(np.float32)
    if limits.ripple or limits.speckle:
        psfs = psfs * np.exp(log_texture(limits, psfs, rng, psf_grid))
    if limits.recentre:
        psfs = psf_grid.recentre(psfs, centring_window)
    psfs = np.maximum(psfs, limits.floor * psfs.max((1, 2), keepdims=True))
    return psf_grid.normalise(psfs, norm_radius)


def _draw_distortions(
    limits: Augmentation, rng: np.random.Generator, n: int, psf_grid: PSFGrid
) -> tuple[Array, Array]:
    """Draw affine matrices (n, 2, 3) and blur sigmas (n, 1), in samples.

    One matrix combines the flip, scale, rotation, skew and shift, so that a PSF is resampled only
    once. The transform is centred on sample 64, whereas kornia's random transforms use 63.5.
    """

    def sometimes(limit: float, size: int = 1) -> Array:
        chosen = rng.random((n, 1)) < limits.probability
        return chosen * rng.uniform(-limit, limit, (n, size))

    flips = np.where(limits.flip & (rng.random((n, 2)) < limits.probability), -1, 1)
    scale = np.exp(sometimes(limits.scale))
    turn = rotation(sometimes(limits.rotation)[:, 0])
    shear = np.tan(np.radians(sometimes(limits.skew, 2)))
    skew = np.array([[np.ones(n), shear[:, 0]], [shear[:, 1], np.ones(n)]])
    linear = turn @ skew.transpose(2, 0, 1) * (flips * scale)[:, None]
    shift = sometimes(limits.shift, 2) * psf_grid.oversampling
    offset = PSF_CENTRE * (1 - linear.sum(2)) + shift
    blur = np.abs(sometimes(limits.blur)) * psf_grid.oversampling
    return np.concatenate([linear, offset[..., None]], 2), blur


def _warp_and_blur(psfs: Array, matrices: Array, blur: Array) -> Array:
    """Apply affine matrices (n, 2, 3), then Gaussian blurs of sigma (n, 1), all in samples."""
    # Kornia is slow to import, and is needed only for training or building a camera's prior.
    from kornia.filters import gaussian_blur2d
    from kornia.geometry.transform import warp_affine

    images, affine, sigmas = (torch.from_numpy(array).float() for array in (psfs, matrices, blur))
    images = warp_affine(images[:, None], affine, (PSF_SIZE, PSF_SIZE), "bicubic", "border")
    if (blurred := sigmas[:, 0] > _NEGLIGIBLE_BLUR).any():
        sigmas = sigmas[blurred].expand(-1, 2)
        images[blurred] = gaussian_blur2d(images[blurred], _BLUR_KERNEL_SIZE, sigmas, "replicate")
    return images[:, 0].numpy()


def log_texture(
    limits: Augmentation, psfs: Array, rng: np.random.Generator, psf_grid: PSFGrid
) -> Array:
    """Draw the logarithms (n, 128, 128) of random fields that PSFs are multiplied by.

    The `ripple` term has uniform amplitude. The `speckle` term grows as the square of
    `log(PSF / peak)`, so it perturbs the wings without changing the size of the core.
    """
    n = len(psfs)
    strength = rng.uniform(0, limits.ripple, (n, 1, 1)).astype(np.float32)
    step = 1 / (psf_grid.oversampling * limits.grain)
    field = random_field(rng, n, _TEXTURE_INDEX, _TEXTURE_CUTOFF, step)
    if not limits.speckle:
        return strength * field
    level = np.maximum(psfs / psfs.max((1, 2), keepdims=True), _WING_LEVEL)
    growth = np.square(np.log(level) / math.log(_WING_LEVEL))
    # Also scale the wings by one common factor, which barely affects the bright inner rings.
    overall = rng.standard_normal((n, 1, 1), np.float32) * _COMMON_SPECKLE * growth
    return strength * field + limits.speckle * growth * (field + overall)
