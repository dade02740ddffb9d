"""From flags and blank areas to the bits of a mask."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from pixelpsf.images import cutout as bits
from pixelpsf.images.cards import Cards
from pixelpsf.images.flags import UNUSABLE
from pixelpsf.images.planes import Plane, row_blocks
from pixelpsf.instruments import Flags, Instrument
from pixelpsf.psf.raster import Array

# Of the planes that LSST's pipeline declares, those that say nothing against the pixel.
_HARMLESS_PLANES = (
    "DETECTED.*|NOT_DEBLENDED|INEXACT_PSF|CLIPPED|REJECTED|SENSOR_EDGE|BRIGHT_OBJECT|CROSSTALK"
    "|INJECTED.*|FAKE"
)
# grizli marks bad pixels and cosmic rays with these, and does not set DO_NOT_USE beside them.
_GRIZLI_BITS = 1024, 4096
# Only INVALID counts. Other bits give its reason, or mark stars and objects.
_EUCLID_VIS = Flags(usable=~1, saturated=8, cosmic_ray=16, verdict=1)
# The shortest runs of one value that are blank: from an edge, and anywhere.
_BLANK_BORDER, _BLANK_HOLE = 4, 16
# How many runs that long noise may make in a whole image.
_FALSE_BLANKS = 0.01
# Counts that repeat with this chance are sparse, and their long runs of zeros are data.
_SPARSE = 0.5
# A mask that flags over this fraction of the pixels may be one of good pixels.
_INVERTED = 0.5
# Of a block's flagged pixels, the flags of this many are remembered.
_MOST_REMEMBERED = 2**16


@dataclass(frozen=True, eq=False)
class Flagged:
    """The brightest pixels that one plane of flags leaves out.

    Attributes
    ----------
    bits : ndarray
        Those that `usable_dq` would have to name; 0 where the plane is a plain mask.
    """

    source: str
    x: Array
    y: Array
    bits: Array


def meanings(cards: Cards, camera: Instrument | None) -> Flags:
    """Of a plane's bits, given its image's cards and its own; and the `camera`, if they are its."""
    if camera is not None and cards.from_grizli:
        flags, (bad, hit) = camera.flags, _GRIZLI_BITS
        usable = flags.usable & ~(bad | hit)
        return replace(flags, usable=usable, cosmic_ray=flags.cosmic_ray | hit)
    if camera is not None:
        return camera.flags
    if cards.text("INSTRUME") == "VIS" and cards.text("EXTNAME").endswith("FLG"):
        return _EUCLID_VIS
    return _declared(cards)


def _declared(cards: Cards) -> Flags:
    """The meanings that a mask's MP_* cards give its bits; without them, any bit is bad."""

    def named(pattern: str) -> int:
        keys = (key for key in cards if re.fullmatch(f"MP_({pattern})", key))
        return sum({1 << cards[key] for key in keys if cards[key] in range(63)})

    return Flags(named(_HARMLESS_PLANES), named("SAT|SATURATED"), named("CR|COSMIC_RAY"))


def add_flags(
    mask: Array, data: Array, plane: Plane, flags: Flags, usable: int
) -> tuple[Array, str | None]:
    """Set the bits of `mask` that a plane of flags calls for.

    Returns the `x`, `y` and `bits` of `Flagged`, and any warning about the plane.
    """
    flagged, valid, fractional, remembered = 0, 0, False, []
    for rows, block in plane.blocks():
        marked = block != 0
        values, has_data = block[marked], mask[rows] & bits.INVALID == 0
        if values.dtype.kind == "f":
            fractional |= bool((np.isfinite(values) & (values != np.round(values))).any())
        integers, has_bits = _as_integers(values), values.dtype != bool
        reasons = _reasons(integers, flags, usable * has_bits)
        mask[rows][marked] |= reasons
        lost = np.flatnonzero((reasons > 0) & has_data[marked])
        flagged += len(lost)
        valid += int(np.count_nonzero(has_data))
        lost = lost[np.argsort(data[rows][marked][lost])[-_MOST_REMEMBERED:]]
        y, x = np.divmod(np.flatnonzero(marked)[lost], mask.shape[1])
        blamed = _blamed(integers[lost], flags) & ~usable
        remembered.append(np.array([x, y + rows.start, blamed * has_bits]).astype(np.uint32))
    return np.hstack(remembered), _warning(fractional, flagged / max(valid, 1))


def copy_flags(raw: Array, plane: Plane, own_bits: bool) -> None:
    """Add a plane to a chip's `raw` flags. Bits that are not the camera's own all mean unusable."""
    for rows, block in plane.blocks():
        marked = block != 0
        raw[rows][marked] |= _as_integers(block[marked]).astype(np.uint32) if own_bits else UNUSABLE


