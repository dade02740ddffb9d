"""Measuring the variance and the pixel-to-pixel correlation of the noise in blank sky."""

from collections.abc import Sequence

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

from pixelpsf.images.correlation import INDEPENDENT, MIN_POWER
from pixelpsf.psf.grid import Array

# Minimum number of blank pixels. They determine the variance to √(2/400), or 7%.
_MIN_PIXELS = 400
# Maximum lag of the variogram in pixels, which exceeds the width of any resampling kernel.
_MAX_LAG = 7
# The variogram has reached its plateau when it grows by less than this fraction per pixel of lag.
_PLATEAU_GROWTH = 0.035
# If faint sources keep the variogram rising, the plateau starts where its growth falls below this
# multiple of the minimum growth at any lag.
_SOURCE_GROWTH_RATIO = 1.5
# Minimum adjacent-pixel correlation that is accepted as real. Faint sources can mimic this much.
_MIN_CORRELATION = 0.06
# A variogram above this multiple of the second-difference variance is inflated by crowding.
_CROWDED_RATIO = 1.25
# A variogram above this multiple of the second-difference variance indicates a smoothed image, such
# as the WISE atlas. Crowding cannot produce such a ratio.
_SMOOTHED_RATIO = 100
# Pixel differences at this lag that have more than this skewness are dominated by faint sources.
# In real resampled images that are not crowded the skewness is below 0.1.
_SOURCE_LAG, _MAX_NOISE_SKEWNESS = 3, 0.45
# Source detection: the Gaussian sigmas in pixels that smooth the image and its sky estimate, and
# the percentiles to which the image is clipped for the sky estimate.
_SOURCE_BLUR, _SKY_BLUR, _SKY_PERCENTILES = 1.5, 8, (5, 80)
# Thresholds in sigma for masking sources and single pixels, high enough not to bias the noise.
_SOURCE_SIGMA, _SPIKE_SIGMA = 3.5, 5
# Maximum factors by which a stated variance may be below and above the measured one without a
# warning. Drizzle weights overstate a pixel's variance, as they include its covariances.
_MAX_UNDERSTATEMENT, _MAX_OVERSTATEMENT = 3.0, 10.0
# Thresholds on `_nonlinearity`: the maximum for a linear relation, the minimum significant ratio of
# two values, and the level of float32 rounding error.
_LINEAR, _NONLINEAR_RATIO, _ROUNDING = 0.02, 10.0, 1e-6


def _mask_sources(tile: Array) -> Array:
    """Return a copy of the tile with NaN on and around sources and bad pixels."""
    good = np.isfinite(tile)
    if np.count_nonzero(good) < 2:
        return tile
    centred = np.where(good, tile - np.median(tile[good]), 0)
    smooth = ndimage.gaussian_filter(centred, _SOURCE_BLUR)
    clipped = smooth.clip(*np.percentile(smooth, _SKY_PERCENTILES))
    smooth -= ndimage.gaussian_filter(clipped, _SKY_BLUR)
    sources = np.abs(smooth - np.median(smooth[good])) > _SOURCE_SIGMA * _robust_std(smooth[good])
    spikes = np.abs(centred) > _SPIKE_SIGMA * _robust_std(centred[good])
    return np.where(ndimage.binary_dilation(sources, iterations=2) | spikes, np.nan, tile)


def _robust_std(values: Array) -> float:
    """Return the MAD-based standard deviation, or the ordinary one if the MAD is zero."""
    return float(mad_std(values) or values.std())


def _variogram(tiles: Sequence[Array], dy: int, dx: int) -> float:
    """Return half the mean squared difference of pixels at lag (dy, dx), where dy >= 0."""
    total, count = 0.0, 0
    for tile in tiles:
        tile = tile[:, ::-1] if dx < 0 else tile
        ahead = tile[dy:, abs(dx) :]
        squares = np.square(ahead - tile[: ahead.shape[0], : ahead.shape[1]])
        total, count = total + np.nansum(squares), count + np.isfinite(squares).sum()
    return total / (2 * count) if count else np.nan


def _finest_variance(tiles: Sequence[Array]) -> float:
    """Estimate the variance from second differences in x and y, which crowding barely affects."""
    details = np.concatenate([np.diff(np.diff(t, 2, 0), 2, 1).ravel() / 6 for t in tiles])
    details = details[np.isfinite(details)]
    return _robust_std(details) ** 2 if details.size else np.nan


def _is_confused(tiles: Sequence[Array]) -> bool:
    """Return whether the correlation between pixels comes from faint sources, and not from noise.

    Noise is symmetric at every scale. Sources only add light, so they skew the differences between
    pixels, and more so at a star's own scale than between adjacent pixels, where the noise remains.
    """

    def skewness(lag: int) -> float:
        cross = np.zeros((2 * lag + 1,) * 2)
        cross[lag, [0, -1]] = cross[[0, -1], lag] = 0.25
        peaks = np.concatenate([(t - ndimage.convolve(t, cross)).ravel() for t in tiles])
        peaks = peaks[np.isfinite(peaks)]
        return float(np.mean(peaks**3) / np.mean(peaks**2) ** 1.5) if peaks.any() else 0.0

    return skewness(_SOURCE_LAG) > max(_MAX_NOISE_SKEWNESS, skewness(1))


