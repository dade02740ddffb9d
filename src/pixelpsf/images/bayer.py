"""Selecting the pixels of one colour from the raw frame of a colour sensor.

In each 2x2 cell, one diagonal is green and the other pixels are red and blue (Bayer 1976).
"""

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

from pixelpsf.errors import InputError
from pixelpsf.images.header import Cards
from pixelpsf.images.options import BAYER_PATTERNS, Calibration
from pixelpsf.psf.grid import Array

# In 2x2 cells: the side of the window searched for a Bayer pattern, and a star stamp's half-width.
_WINDOW_SIZE, _HALF_STAMP = 512, 4
# Minimum difference between the colours' sky levels that reveals a Bayer pattern, in pixel sigmas.
_MIN_SKY_STEP = 0.5
# A Bayer pattern is also detected if 75% of the stars have this flux excess on one cell diagonal.
_MIN_STAR_CONTRAST = 0.08
# Minimum peak height of a star in sigma, and the minimum and maximum number of stars to compare.
_STAR_SIGMA, _MIN_STARS, _MAX_STARS = 10, 3, 40
# Red or blue must differ from the green sky level by this many times the two greens' difference.
_GREEN_AGREEMENT = 4


def select_bayer_pixels(
    data: Array, mask: Array, cards: Cards, options: Calibration
) -> tuple[Array, str] | None:
    """Find the pixels of the requested colour, from `bayer=`, the header or the pixel values.

    Return a (2, 2) array that is True at that colour, and a sentence that describes the selection.
    Return None for a monochrome sensor.
    """
    if options.bayer is False:
        return None
    if options.bayer:
        cell, source = _as_cell(str(options.bayer)), "bayer="
    elif (stated := _header_pattern(cards, len(data))) is not None:
        cell, source, greens = stated, "the header", _find_greens(data, mask)
        # Programs disagree on whether the header's pattern starts in the first row or the last.
        if greens is not None and (greens != (cell == "G")).any():
            cell, source = cell[::-1], "the header and the pixel values"
    elif (greens := _find_greens(data, mask)) is not None:
        if options.channel in ("red", "blue"):
            raise InputError("the header has no Bayer pattern to locate red and blue; give bayer=")
        cell, source = np.where(greens, "G", "?"), "the pixel values"
    else:
        return None
    if not isinstance(options.channel, str):
        raise InputError("this is a raw colour frame, so channel= must be green, red or blue")
    pattern = "".join(cell.ravel())
    summary = (
        f"Only the {options.channel} pixels are used (Bayer pattern {pattern}, from {source})."
    )
    return cell == options.channel[0].upper(), summary


def _as_cell(pattern: str) -> Array:
    return np.reshape(list(pattern), (2, 2))


def _header_pattern(cards: Cards, n_rows: int) -> Array | None:
    """Return the (2, 2) colour letters of the array's first cell, if the header has a pattern."""
    if (pattern := cards.text("BAYERPAT", "COLORTYP")) not in BAYER_PATTERNS:
        return None
    offsets = [int(cards.number(f"{axis}BAYROFF") or 0) % 2 for axis in "YX"]
    cell = np.roll(_as_cell(pattern), offsets, (0, 1))
    # The header's pattern starts at the top of the picture: the last row in BOTTOM-UP order.
    return cell[::-1] if cards.text("ROWORDER") == "BOTTOM-UP" and n_rows % 2 == 0 else cell


def _find_greens(data: Array, mask: Array) -> Array | None:
    """Return a (2, 2) mask of the green diagonal, inferred from the sky and stars, or None."""
    starts = ((max(n // 4 - _WINDOW_SIZE // 2, 0), n // 2) for n in data.shape)
    middle = tuple(slice(2 * start, 2 * min(start + _WINDOW_SIZE, end)) for start, end in starts)
    pixels = np.where(mask[middle] == 0, data[middle], np.nan)
    phases = np.array([pixels[y::2, x::2] for y, x in np.ndindex(2, 2)])
    complete = np.isfinite(phases).all(0)
    if complete.sum() < (2 * _HALF_STAMP + 1) ** 2 * _MIN_STARS:
        return None
    # Subtract each cell's mean, so that a sky gradient does not affect the colours' levels.
    steps = phases[:, complete] - phases[:, complete].mean(0)
    if not (noise := float(np.mean(mad_std(steps, axis=1)))) > 0:
        return None
    levels = np.median(steps, axis=1) / noise
    light = np.where(complete, phases - np.median(phases[:, complete], axis=1)[:, None, None], 0)
    highest = min(1e9 * noise, 1e30)  # Clipping here prevents overflow in the division.
    contrast = _diagonal_contrast(light.clip(-highest, highest, out=light) / noise)

    diagonals = np.array([[True, False, False, True], [False, True, True, False]])
    mismatch = np.array([np.ptp(levels[greens]) for greens in diagonals])
    # If the sky levels match within both diagonals, assume that the brighter diagonal is green.
    brighter = (contrast or levels @ [1, -1, -1, 1]) < 0
    chosen = int(mismatch.argmin() if mismatch.max() > _MIN_SKY_STEP else brighter)
    step = np.abs(levels - levels[diagonals[chosen]].mean()).max()
    detected = contrast or step > max(_MIN_SKY_STEP, _GREEN_AGREEMENT * mismatch[chosen])
    return diagonals[chosen].reshape(2, 2) if detected else None


def _diagonal_contrast(light: Array) -> float:
    """Return the stars' fractional flux excess on a cell's main diagonal, or 0 if inconsistent.

    `light` is (4, rows, columns): the sky-subtracted pixels of each cell, in sigma. On a monochrome
    sensor, a sharp star has an excess in one column and one row of a cell. The product of these
    excesses appears as a diagonal excess, and is subtracted.
    """
    faintest = light.min(0)  # The minimum over each cell rejects hot pixels and cosmic rays.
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
