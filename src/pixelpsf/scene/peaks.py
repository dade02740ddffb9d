"""Find the peaks of an image, and tell cosmic rays from sources by their sharpness."""

import warnings

import numpy as np
from photutils.detection import find_peaks
from photutils.utils import NoDetectionsWarning
from scipy import ndimage, signal

from pixelpsf.images.cutout import STRAY_LIGHT
from pixelpsf.psf.grid import Array, PSFGrid
from pixelpsf.psf.rendering import render_grid
from pixelpsf.scene.canvas import Canvas, stamps

# In sigma. Noise reaches the first in one pixel of millions. A mask grows down to the second.
DETECTION_SIGMA, GROWTH_SIGMA = 5.0, 2.5
# The (y, x) steps at which a pixel is compared with the pair on either side of it.
_LAGS = np.array(
    [(0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0), (1, 2), (2, 1), (1, -2), (2, -1)]
)
# No star is taken to be this many times narrower than the expected PSF.
SHARPNESS_MARGIN = 1.25
# Below this fraction of its peak, a PSF is too uncertain to say how sharp it is.
_MIN_PSF_LEVEL = 0.02


def local_maxima(image: Array, threshold: float | Array, reach: int = 1) -> Array:
    """Find the local maxima of an image.

    Parameters
    ----------
    image : ndarray
        Indexed [y, x].
    threshold : float or ndarray
        The value that a peak must exceed, for the whole image or for each pixel.
    reach : int
        A peak is the highest pixel within this many along each axis.

    Returns
    -------
    ndarray
        (n, 2) of 0-based integer (x, y), highest first.
    """
    with warnings.catch_warnings(action="ignore", category=NoDetectionsWarning):
        found = find_peaks(image, threshold, box_size=2 * reach + 1)
    if found is None:
        return np.zeros((0, 2), int)
    peaks = np.column_stack([found["x_peak"], found["y_peak"]])
    return peaks[np.argsort(-values_at(image, peaks), kind="stable")]


def values_at(image: Array, positions: Array) -> Array:
    """Read the pixel of an image that is nearest to each 0-based (x, y) of `positions` (n, 2)."""
    return stamps(image, positions, 0)[:, 0, 0]


def convolve(image: Array, kernel: Array) -> Array:
    """Convolve an image with an odd square kernel, keeping the image's shape and precision."""
    return signal.fftconvolve(image, kernel.astype(image.dtype), "same")


def _pair_means(images: Array, y: Array, x: Array, *leading: Array) -> Array:
    """Average, at each lag, the two pixels on either side of n pixels, giving (lags, n)."""
    dy, dx = _LAGS.T[..., None]
    return (images[*leading, y + dy, x + dx] + images[*leading, y - dy, x - dx]) / 2


def sharpness_limits(psf: Array, psf_grid: PSFGrid, sharper: float = SHARPNESS_MARGIN) -> Array:
    """Work out how sharp a star can be, as limits that tell it from a cosmic ray.

    At each lag `d`, the limit is the least `(star(p + d) + star(p - d)) / (2 star(p))` over the
    star's bright pixels `p` and over its offsets within a pixel.

    Parameters
    ----------
    psf : ndarray
        (128, 128), an ePSF.
    psf_grid : PSFGrid
        The grid that it is sampled on.
    sharper : float
        The PSF is first made this many times narrower, as a margin.

    Returns
    -------
    ndarray
        (10,), one limit for each lag of up to two pixels.
    """
    shrunk = psf_grid.cubic_weights(sharper * psf_grid.offsets)
    stars = render_grid(shrunk @ psf @ shrunk.T, np.array([-0.25, 0, 0.25, 0.5]), psf_grid)
    star, y, x = np.nonzero(stars[:, 2:-2, 2:-2] > _MIN_PSF_LEVEL * stars.max())
    return (_pair_means(stars, y + 2, x + 2, star) / stars[star, y + 2, x + 2]).min(1).clip(0)


def find_cosmic_rays(light: Array, sigma: Array, good: Array, limits: Array) -> Array:
    """Find cosmic rays and hot pixels, which have less light beside them than any star has.

    The limits are linear inequalities, so a crowd of stars obeys them as well as one star does.

    Parameters
    ----------
    light, sigma : ndarray
        An image less its sky, and its standard deviation.
    good : ndarray
        The pixels that may be used.
    limits : ndarray
        The sharpness limits, from `sharpness_limits`.

    Returns
    -------
    ndarray
        True at the pixels that were hit.
    """
    y, x = np.nonzero(good & (light > DETECTION_SIGMA * sigma))
    padded = np.pad(np.where(good, light, np.inf), 2, constant_values=np.inf)
    beside, height, noise = _pair_means(padded, y + 2, x + 2), light[y, x], sigma[y, x]
    # The sky may be off by more than the noise, but not so far as to make a pair negative.
    missing = (limits[:, None] * height - np.maximum(beside, -noise)).clip(0)
    variance = noise**2 * (0.5 + limits**2 @ (missing > 0))  # The pixel's own is in every lag.
    # The worst lag is left out, since a dead pixel would explain it.
    sharp = np.square(missing).sum(0) - missing.max(0) ** 2 > DETECTION_SIGMA**2 * variance
    rays = np.zeros(light.shape, bool)
    rays[y[sharp], x[sharp]] = True
    # A ray's charge leaks into the next pixels, so those go too if they stand out.
    y, x = np.nonzero(good & ndimage.maximum_filter(rays, 3))
    around = np.median(stamps(light, np.column_stack([x, y]), 2).reshape(len(x), 25), 1)
    rays[y, x] |= light[y, x] > 2 * around.clip(0) + GROWTH_SIGMA * sigma[y, x]
    return rays


def mask_cosmic_rays(canvas: Canvas, limits: Array) -> None:
    """Mark a canvas's cosmic rays and hot pixels as `STRAY_LIGHT`.

    Parameters
    ----------
    canvas : Canvas
        Its mask is changed in place.
    limits : ndarray
        The sharpness limits, from `sharpness_limits`.
    """
    good, sigma = canvas.mask == 0, np.sqrt(canvas.variance)
    if len(sample := (canvas.light / sigma)[::3, ::3][good[::3, ::3]]):
        # A crowd raises the sky that was subtracted. Noise alone puts this quantile at -1.
        raised = max(-1 - np.quantile(sample, 0.16), 0) * 2 * np.sqrt(canvas.sky_variance)
        canvas.mask[find_cosmic_rays(canvas.light + raised, sigma, good, limits)] = STRAY_LIGHT
