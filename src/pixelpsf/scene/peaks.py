"""Find the peaks of an image, and distinguish cosmic rays from real sources by their sharpness."""

import warnings

import numpy as np
import scipy
import torch
from scipy import ndimage

from pixelpsf.images.cutout import STRAY_LIGHT
from pixelpsf.psf.grid import Array, PSFGrid
from pixelpsf.psf.rendering import render_grid
from pixelpsf.scene.canvas import Canvas, stamps

# In sigma: the detection threshold, which noise exceeds in about one pixel in three million, and
# the lower threshold down to which a mask is grown around a detection.
DETECTION_SIGMA, GROWTH_SIGMA = 5.0, 2.5
# The (y, x) offsets at which a pixel is compared with the two pixels on opposite sides of it.
_LAGS = np.array(
    [(0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0), (1, 2), (2, 1), (1, -2), (2, -1)]
)
# Stars are assumed to be at most this many times narrower than the expected PSF.
SHARPNESS_MARGIN = 1.25
# PSF values below this fraction of the peak are too uncertain to use for the sharpness limits.
_MIN_PSF_LEVEL = 0.02


def local_maxima(image: Array, threshold: float | Array, reach: int = 1) -> Array:
    """Return the (n, 2) 0-based integer (x, y) of an image's local maxima, highest first.

    A maximum exceeds `threshold` and is the highest pixel within `reach` pixels along each axis.
    """
    from photutils.detection import find_peaks  # photutils is slow to import.
    from photutils.utils import NoDetectionsWarning

    with warnings.catch_warnings(action="ignore", category=NoDetectionsWarning):
        found = find_peaks(image, threshold, box_size=2 * reach + 1)
    if found is None:
        return np.zeros((0, 2), int)
    peaks = np.column_stack([found["x_peak"], found["y_peak"]])
    return peaks[np.argsort(-values_at(image, peaks), kind="stable")]


def values_at(image: Array, positions: Array) -> Array:
    """Return the image value at the pixel nearest to each 0-based (x, y) in `positions` (n, 2)."""
    return stamps(image, positions, 0)[:, 0, 0]


def convolve(image: Array, kernel: Array) -> Array:
    """Convolve an image with an odd square kernel, keeping the image's shape and precision."""
    with scipy.fft.set_workers(torch.get_num_threads()):
        return scipy.signal.fftconvolve(image, kernel.astype(image.dtype), "same")


def _pair_means(images: Array, y: Array, x: Array, *leading: Array) -> Array:
    """Return (lags, n) means of the two pixels at plus and minus each of `_LAGS` from n pixels."""
    dy, dx = _LAGS.T[..., None]
    return (images[*leading, y + dy, x + dx] + images[*leading, y - dy, x - dx]) / 2


def sharpness_limits(psf: Array, psf_grid: PSFGrid, sharper: float = SHARPNESS_MARGIN) -> Array:
    """Return (10,) limits on a star's sharpness, one per pixel lag, for rejecting cosmic rays.

    At lag (pixel offset) `d`, the limit is the minimum of
    `(star(p + d) + star(p - d)) / (2 star(p))` over the star's bright pixels `p` and over its
    subpixel offsets. As a safety margin, the (128, 128) ePSF is first made `sharper` times
    narrower.
    """
    shrunk = psf_grid.cubic_weights(sharper * psf_grid.offsets)
    stars = render_grid(shrunk @ psf @ shrunk.T, np.array([-0.25, 0, 0.25, 0.5]), psf_grid)
    star, y, x = np.nonzero(stars[:, 2:-2, 2:-2] > _MIN_PSF_LEVEL * stars.max())
    return (_pair_means(stars, y + 2, x + 2, star) / stars[star, y + 2, x + 2]).min(1).clip(0)


def find_cosmic_rays(light: Array, sigma: Array, good: Array, limits: Array) -> Array:
    """Return a mask of cosmic rays and hot pixels: pixels too sharp to belong to any star.

    `light` is sky-subtracted, `sigma` is its standard deviation, and `good` marks usable pixels.
    The sharpness `limits` are linear inequalities, so blended stars also satisfy them.
    """
    y, x = np.nonzero(good & (light > DETECTION_SIGMA * sigma))
    padded = np.pad(np.where(good, light, np.inf), 2, constant_values=np.inf)
    beside, height, noise = _pair_means(padded, y + 2, x + 2), light[y, x], sigma[y, x]
    # Clip the neighbours' mean at -1 sigma, because lower values come from an overestimated sky.
    deficit = (limits[:, None] * height - np.maximum(beside, -noise)).clip(0)
    # The central pixel's noise enters the deficit at every pixel offset in `_LAGS`.
    variance = noise**2 * (0.5 + limits**2 @ (deficit > 0))
    # Exclude the pixel offset with the largest deficit, which a single dead pixel could cause.
    sharp = np.square(deficit).sum(0) - deficit.max(0) ** 2 > DETECTION_SIGMA**2 * variance
    rays = np.zeros(light.shape, bool)
    rays[y[sharp], x[sharp]] = True
    # A cosmic ray's charge leaks into adjacent pixels, so mask those too if they are bright.
    y, x = np.nonzero(good & ndimage.maximum_filter(rays, 3))
    around = np.median(stamps(light, np.column_stack([x, y]), 2).reshape(len(x), 25), 1)
    rays[y, x] |= light[y, x] > 2 * around.clip(0) + GROWTH_SIGMA * sigma[y, x]
    return rays


def mask_cosmic_rays(canvas: Canvas, limits: Array) -> None:
    """Mask cosmic rays and hot pixels in place as `STRAY_LIGHT`, given the `sharpness_limits`."""
    good, sigma = canvas.mask == 0, np.sqrt(canvas.variance)
    if len(sample := (canvas.light / sigma)[::3, ::3][good[::3, ::3]]):
        # Crowding biases the sky estimate high, so add the excess back. For pure noise, the 16th
        # percentile would be at -1 sigma.
        sky_bias = max(-1 - np.quantile(sample, 0.16), 0) * 2 * np.sqrt(canvas.sky_variance)
        canvas.mask[find_cosmic_rays(canvas.light + sky_bias, sigma, good, limits)] = STRAY_LIGHT
