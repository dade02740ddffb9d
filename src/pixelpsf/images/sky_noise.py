"""Measuring the noise of blank sky: its variance, and its correlation between adjacent pixels."""

from collections.abc import Sequence

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

from pixelpsf.images.correlation import INDEPENDENT
from pixelpsf.psf.grid import Array

# These tell a variance to √(2/400), or 7%.
_MIN_PIXELS = 400
# In pixels, beyond the reach of any resampling kernel.
_MAX_LAG = 7
# Beyond the noise's reach, one more pixel of lag adds less than this fraction to the variogram.
_PLATEAU_GROWTH = 0.035
# Or, where sources keep it growing, less than this many times the least that any lag adds.
_SOURCE_GROWTH_RATIO = 1.5
# Between adjacent pixels. Faint sources can add this much to noise that is independent.
_MIN_CORRELATION = 0.06
# A variogram that is this many times the variance of the finest detail is seeing sources.
_CROWDED_RATIO = 1.25
# No crowd raises that ratio this far. Such an image was smoothed, as WISE's atlas is.
_SMOOTHED_RATIO = 100
# Sources stand out of a tile blurred by the first of these, in pixels, less its sky: the tile
# clipped to these percentiles and blurred by the second.
_SOURCE_BLUR, _SKY_BLUR, _SKY_PERCENTILES = 1.5, 8, (5, 80)
# High enough that cutting sources and single pixels there takes next to nothing from the noise.
_SOURCE_SIGMA, _SPIKE_SIGMA = 3.5, 5
# The factors by which an honest variance may be under and over the pixels' own. Drizzle's weights
# overstate that of one pixel, since they count what it shares with its neighbours.
_MAX_UNDERSTATEMENT, _MAX_OVERSTATEMENT = 3.0, 10.0
# Of `_nonlinearity`: what passes for a line, a telling ratio of two, and what float32 can cause.
_LINEAR, _NONLINEAR_RATIO, _ROUNDING = 0.02, 10.0, 1e-6


def _mask_sources(tile: Array) -> Array:
    """Return the tile with NaN on and around its sources and defects."""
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
    """A robust standard deviation, which also copes with values that are mostly equal."""
    return float(mad_std(values) or values.std())


def _variogram(tiles: Sequence[Array], dy: int, dx: int) -> float:
    """Half the mean squared difference of pixels (dy, dx) apart, where dy >= 0."""
    total, count = 0.0, 0
    for tile in tiles:
        tile = tile[:, ::-1] if dx < 0 else tile
        ahead = tile[dy:, abs(dx) :]
        squares = np.square(ahead - tile[: ahead.shape[0], : ahead.shape[1]])
        total, count = total + np.nansum(squares), count + np.isfinite(squares).sum()
    return total / (2 * count) if count else np.nan


def _finest_variance(tiles: Sequence[Array]) -> float:
    """The variance by second differences along both axes, which even crowded stars hardly touch."""
    details = np.concatenate([np.diff(np.diff(t, 2, 0), 2, 1).ravel() / 6 for t in tiles])
    details = details[np.isfinite(details)]
    return _robust_std(details) ** 2 if details.size else np.nan


def measure_sky_noise(tiles: Sequence[Array], resampled: bool | None) -> tuple[float, Array] | None:
    """Measure the variance and the correlation of the noise in pieces of an image.

    For stationary noise the variogram is `V(lag) = variance * (1 - correlation(lag))`. So the
    variance is V where it levels off, and the correlation follows at the shorter lags.

    Parameters
    ----------
    tiles : sequence of ndarray
        2-D, NaN where masked. Sources in them are found and left out.
    resampled : bool or None
        Whether the noise may be correlated. With None, the pixels decide.

    Returns
    -------
    tuple[float, ndarray] or None
        The variance, and the correlation at each lag [dy, dx] around the middle of an odd square.
        None if there is too little blank sky.
    """
    tiles = [_mask_sources(tile) for tile in tiles]
    if sum(np.isfinite(tile).sum() for tile in tiles) < _MIN_PIXELS:
        return None
    steps = range(_MAX_LAG + 1)
    along_y = np.array([_variogram(tiles, lag, 0) for lag in steps])
    by_lag = (along_y + [_variogram(tiles, 0, lag) for lag in steps]) / 2
    if not by_lag[1:].min() > 0:
        return 0.0, INDEPENDENT
    # Noise levels off within a few pixels, where the sources' part keeps growing.
    growth = by_lag[2:] / by_lag[1:-1] - 1
    from_sources = _SOURCE_GROWTH_RATIO * growth.min() if resampled else 0
    level = growth < max(_PLATEAU_GROWTH, from_sources)
    finest = _finest_variance(tiles)
    level[-1] |= by_lag[1] > _SMOOTHED_RATIO * finest
    reach = int(level.argmax()) + 1
    uncorrelated = by_lag[1] > (1 - _MIN_CORRELATION) * by_lag[reach]
    if resampled is False or not level.any() or uncorrelated:
        return float(finest if by_lag[2] > _CROWDED_RATIO * finest else by_lag[2]), INDEPENDENT
    # The noise's last few percent are many pixels' worth, so they are kept where they stand out.
    beyond = max(growth[reach], 0) if reach < len(growth) else np.inf
    if growth[reach - 1] > _PLATEAU_GROWTH / 3 + _SOURCE_GROWTH_RATIO * beyond:
        reach += 1
    lags = range(1 - reach, reach)
    half = np.array([[_variogram(tiles, y, x) for x in lags] for y in range(reach)])
    correlation = 1 - np.concatenate([half[:0:-1, ::-1], half]) / by_lag[reach]
    # No noise is more anticorrelated than -1/2 with its neighbours on both sides.
    return float(by_lag[reach]), np.maximum(correlation, -0.5)


def check_stated_variance(data: Array, variance: Array) -> str | None:
    """Test whether pixels scatter as their variance says, where nothing will calibrate it.

    Parameters
    ----------
    data, variance : ndarray
        2-D, NaN where masked.

    Returns
    -------
    str or None
        A warning, or None if nothing seems wrong.
    """
    good = np.isfinite(data) & np.isfinite(variance) & (variance > 0)
    if np.count_nonzero(good) < _MIN_PIXELS or not np.ptp(data[good]):
        return None
    # Photon noise makes a variance a straight line in the light, and a sigma its square root.
    as_variance, as_sigma = (_nonlinearity(data[good], variance[good] ** n) for n in (1, 2))
    if as_sigma < _LINEAR and as_variance > max(_NONLINEAR_RATIO * as_sigma, _ROUNDING):
        return "the noise is not as stated: the variance rises with the light as a sigma; square it"
    scaled = (data - np.median(data[good])) / np.sqrt(np.where(good, variance, np.nan))
    ratio, _ = measure_sky_noise([scaled], resampled=None) or (0, None)
    # A crowd can scatter any pixels more than their noise does.
    too_noisy = ratio > _MAX_UNDERSTATEMENT and as_variance >= min(_LINEAR, as_sigma)
    if not (too_noisy or _ROUNDING**2 < ratio < 1 / _MAX_OVERSTATEMENT):
        return None
    return (
        f"the noise is not as stated: the pixels scatter {np.sqrt(ratio):.2g} times as much as "
        "the variance says. If that is a sigma, square it; if a weight, invert it"
    )


def _nonlinearity(light: Array, values: Array) -> float:
    """1 - r²: the fraction of the values' variance that no rising line in the light explains."""
    return 1 - max(np.corrcoef(light, values)[0, 1], 0) ** 2 if np.ptp(values) else 1.0