def _warning(fractional: bool, flagged_fraction: float) -> str | None:
    if fractional:
        return "holds fractions, so it may be a weight; every pixel where it is not 0 is left out"
    if flagged_fraction > _INVERTED:
        return (
            f"flags {flagged_fraction:.0%} of the pixels. A mask is non-zero where bad; "
            "usable_dq= names bits to ignore"
        )
    return None


def _as_integers(values: Array) -> Array:
    if values.dtype.kind == "f":
        values = np.nan_to_num(np.abs(values.astype(np.float64)), nan=1, posinf=1)
        return np.ceil(values.clip(max=2**62)).astype(np.int64)
    # The sign of a short integer is its highest flag.
    unsigned = 2 ** (8 * values.itemsize) - 1 if values.itemsize < 8 else -1
    return values.astype(np.int64) & unsigned


def _reasons(values: Array, flags: Flags, usable: int) -> Array:
    explaining = flags.saturated | flags.cosmic_ray
    heeded = values & ~usable
    bad = heeded & ~flags.usable != 0
    other = heeded & ~(flags.usable | explaining | flags.verdict) != 0
    unexplained = (heeded & flags.verdict != 0) & (values & explaining == 0)
    reasons = (
        bits.FLAGGED * (other | unexplained)
        + bits.SATURATED * (bad & (heeded & flags.saturated != 0))
        + bits.COSMIC_RAY * (bad & (heeded & flags.cosmic_ray != 0))
    )
    return reasons.astype(np.uint8)


def _blamed(values: Array, flags: Flags) -> Array:
    """The bits that make bad pixels bad. A verdict that has its reason beside it is not one."""
    reasons = values & (flags.saturated | flags.cosmic_ray)
    return reasons | values & ~flags.usable & ~np.where(reasons, flags.verdict, 0)


def widen_tracks(mask: Array) -> None:
    """Dilate the cosmic rays of more than one pixel by one."""
    hit = mask & bits.COSMIC_RAY != 0
    if hit.any():
        hit &= _count_around(hit) > 1
        np.bitwise_or(mask, bits.COSMIC_RAY, out=mask, where=_count_around(hit) > 0)


def _count_around(pixels: Array) -> Array:
    """How many of each 3x3 square are True."""
    counts = pixels.astype(np.uint8)
    counts[1:] += pixels[:-1]
    counts[:-1] += pixels[1:]
    for rows in row_blocks(counts.shape):
        columns = counts[rows].copy()
        counts[rows, 1:] += columns[:, :-1]
        counts[rows, :-1] += columns[:, 1:]
    return counts


def add_blanks(mask: Array, data: Array) -> None:
    """Mark as invalid the runs of one value, along rows or columns, that noise cannot explain."""
    chance = _chance_of_a_repeat(data)
    if chance > _SPARSE:
        return
    by_chance = math.log(_FALSE_BLANKS / data.size) / math.log(chance) + 1
    ceiling = np.fmax.reduce(data, None)
    for lines, marks in ((data, mask), (data.T, mask.T)):
        for rows in row_blocks(lines.shape):
            line, first, last = _runs(lines[rows])
            length = last - first + 1
            border = ((first == 0) | (last == lines.shape[1] - 1)) & (length >= _BLANK_BORDER)
            # The flat top of a saturated star is not a hole.
            hole = (length >= _BLANK_HOLE) & (lines[rows][line, first] < ceiling)
            blank = (border | hole) & (length >= by_chance)
            if blank.any():
                steps = np.zeros((rows.stop - rows.start, lines.shape[1] + 1), np.int8)
                steps[line[blank], first[blank]] += 1
                steps[line[blank], last[blank] + 1] -= 1
                marks[rows][steps.cumsum(1, np.int8)[:, :-1] > 0] |= bits.INVALID


def _chance_of_a_repeat(data: Array) -> float:
    """That noise repeats its commonest value, from how often a new value is repeated once."""
    rows = data[:: max(1, len(data) // 128)]
    same, finite = rows[:, 1:] == rows[:, :-1], np.isfinite(rows)
    new = ~same[:, :-1] & finite[:, 1:-1]
    return 2**0.5 * (np.count_nonzero(new & same[:, 1:]) + 1) / (np.count_nonzero(new) + 10)


def _runs(lines: Array) -> tuple[Array, Array, Array]:
    """The line, first pixel and last pixel of each run of two or more equal values."""
    same = np.zeros((len(lines), lines.shape[1] + 1), bool)
    same[:, 1:-1] = lines[:, 1:] == lines[:, :-1]
    line, ends = np.divmod(np.flatnonzero(same[:, 1:] != same[:, :-1]), lines.shape[1])
    return line[::2], ends[::2], ends[1::2]
