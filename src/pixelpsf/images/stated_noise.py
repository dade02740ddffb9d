"""Whether pixels scatter as their variance says, where nothing will calibrate it."""

import numpy as np
from astropy.nddata import reshape_as_blocks

from pixelpsf.psf.raster import Array

# Scatter is measured in blocks of this side, of which over this fraction must be unmasked.
_BLOCK, _LEAST_FILLED = 8, 0.25
# How far an honest variance may be under and over the pixels' own. Drizzle's weights overstate
# that of one pixel, since they count what it shares with its neighbours.
_UNDERSTATED, _OVERSTATED = 3.0, 10.0
# This quantile of the blocks' scatters is about half of their true one.
_QUIETEST_FRACTION = 0.1
# Quantiles of the faintest pixels, and how far apart a unit normal has them.
_FAINTEST, _FAINTEST_SPAN = (0.02, 0.2), 1.212
# The median of a squared unit normal.
_MEDIAN_SQUARE = 0.455
# Beyond the reach of any resampling kernel.
_LONG_LAG = 6
_FEWEST_BLOCKS = 4
# Of `_crookedness`: what passes for a line, a telling ratio of two, and what float32 can cause.
_STRAIGHT, _STRAIGHTER, _ROUNDING = 0.02, 10.0, 1e-6


def noise_warning(data: Array, variance: Array) -> str | None:
    """What is wrong with the variance of some pixels, NaN where masked; None if nothing shows."""
    good = np.isfinite(data) & np.isfinite(variance) & (variance > 0)
    if np.count_nonzero(good) < _FEWEST_BLOCKS * _BLOCK**2 or not np.ptp(data[good]):
        return None
    # Photon noise makes a variance a straight line in the light, and a sigma its square root.
    as_variance, as_sigma = (_crookedness(data[good], variance[good] ** n) for n in (1, 2))
    if as_sigma < _STRAIGHT and as_variance > max(_STRAIGHTER * as_sigma, _ROUNDING):
        return "the noise is not as stated: the variance rises with the light as a sigma; square it"
    ratio = _wrong_scatter(*np.where(good, (data, variance), np.nan))
    # A crowd can scatter any pixels more than their noise does.
    if ratio is None or (ratio > 1 and as_variance < min(_STRAIGHT, as_sigma)):
        return None
    return (
        f"the noise is not as stated: the pixels scatter {np.sqrt(ratio):.2g} times as much as "
        "the variance says. If that is a sigma, square it; if a weight, invert it"
    )


def _crookedness(light: Array, values: Array) -> float:
    """The fraction of the values' variation that no rising line in the light accounts for."""
    return 1 - max(np.corrcoef(light, values)[0, 1], 0) ** 2 if np.ptp(values) else 1.0


def _wrong_scatter(data: Array, variance: Array) -> float | None:
    """The pixels' variance over the stated one, if it is too far from 1.

    Sources can only add to a scatter, and resampling only take from its finest detail. So the
    noise is at most the scatter of distant pixels. It is at least the fine detail of the quietest
    blocks, or else the spread of the faintest pixels.
    """
    with np.errstate(all="ignore"):
        least = _by_block(np.diff(np.diff(data, 2, 0), 2, 1) ** 2, _detail_variance(variance))
        near, far = np.s_[:, :-_LONG_LAG], np.s_[:, _LONG_LAG:]
        most = _by_block((data[far] - data[near]) ** 2, variance[far] + variance[near])
    if min(len(least), len(most)) < _FEWEST_BLOCKS:
        return None
    noisy = 2 * np.quantile(least, _QUIETEST_FRACTION) > _UNDERSTATED
    if noisy and _scatter_of_faintest(data, variance) > _UNDERSTATED:
        return float(np.median(least))
    return float(np.median(most)) if 0 < np.median(most) < 1 / _OVERSTATED else None


def _scatter_of_faintest(data: Array, variance: Array) -> float:
    """As a variance, over the stated one."""
    good = np.isfinite(data)
    low, high = np.quantile(data[good], _FAINTEST)
    return ((high - low) / _FAINTEST_SPAN) ** 2 / np.median(variance[good & (data <= high)])


def _detail_variance(variance: Array) -> Array:
    """Of second differences along both axes."""
    for _ in range(2):
        variance = (variance[:-2] + 4 * variance[1:-1] + variance[2:]).T
    return variance


def _by_block(squares: Array, expected: Array) -> Array:
    """The typical ratio of the two in each block that is mostly unmasked."""
    rows, columns = (side - side % _BLOCK for side in squares.shape)
    if not rows * columns:
        return np.zeros(0)
    blocks = reshape_as_blocks((squares / expected)[:rows, :columns], (_BLOCK, _BLOCK))
    ratios = blocks.reshape(-1, _BLOCK**2)
    return (
        np.nanmedian(ratios[np.isfinite(ratios).mean(1) > _LEAST_FILLED], axis=1) / _MEDIAN_SQUARE
    )
