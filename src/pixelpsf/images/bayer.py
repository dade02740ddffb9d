"""Colour sensors: which pixels of a raw frame lie under which filter.

Of each 2x2 cell, two on a diagonal are green, one is red and one blue (Bayer 1976).
"""

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

from pixelpsf.errors import InputError
from pixelpsf.images.header import Cards
from pixelpsf.images.options import BAYER_PATTERNS, Calibration
from pixelpsf.psf.grid import Array

# In 2x2 cells: the side of the central window that is examined, and half that of a star's stamp.
_WINDOW_SIZE, _HALF_STAMP = 512, 4
# The sky shows a pattern if the colours' levels differ by this many sigma of one pixel.
_MIN_SKY_STEP = 0.5
# The stars do, if three quarters of them have this fraction more light on one diagonal.
_MIN_STAR_CONTRAST = 0.08
# A star's peak is this many sigma high, and from this few to this many stars are compared.
_STAR_SIGMA, _MIN_STARS, _MAX_STARS = 10, 3, 40
# The two greens' levels agree this many times better than the other pixels' do with them.
_GREEN_AGREEMENT = 4


def select_bayer_pixels(
    data: Array, mask: Array, cards: Cards, options: Calibration
) -> tuple[Array, str] | None:
    """Find which pixels have the wanted colour, by `bayer=`, the header, or the pixels alone.

    Parameters
    ----------
    data, mask : ndarray
        The chip, indexed [y, x]; the mask is non-zero at bad pixels.
    cards : Cards
        Its header.
    options : Calibration
        Its `bayer` and `channel` are used.

    Returns
    -------
    tuple[ndarray, str] or None
        A (2, 2) array that is True at that colour's pixels of a cell, and a sentence that says so.
        None for a monochrome sensor.
    """
    if options.bayer is False:
        return None
    if options.bayer:
        cell, source = _as_cell(str(options.bayer)), "bayer="
    elif (stated := _header_pattern(cards, len(data))) is not None:
        cell, source, seen = stated, "its header", _find_greens(data, mask)
        # Programs disagree on whether the pattern starts in the first row or in the last.
        if seen is not None and (seen != (cell == "G")).any():
            cell, source = cell[::-1], "its header and its pixels"
    elif (seen := _find_greens(data, mask)) is not None:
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


def _as_cell(pattern: str) -> Array:
    return np.reshape(list(pattern), (2, 2))


def _header_pattern(cards: Cards, n_rows: int) -> Array | None:
    """The (2, 2) letters of the first stored cell by the header, if it names a pattern."""
    if (pattern := cards.text("BAYERPAT", "COLORTYP")) not in BAYER_PATTERNS:
        return None
    offsets = [int(cards.number(f"{axis}BAYROFF") or 0) % 2 for axis in "YX"]
    cell = np.roll(_as_cell(pattern), offsets, (0, 1))
    # The pattern is that of the top of the picture, which is then the last row.
    return cell[::-1] if cards.text("ROWORDER") == "BOTTOM-UP" and n_rows % 2 == 0 else cell


def _find_greens(data: Array, mask: Array) -> Array | None:
    """Find the diagonal (2, 2) that the sky's levels or the stars' light show to be green."""
    starts = ((max(n // 4 - _WINDOW_SIZE // 2, 0), n // 2) for n in data.shape)
    middle = tuple(slice(2 * start, 2 * min(start + _WINDOW_SIZE, end)) for start, end in starts)
    pixels = np.where(mask[middle] == 0, data[middle], np.nan)
    phases = np.array([pixels[y::2, x::2] for y, x in np.ndindex(2, 2)])
    whole = np.isfinite(phases).all(0)
    if whole.sum() < (2 * _HALF_STAMP + 1) ** 2 * _MIN_STARS:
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
    chosen = int(mismatch.argmin() if mismatch.max() > _MIN_SKY_STEP else brighter)
    step = np.abs(levels - levels[diagonals[chosen]].mean()).max()
    shows = contrast or step > max(_MIN_SKY_STEP, _GREEN_AGREEMENT * mismatch[chosen])
    return diagonals[chosen].reshape(2, 2) if shows else None


def _diagonal_contrast(light: Array) -> float:
    """The fraction by which stars are brighter on a cell's main diagonal; 0 unless they agree.

    `light` is (4, rows, columns) in sigma. On a monochrome sensor a sharp star favours one column
    and one row of a cell, and so one diagonal by the product of the two. That much is taken out.
    """
    faintest = light.min(0)  # A hot pixel or a cosmic ray does not light a whole cell.
    side = 2 * _HALF_STAMP + 1
    peaks = (faintest > _STAR_SIGMA) & (faintest == ndimage.maximum_filter(faintest, side))
    y, x = np.nonzero(peaks[_HALF_STAMP:-_HALF_STAMP, _HALF_STAMP:-_HALF_STAMP])
    if len(x) < _MIN_STARS:
        return 0.0
    best = np.argsort(-faintest[y + _HALF_STAMP, x + _HALF_STAMP])[:_MAX_STARS]
    windows = np.lib.stride_tricks.sliding_window_view(light, (side, side), (1, 2))
    sums = windows[:, y[best], x[best]].sum((2, 3))
    signs = np.array([[1, -1, -1, 1], [1, -1, 1, -1], [1, 1, -1, -1]])
    diagonal, column, row = signs @ sums / np.abs(sums).sum(0)
    low, high = np.quantile(diagonal - column * row, (0.25, 0.75))
    return float(low if low > _MIN_STAR_CONTRAST else high if high < -_MIN_STAR_CONTRAST else 0)
