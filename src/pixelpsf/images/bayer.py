"""Colour sensors: which pixels of a raw frame lie under which filter.

Of each 2x2 cell, two on a diagonal are green, one is red and one blue (Bayer 1976).
"""

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

from pixelpsf.errors import InputError
from pixelpsf.images.cards import Cards
from pixelpsf.options.calibration import BAYER_PATTERNS, Calibration
from pixelpsf.psf.raster import Array

# In cells: the side of the part that is looked at, and half that of a star's stamp.
_WINDOW, _HALF = 512, 4
# The sky shows a pattern if the colours' levels differ by this many sigma of one pixel.
_SKY_STEP = 0.5
# The stars do, if three quarters of them have this fraction more light on one diagonal.
_STAR_STEP = 0.08
_STAR_SIGMA, _FEWEST_STARS, _MOST_STARS = 10, 3, 40
# The greens agree this many times better than the other pixels do with them.
_GREENS_AGREE = 4


def colour_pixels(
    data: Array, mask: Array, cards: Cards, options: Calibration
) -> tuple[Array, str] | None:
    """Which pixels (2, 2) of each cell have the colour that is wanted, and that in words.

    Returns None for a monochrome sensor.
    """
    if options.bayer is False:
        return None
    if options.bayer:
        cell, source = _cell(str(options.bayer)), "bayer="
    elif (stated := _of_header(cards, len(data))) is not None:
        cell, source, seen = stated, "its header", _greens(data, mask)
        # Programs disagree on whether the pattern starts in the first row or in the last.
        if seen is not None and (seen != (cell == "G")).any():
            cell, source = cell[::-1], "its header and its pixels"
    elif (seen := _greens(data, mask)) is not None:
        if options.channel in ("red", "blue"):
            raise InputError("no card tells its red pixels from its blue; give bayer=")
        cell, source = np.where(seen, "G", "?"), "its pixels"
    else:
        return None
    if not isinstance(options.channel, str):
        raise InputError("this is a colour sensor's frame, so channel= must be green, red or blue")
    pattern = "".join(cell.ravel())
    words = f"Only the {options.channel} pixels are used. The pattern is {pattern}, by {source}."
    return cell == options.channel[0].upper(), words


def _cell(pattern: str) -> Array:
    return np.reshape(list(pattern), (2, 2))


def _of_header(cards: Cards, n_rows: int) -> Array | None:
    if (pattern := cards.text("BAYERPAT", "COLORTYP")) not in BAYER_PATTERNS:
        return None
    offsets = [int(cards.number(f"{axis}BAYROFF") or 0) % 2 for axis in "YX"]
    cell = np.roll(_cell(pattern), offsets, (0, 1))
    # The pattern is that of the top of the picture, which is then the last row.
    return cell[::-1] if cards.text("ROWORDER") == "BOTTOM-UP" and n_rows % 2 == 0 else cell


def _greens(data: Array, mask: Array) -> Array | None:
    """The diagonal (2, 2) that the sky's levels or the stars' light show to be green, if any."""
    starts = ((max(n // 4 - _WINDOW // 2, 0), n // 2) for n in data.shape)
    middle = tuple(slice(2 * start, 2 * min(start + _WINDOW, end)) for start, end in starts)
    pixels = np.where(mask[middle] == 0, data[middle], np.nan)
    phases = np.array([pixels[y::2, x::2] for y, x in np.ndindex(2, 2)])
    whole = np.isfinite(phases).all(0)
    if whole.sum() < (2 * _HALF + 1) ** 2 * _FEWEST_STARS:
        return None
    # Levels are taken within each cell, so that no slope of the sky counts.
    steps = phases[:, whole] - phases[:, whole].mean(0)
    if not (noise := float(np.mean(mad_std(steps, axis=1)))) > 0:
        return None
    levels = np.median(steps, axis=1) / noise
    light = np.where(whole, phases - np.median(phases[:, whole], axis=1)[:, None, None], 0)
    highest = min(1e9 * noise, 1e30)  # So that no quotient overflows.
    contrast = _diagonal_contrast(light.clip(-highest, highest, out=light) / noise)

    diagonals = np.array([[True, False, False, True], [False, True, True, False]])
    mismatch = np.array([np.ptp(levels[greens]) for greens in diagonals])
    # Where the sky's levels agree on both diagonals, the brighter is green.
    brighter = (contrast or levels @ [1, -1, -1, 1]) < 0
    chosen = int(mismatch.argmin() if mismatch.max() > _SKY_STEP else brighter)
    step = np.abs(levels - levels[diagonals[chosen]].mean()).max()
    shows = contrast or step > max(_SKY_STEP, _GREENS_AGREE * mismatch[chosen])
    return diagonals[chosen].reshape(2, 2) if shows else None


def _diagonal_contrast(light: Array) -> float:
    """The fraction by which stars are brighter on a cell's main diagonal; 0 unless they agree.

    `light` is (4, rows, columns) in sigma. A star on a monochrome sensor gives both diagonals the
    same, wherever it lies, unless it is hardly wider than a pixel.
    """
    faintest = light.min(0)  # A hot pixel or a cosmic ray does not light a whole cell.
    peaks = (faintest > _STAR_SIGMA) & (faintest == ndimage.maximum_filter(faintest, 2 * _HALF + 1))
    y, x = np.nonzero(peaks[_HALF:-_HALF, _HALF:-_HALF])
    if len(x) < _FEWEST_STARS:
        return 0.0
    best = np.argsort(-faintest[y + _HALF, x + _HALF])[:_MOST_STARS]
    windows = np.lib.stride_tricks.sliding_window_view(light, (2 * _HALF + 1,) * 2, (1, 2))
    sums = windows[:, y[best], x[best]].sum((2, 3))
    low, high = np.quantile([1, -1, -1, 1] @ sums / np.abs(sums).sum(0), (0.25, 0.75))
    return float(low if low > _STAR_STEP else high if high < -_STAR_STEP else 0)
