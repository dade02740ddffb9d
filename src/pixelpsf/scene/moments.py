"""Measure the sizes and shapes of an image's brightest sources, by moments that need no PSF."""

import numpy as np
from astropy.nddata import block_reduce
from astropy.table import Table, vstack
from scipy import ndimage
from scipy.spatial import KDTree

from pixelpsf.images.cutout import INVALID, OFF_FRAME, SATURATED
from pixelpsf.psf.grid import Array
from pixelpsf.scene.canvas import Canvas, nearest_distances, stamps
from pixelpsf.scene.peaks import DETECTION_SIGMA, local_maxima, values_at

# A ring or a double image is one peak only on larger pixels, so each of these is tried.
BINNINGS = (1, 2, 4, 8)
# In bins: the blur (sigma) that makes moments hold for undersampled stars, and half a stamp's side.
_BLUR, _HALF = 0.8, 9
# In pixels. A peak that tops all this near is a whole source, and not crowded by a brighter one.
_ISOLATION = 10
# Fainter peaks have no useful shape, and the number at each binning bounds the time.
_MIN_SNR, _MAX_PEAKS = 15.0, 300
_ITERATIONS = 25
# On the ring two pixels from its peak, a cosmic ray has less than this fraction of it.
_RAY_WINGS, _RING = 0.025, np.abs(np.hypot(*np.mgrid[-2:3, -2:3]) - 2.1) < 0.2


def _adaptive_moments(images: Array) -> tuple[Array, Array, Array, Array]:
    """Find the elliptical Gaussian that best fits each stamp (Bernstein & Jarvis 2002).

    Returns centres (n, 2) as (x, y) from the middle pixel, covariances (n, 2, 2), heights (n,), and
    the radial kurtosis (n,), which is 2 for a Gaussian and more with wings.
    """
    y, x = np.mgrid[-_HALF : _HALF + 1, -_HALF : _HALF + 1].reshape(2, -1)
    powers = np.array([np.ones_like(x), x, y, x * x, x * y, y * y], float)
    light = images.reshape(len(images), len(x))
    light = light - np.median(light[:, np.maximum(abs(x), abs(y)) == _HALF], axis=1)[:, None]
    centre = np.zeros((len(light), 2))
    covariance = np.tile(np.eye(2) * _HALF / 4, (len(light), 1, 1))
    for _ in range(_ITERATIONS):
        inverse = np.linalg.inv(covariance)
        slope = (inverse @ centre[..., None])[..., 0]
        curvature = inverse.reshape(-1, 4)[:, [0, 1, 3]] * [-0.5, -1, -0.5]
        exponent = np.column_stack([-(slope * centre).sum(1) / 2, slope, curvature]) @ powers
        weighted = light * np.exp(exponent.clip(-30))
        sums = weighted @ powers.T
        total = np.where(sums[:, 0] > 0, sums[:, 0], np.inf)
        mean = sums[:, 1:3] / total[:, None]
        second = sums[:, [[3, 4], [4, 5]]] / total[:, None, None] - mean[:, None] * mean[..., None]
        values, axes = np.linalg.eigh(2 * second)
        covariance = axes * values.clip(_BLUR**2 / 2, _HALF**2 / 4)[:, None] @ axes.mT
        centre = (2 * mean - centre).clip(-_HALF / 2, _HALF / 2)
    heights = sums[:, 0] / (np.pi * np.sqrt(np.linalg.det(covariance)))
    return centre, covariance, heights, (weighted * (2 * exponent) ** 2).sum(1) / total


def _bin_and_blur(image: Array, binning: int) -> Array:
    return ndimage.gaussian_filter(block_reduce(image, binning, np.mean), _BLUR)


def _log_shape(covariance: Array, binning: int) -> Array:
    """Convert covariances in bins to (log sigma in pixels, e1, e2), as if nothing was binned."""
    own = binning**2 * covariance - (binning**2 - 1) * (_BLUR**2 + 1 / 12) * np.eye(2)
    values, axes = np.linalg.eigh(own)
    (xx, xy), (_, yy) = (axes * np.log(values.clip(_BLUR**2 / 2))[:, None] @ axes.mT).T
    return np.column_stack([xx + yy, xx - yy, 2 * xy]) / 4


