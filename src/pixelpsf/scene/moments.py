"""Measure the sizes and shapes of the brightest sources by adaptive moments, which need no PSF."""

import numpy as np
from astropy.nddata import block_reduce
from astropy.table import Table, vstack
from scipy import ndimage
from scipy.spatial import KDTree

from pixelpsf.images.cutout import INVALID, OFF_FRAME, SATURATED
from pixelpsf.psf.grid import Array
from pixelpsf.scene.canvas import Canvas, nearest_distances, stamps
from pixelpsf.scene.peaks import DETECTION_SIGMA, local_maxima, values_at

# The binning factors to try. A ring or a double image becomes a single peak only when binned.
BINNINGS = (1, 2, 4, 8)
# In binned pixels: the sigma of the Gaussian blur that makes moments reliable for undersampled
# stars, and the half-width of the stamps on which moments are measured.
_BLUR, _HALF = 0.8, 9
# A peak must be the maximum within this many pixels, to exclude fragments and crowded sources.
_ISOLATION = 10
# The minimum S/N for a useful shape, and the maximum peaks per binning factor (for speed).
_MIN_SNR, _MAX_PEAKS = 15.0, 300
_ITERATIONS = 25
# On the ring of pixels at radius 2, a cosmic ray has less than this fraction of its peak value.
_RAY_WINGS, _RING = 0.025, np.abs(np.hypot(*np.mgrid[-2:3, -2:3]) - 2.1) < 0.2


def _adaptive_moments(images: Array) -> tuple[Array, Array, Array, Array]:
    """Fit an elliptical Gaussian to each stamp by adaptive moments (Bernstein & Jarvis 2002).

    Return the centres (n, 2) as (x, y) from the middle pixel, the covariances (n, 2, 2), the
    heights (n,), and the radial kurtosis (n,), which is 2 for a Gaussian and larger with wings.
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
    """Convert covariances in binned pixels to (log sigma, e1, e2) in unbinned pixels."""
    unbinned = binning**2 * covariance - (binning**2 - 1) * (_BLUR**2 + 1 / 12) * np.eye(2)
    values, axes = np.linalg.eigh(unbinned)
    (xx, xy), (_, yy) = (axes * np.log(values.clip(_BLUR**2 / 2))[:, None] @ axes.mT).T
    return np.column_stack([xx + yy, xx - yy, 2 * xy]) / 4


def model_shape(star: Array) -> Array:
    """Return (log sigma in pixels, e1, e2) of a model star centred in an odd-sized square image."""
    binning = 1 + len(star) // 48
    middle = np.full((1, 2), len(star) // 2 // binning)
    covariance = _adaptive_moments(stamps(_bin_and_blur(star, binning), middle, _HALF))[1]
    return _log_shape(covariance, binning)[0]


def measure_peaks(canvas: Canvas, correlation: Array, listed: Array | None) -> Table:
    """Measure the highest peaks at each binning factor, unless saturated, truncated or faint.

    `correlation` is the noise correlation between pixels. If `listed` gives rows of (chip, x, y),
    only peaks near those are measured. The table has one row per peak and `binning`, with the
    columns `place` (chip, x, y), `snr`, `height`, `kurtosis`, `shape` (log sigma in pixels, e1,
    e2), `error` (of each shape term) and `wingless` (lacks wings, like a cosmic ray).
    """
    light, parts = canvas.filled(), []
    # Interpolating over unused pixels correlates the noise, as resampling does.
    noise_factor = correlation.sum() / canvas.coverage
    blank = ndimage.minimum_filter(canvas.mask & (INVALID | OFF_FRAME) > 0, 3)
    unusable = blank | (canvas.mask & SATURATED > 0)
    radii = np.hypot(*np.mgrid[-_HALF : _HALF + 1, -_HALF : _HALF + 1])
    for binning in (b for b in BINNINGS if b == 1 or min(light.shape) > 4 * b):
        smooth = _bin_and_blur(light, binning)
        noise = np.sqrt(block_reduce(canvas.sky_variance, binning, np.mean) * noise_factor)
        reach = max(_ISOLATION // binning, 2) if listed is None else 2
        peaks = local_maxima(smooth / noise, 2 / binning, reach)
        if listed is not None:
            coords = canvas.coords(binning * (peaks + 0.5) - 0.5)
            peaks = peaks[nearest_distances(coords, listed) < 4 * binning]
        peaks = peaks[:_MAX_PEAKS]
        centre, covariance, height, kurtosis = _adaptive_moments(stamps(smooth, peaks, _HALF))
        narrowest, widest = np.linalg.eigvalsh(covariance).T
        area, shape = np.sqrt(narrowest * widest), _log_shape(covariance, binning)
        position = binning * (peaks + centre + 0.5) - 0.5
        photons = values_at(canvas.variance - canvas.sky_variance, position).clip(0) / 2
        snr = height * np.sqrt(np.pi * area) * binning
        snr /= np.sqrt(values_at(noise, peaks) ** 2 + photons * noise_factor)
        # Keep sources that have no unusable pixels, fit in the stamp, and are resolved by the bins.
        bad = np.pad(block_reduce(unusable, binning, np.max), 1, constant_values=True)
        near = radii <= 2 * np.sqrt(widest)[:, None, None]
        kept = ~(stamps(bad, peaks + centre + 1, _HALF) & near).any((1, 2))
        kept &= (widest < 0.95 * _HALF**2 / 4) & (np.hypot(*centre.T) < np.sqrt(widest))
        kept &= widest > (2 if binning > 1 else 1.15) * _BLUR**2
        kept &= snr > (_MIN_SNR if listed is None else DETECTION_SIGMA)
        duplicates = KDTree(position).query_pairs(binning, output_type="ndarray")
        kept[duplicates[kept[duplicates[:, 0]], 1]] = False
        # Removing `_BLUR` amplifies the shape error, especially along the narrow axis of a trail.
        magnified = binning**2 * narrowest / np.exp(2 * (shape[:, 0] - np.hypot(*shape[:, 1:].T)))
        core = stamps(light, position, 2)
        wings = np.median(core[:, _RING], axis=1) / core[:, 1:4, 1:4].max((1, 2)).clip(1e-9)
        columns = {"place": canvas.coords(position), "snr": snr, "height": height, "shape": shape}
        columns |= {"error": magnified / snr.clip(1), "binning": np.full(len(snr), binning)}
        columns |= {"kurtosis": kurtosis, "wingless": (wings < _RAY_WINGS) & (binning == 1)}
        parts.append(Table(columns)[kept])
    return vstack(parts)