def measure_sky_noise(tiles: Sequence[Array], resampled: bool | None) -> tuple[float, Array] | None:
    """Return the variance and correlation of the sky noise, or None if there is too little sky.

    For stationary noise the variogram is `V(lag) = variance * (1 - correlation(lag))`, so the
    plateau of V gives the variance and the shorter lags give the correlation. `tiles` are 2-D, with
    NaN where masked; sources in them are masked here. `resampled` says whether the noise may be
    correlated, or is None if that is unknown.
    """
    tiles = [_mask_sources(tile) for tile in tiles]
    if sum(np.isfinite(tile).sum() for tile in tiles) < _MIN_PIXELS:
        return None
    steps = range(_MAX_LAG + 1)
    along_y = np.array([_variogram(tiles, lag, 0) for lag in steps])
    by_lag = (along_y + [_variogram(tiles, 0, lag) for lag in steps]) / 2
    if not by_lag[1:].min() > 0:
        return 0.0, INDEPENDENT
    # The noise's variogram levels off within a few pixels, while that of sources keeps rising.
    growth = by_lag[2:] / by_lag[1:-1] - 1
    from_sources = _SOURCE_GROWTH_RATIO * growth.min() if resampled else 0
    plateau = growth < max(_PLATEAU_GROWTH, from_sources)
    finest = _finest_variance(tiles)
    smoothed = by_lag[1] > _SMOOTHED_RATIO * finest
    plateau[-1] |= smoothed
    reach = int(plateau.argmax()) + 1
    uncorrelated = by_lag[1] > (1 - _MIN_CORRELATION) * by_lag[reach]
    confused = resampled is None and not smoothed and _is_confused(tiles)
    if resampled is False or not plateau.any() or uncorrelated or confused:
        return float(finest if by_lag[2] > _CROWDED_RATIO * finest else by_lag[2]), INDEPENDENT
    # A correlation of a few percent at the last lag sums over many pixels, so keep it if it is
    # significant.
    beyond = max(growth[reach], 0) if reach < len(growth) else np.inf
    if growth[reach - 1] > _PLATEAU_GROWTH / 3 + _SOURCE_GROWTH_RATIO * beyond:
        reach += 1
    lags = range(1 - reach, reach)
    half = np.array([[_variogram(tiles, y, x) for x in lags] for y in range(reach)])
    correlation = 1 - np.concatenate([half[:0:-1, ::-1], half]) / by_lag[reach]
    # A correlation with the neighbours on both sides cannot be below -1/2.
    correlation = np.maximum(correlation, -0.5)
    # The sum is the power on large scales. If there is none, these pixels are not stationary noise.
    return float(by_lag[reach]), correlation if correlation.sum() > MIN_POWER else INDEPENDENT


def check_stated_variance(data: Array, variance: Array) -> str | None:
    """Return a warning if the pixels' scatter is inconsistent with `variance`, or else None.

    This checks variances that will not be calibrated. Both arrays are 2-D, with NaN where masked.
    """
    good = np.isfinite(data) & np.isfinite(variance) & (variance > 0)
    if np.count_nonzero(good) < _MIN_PIXELS or not np.ptp(data[good]):
        return None
    # With photon noise, a variance is linear in the signal, whereas a sigma is linear once squared.
    as_variance, as_sigma = (_nonlinearity(data[good], variance[good] ** n) for n in (1, 2))
    if as_sigma < _LINEAR and as_variance > max(_NONLINEAR_RATIO * as_sigma, _ROUNDING):
        return "the noise is not as stated: the variance map looks like a sigma map; square it"
    scaled = (data - np.median(data[good])) / np.sqrt(np.where(good, variance, np.nan))
    ratio, _ = measure_sky_noise([scaled], resampled=None) or (0, None)
    # Crowding also adds scatter, so allow an excess if the variance is linear in the signal.
    too_noisy = ratio > _MAX_UNDERSTATEMENT and as_variance >= min(_LINEAR, as_sigma)
    if not (too_noisy or _ROUNDING**2 < ratio < 1 / _MAX_OVERSTATEMENT):
        return None
    return (
        f"the noise is not as stated: the pixels scatter {np.sqrt(ratio):.2g} times as much as "
        "the variance predicts. If the map is a sigma, square it; if it is a weight, invert it"
    )


def _nonlinearity(light: Array, values: Array) -> float:
    """Return 1 - r² for a linear fit of `values` to `light`, or 1 if the slope is not positive."""
    return 1 - max(np.corrcoef(light, values)[0, 1], 0) ** 2 if np.ptp(values) else 1.0
