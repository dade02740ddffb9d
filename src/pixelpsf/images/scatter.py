"""How much the blank sky scatters, and how that is shared between adjacent pixels."""

from collections.abc import Sequence

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

from pixelpsf.images.correlation import INDEPENDENT
from pixelpsf.psf.raster import Array

# These tell a variance to about 7%.
FEWEST_PIXELS = 400
# In pixels, beyond the reach of any resampling kernel.
_LONGEST_LAG = 7
# Beyond the noise's reach, one more pixel of lag adds less than this fraction to a difference.
_PLATEAU = 0.035
# Or, where sources keep it growing, less than this many times the least that any lag adds.
_OVER_THE_SOURCES = 1.5
# Between adjacent pixels. Faint sources can add this much to noise that is independent.
_LEAST_CORRELATION = 0.06
# Differences that scatter this much more than the finest detail does are seeing sources.
_CROWDED = 1.25
# No crowd hides its photon noise this well. Such an image was smoothed, as WISE's atlas is.
_SMOOTHED = 100
# No noise has pixels that are more opposed than this to their neighbours on both sides.
_MOST_NEGATIVE = -0.5
# Sources stand out of a tile blurred by the first of these, in pixels, less its sky: the tile
# clipped to these percentiles and blurred by the second.
_SOURCE_BLUR, _SKY_BLUR, _SKY_PERCENTILES = 1.5, 8, (5, 80)
# High enough that cutting sources and single pixels there takes next to nothing from the noise.
_SOURCE_SIGMA, _SPIKE_SIGMA = 3.5, 5


def _blank(tile: Array) -> Array:
    """The tile with NaN on and around its sources and defects."""
    good = np.isfinite(tile)
    if np.count_nonzero(good) < 2:
        return tile
    centred = np.where(good, tile - np.median(tile[good]), 0)
    smooth = ndimage.gaussian_filter(centred, _SOURCE_BLUR)
    smooth -= ndimage.gaussian_filter(
        smooth.clip(*np.percentile(smooth, _SKY_PERCENTILES)), _SKY_BLUR
    )
    sources = np.abs(smooth - np.median(smooth[good])) > _SOURCE_SIGMA * _spread(smooth[good])
    spikes = np.abs(centred) > _SPIKE_SIGMA * _spread(centred[good])
    return np.where(ndimage.binary_dilation(sources, iterations=2) | spikes, np.nan, tile)


def _spread(values: Array) -> float:
    """A robust standard deviation, which also copes with values that are mostly equal."""
    return float(mad_std(values) or values.std())


def _half_square_difference(tiles: Sequence[Array], dy: int, dx: int) -> float:
    """Half the mean squared difference of pixels (dy, dx) apart, where dy >= 0."""
    total, count = 0.0, 0
    for tile in tiles:
        tile = tile[:, ::-1] if dx < 0 else tile
        ahead = tile[dy:, abs(dx) :]
        squares = np.square(ahead - tile[: ahead.shape[0], : ahead.shape[1]])
        total, count = total + np.nansum(squares), count + np.isfinite(squares).sum()
    return total / (2 * count) if count else np.nan


def _finest_variance(tiles: Sequence[Array]) -> float:
    """From second differences along both axes, which even crowded stars hardly touch."""
    details = np.concatenate([np.diff(np.diff(t, 2, 0), 2, 1).ravel() / 6 for t in tiles])
    details = details[np.isfinite(details)]
    return _spread(details) ** 2 if details.size else np.nan


def sky_scatter(tiles: Sequence[Array], resampled: bool | None) -> tuple[float, Array] | None:
    """The variance and correlation of the noise in pieces of an image, NaN where masked.

    With `resampled` None, the pixels decide. Returns None if there is too little blank sky.
    """
    tiles = [_blank(tile) for tile in tiles]
    if sum(np.isfinite(tile).sum() for tile in tiles) < FEWEST_PIXELS:
        return None
    steps = range(_LONGEST_LAG + 1)
    along_y = np.array([_half_square_difference(tiles, lag, 0) for lag in steps])
    by_lag = (along_y + [_half_square_difference(tiles, 0, lag) for lag in steps]) / 2
    if not by_lag[1:].min() > 0:
        return 0.0, INDEPENDENT
    # Noise levels off within a few pixels, where the sources' part keeps growing.
    growth = by_lag[2:] / by_lag[1:-1] - 1
    level = growth < (max(_PLATEAU, _OVER_THE_SOURCES * growth.min()) if resampled else _PLATEAU)
    finest = _finest_variance(tiles)
    level[-1] |= by_lag[1] > _SMOOTHED * finest
    reach = int(level.argmax()) + 1
    uncorrelated = by_lag[1] > (1 - _LEAST_CORRELATION) * by_lag[reach]
    if resampled is False or not level.any() or uncorrelated:
        return float(finest if by_lag[2] > _CROWDED * finest else by_lag[2]), INDEPENDENT
    # The noise's last few percent are many pixels' worth, so they are kept where they stand out.
    beyond = max(growth[reach], 0) if reach < len(growth) else np.inf
    if growth[reach - 1] > _PLATEAU / 3 + _OVER_THE_SOURCES * beyond:
        reach += 1
    lags = range(1 - reach, reach)
    half = np.array([[_half_square_difference(tiles, y, x) for x in lags] for y in range(reach)])
    correlation = 1 - np.concatenate([half[:0:-1, ::-1], half]) / by_lag[reach]
    return float(by_lag[reach]), np.maximum(correlation, _MOST_NEGATIVE)