def model_shape(star: Array) -> Array:
    """Measure the `shape` of a model star in the middle of an odd square, as for a peak."""
    binning = 1 + len(star) // 48
    middle = np.full((1, 2), len(star) // 2 // binning)
    covariance = _adaptive_moments(stamps(_bin_and_blur(star, binning), middle, _HALF))[1]
    return _log_shape(covariance, binning)[0]


def measure_peaks(canvas: Canvas, correlation: Array, listed: Array | None) -> Table:
    """Measure the highest peaks at each binning, except any that are saturated, cut off or faint.

    Parameters
    ----------
    canvas : Canvas
        The pixels.
    correlation : ndarray
        The noise's correlation between pixels.
    listed : ndarray or None
        Rows of (chip, x, y). If given, only the peaks near them count, however many are brighter.

    Returns
    -------
    Table
        One row for each peak and `binning`, with its `place` (chip, x, y), `snr`, `height` and
        `kurtosis`, its `shape` (log sigma in pixels, e1, e2) and the `error` of each of those, and
        whether it is as `wingless` as a cosmic ray.
    """
    light, parts = canvas.filled(), []
    shared = correlation.sum() / canvas.coverage  # Filling in spreads noise, as resampling does.
    blank = ndimage.minimum_filter(canvas.mask & (INVALID | OFF_FRAME) > 0, 3)
    unusable = blank | (canvas.mask & SATURATED > 0)
    radii = np.hypot(*np.mgrid[-_HALF : _HALF + 1, -_HALF : _HALF + 1])
    for binning in (b for b in BINNINGS if b == 1 or min(light.shape) > 4 * b):
        smooth = _bin_and_blur(light, binning)
        noise = np.sqrt(block_reduce(canvas.sky_variance, binning, np.mean) * shared)
        reach = max(_ISOLATION // binning, 2) if listed is None else 2
        peaks = local_maxima(smooth / noise, 2 / binning, reach)
        if listed is not None:
            places = canvas.places(binning * (peaks + 0.5) - 0.5)
            peaks = peaks[nearest_distances(places, listed) < 4 * binning]
        peaks = peaks[:_MAX_PEAKS]
        centre, covariance, height, kurtosis = _adaptive_moments(stamps(smooth, peaks, _HALF))
        narrowest, widest = np.linalg.eigvalsh(covariance).T
        area, shape = np.sqrt(narrowest * widest), _log_shape(covariance, binning)
        position = binning * (peaks + centre + 0.5) - 0.5
        photons = values_at(canvas.variance - canvas.sky_variance, position).clip(0) / 2
        snr = height * np.sqrt(np.pi * area) * binning
        snr /= np.sqrt(values_at(noise, peaks) ** 2 + photons * shared)
        # A source must be whole, within its window, and no narrower than its bins.
        lost = np.pad(block_reduce(unusable, binning, np.max), 1, constant_values=True)
        near = radii <= 2 * np.sqrt(widest)[:, None, None]
        kept = ~(stamps(lost, peaks + centre + 1, _HALF) & near).any((1, 2))
        kept &= (widest < 0.95 * _HALF**2 / 4) & (np.hypot(*centre.T) < np.sqrt(widest))
        kept &= widest > (2 if binning > 1 else 1.15) * _BLUR**2
        kept &= snr > (_MIN_SNR if listed is None else DETECTION_SIGMA)
        duplicates = KDTree(position).query_pairs(binning, output_type="ndarray")
        kept[duplicates[kept[duplicates[:, 0]], 1]] = False
        # Taking the blur out magnifies the error, most of all across a trail.
        magnified = binning**2 * narrowest / np.exp(2 * (shape[:, 0] - np.hypot(*shape[:, 1:].T)))
        core = stamps(light, position, 2)
        wings = np.median(core[:, _RING], axis=1) / core[:, 1:4, 1:4].max((1, 2)).clip(1e-9)
        columns = {"place": canvas.places(position), "snr": snr, "height": height, "shape": shape}
        columns |= {"error": magnified / snr.clip(1), "binning": np.full(len(snr), binning)}
        columns |= {"kurtosis": kurtosis, "wingless": (wings < _RAY_WINGS) & (binning == 1)}
        parts.append(Table(columns)[kept])
    return vstack(parts)
