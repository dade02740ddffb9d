"""Peaks in an image: those that may be sources, and those too sharp to be any."""

import warnings
from collections.abc import Callable

import numpy as np
from photutils.detection import IRAFStarFinder, find_peaks
from photutils.utils import NoDetectionsWarning
from scipy import ndimage, signal

from pixelpsf.images.cutout import STRAY_LIGHT
from pixelpsf.psf.raster import Array, Raster
from pixelpsf.psf.rendering import render_grid
from pixelpsf.scene.canvas import Canvas, stamps

# Noise alone reaches the first in one pixel of millions. An outlier's mask goes on to the second.
SIGNIFICANT, _FRINGE = 5.0, 2.5
_TOUCHING = np.ones((3, 3), bool)
# The (y, x) steps at which a pixel is compared with the pair on either side of it.
_LAGS = np.array(
    [(0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0), (1, 2), (2, 1), (1, -2), (2, -1)]
)
# No star is this many times sharper than the sharpest that was expected.
SHARPER = 1.25
# Fainter parts of a PSF than this fraction of its peak are too uncertain to say how sharp it is.
_TELLING_LEVEL = 0.02


def _positions(find: Callable[[], object], x: str, y: str) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoDetectionsWarning)
        found = find()
    return np.zeros((0, 2)) if found is None else np.column_stack([found[x], found[y]])  # type: ignore[index]


def highest_peaks(image: Array, threshold: float | Array, reach: int = 1) -> Array:
    """The pixels (n, 2) of (x, y) above a threshold that top all within `reach`; highest first."""
    peaks = _positions(
        lambda: find_peaks(image, threshold, box_size=2 * reach + 1), "x_peak", "y_peak"
    ).astype(int)
    return peaks[np.argsort(-values_at(image, peaks), kind="stable")]


def iraf_peaks(heights: Array, threshold: float, fwhm: float) -> Array:
    """The paper's finder. Its own shape cuts are off, as they would give no reason."""
    finder = IRAFStarFinder(
        threshold, max(fwhm, 1.5), min_separation=3, sharpness_range=None, roundness_range=None
    )
    return _positions(lambda: finder(heights), "x_centroid", "y_centroid")


def values_at(image: Array, positions: Array) -> Array:
    x, y = np.rint(positions).astype(int).T
    return image[y.clip(0, image.shape[0] - 1), x.clip(0, image.shape[1] - 1)]


def spread(image: Array, kernel: Array) -> Array:
    """The convolution with an odd square kernel."""
    return signal.fftconvolve(image, kernel.astype(image.dtype), "same")


def matched_filter(star: Array, resolution: float) -> Array:
    """The kernel that `spread`s an image into the flux of a `star` at each pixel.

    As DAOFIND's does (Stetson 1987), it sums to zero, so that smooth light is not a source.
    """
    kernel = star - ndimage.gaussian_filter(star, 1.5 * resolution)
    return kernel[::-1, ::-1] / (kernel * star).sum()


def grown(seeds: Array, sigmas: Array) -> Array:
    """Outliers, with the pixels that join them and are themselves some way off."""
    parts, count = ndimage.label(seeds | (sigmas > _FRINGE), _TOUCHING)
    return (np.bincount(parts[seeds], minlength=count + 1) > 0)[parts]


def _flanks(images: Array, y: Array, x: Array, *first: Array) -> Array:
    """Means (lags, n) of the two pixels at each lag."""
    dy, dx = _LAGS.T[..., None]
    return (images[*first, y + dy, x + dx] + images[*first, y - dy, x - dx]) / 2


def least_flanks(psf: Array, raster: Raster, sharper: float = SHARPER) -> Array:
    """At each lag, the least that a star `sharper` than the PSF has beside any pixel, over it."""
    shrunk = raster.cubic_weights(sharper * raster.offsets)
    stars = render_grid(shrunk @ psf @ shrunk.T, np.array([-0.25, 0, 0.25, 0.5]), raster)
    star, y, x = np.nonzero(stars[:, 2:-2, 2:-2] > _TELLING_LEVEL * stars.max())
    return (_flanks(stars, y + 2, x + 2, star) / stars[star, y + 2, x + 2]).min(1).clip(0)


def too_sharp(light: Array, sigma: Array, good: Array, least: Array) -> Array:
    """Cosmic rays and hot pixels: those with less beside them than `least_flanks` asks.

    The inequality is linear, so any crowd of stars, of any shape, obeys it.
    """
    y, x = np.nonzero(good & (light > SIGNIFICANT * sigma))
    padded = np.pad(np.where(good, light, np.inf), 2, constant_values=np.inf)
    flanks, height, noise = _flanks(padded, y + 2, x + 2), light[y, x], sigma[y, x]
    # The sky may be off by more than the noise, but not so far as to make the flanks negative.
    missing = (least[:, None] * height - np.maximum(flanks, -noise)).clip(0)
    variance = noise**2 * (0.5 + least**2 @ (missing > 0))  # The pixel's own is in every lag.
    # The worst lag is left out, since a dead pixel would explain it.
    sharp = np.square(missing).sum(0) - missing.max(0) ** 2 > SIGNIFICANT**2 * variance
    rays = np.zeros(light.shape, bool)
    rays[y[sharp], x[sharp]] = True
    # Its charge leaks into the next pixels. Far above their own surroundings, they go with it.
    y, x = np.nonzero(good & ndimage.maximum_filter(rays, 3))
    around = np.median(stamps(light, np.column_stack([x, y]), 2).reshape(len(x), 25), 1)
    rays[y, x] |= light[y, x] > 2 * around.clip(0) + _FRINGE * sigma[y, x]
    return rays


def mask_cosmic_rays(canvas: Canvas, least: Array) -> None:
    """Mark in its mask, as stray light, the pixels of a canvas that are `too_sharp`."""
    good, sigma = canvas.mask == 0, np.sqrt(canvas.variance)
    if len(sample := (canvas.light / sigma)[::3, ::3][good[::3, ::3]]):
        # A crowd raises the sky that was subtracted. Noise alone puts this quantile at -1.
        raised = max(-1 - np.quantile(sample, 0.16), 0) * 2 * np.sqrt(canvas.sky_variance)
        canvas.mask[too_sharp(canvas.light + raised, sigma, good, least)] = STRAY_LIGHT
