"""Data quality: from a pipeline's flags and an image's blank areas to the bits of a mask."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pixelpsf.images import cutout as bits
from pixelpsf.images.header import Cards
from pixelpsf.images.image_file import Plane, row_blocks
from pixelpsf.images.instruments import Flags, Instrument
from pixelpsf.psf.grid import Array

# The flag of a pixel that has no value, or that a mask of no known camera marks. It is "lost" in
# HST's flags, and "do not use" in JWST's.
UNUSABLE = 1
# Of the planes that LSST's pipeline declares, those that say nothing against the pixel.
_HARMLESS_PLANES = (
    "DETECTED.*|NOT_DEBLENDED|INEXACT_PSF|CLIPPED|REJECTED|SENSOR_EDGE|BRIGHT_OBJECT|CROSSTALK"
    "|INJECTED.*|FAKE"
)
# grizli marks bad pixels and cosmic rays with these, and does not set DO_NOT_USE beside them.
_GRIZLI_BITS = 1024, 4096
# Only INVALID counts. Other bits give its reason, or mark stars and objects.
_EUCLID_VIS = Flags(usable=~1, saturated=8, cosmic_ray=16, do_not_use=1)
# Pixels in the shortest runs of one value that are blank: from an edge, and anywhere.
_MIN_BORDER_RUN, _MIN_HOLE_RUN = 4, 16
# The expected number of runs in a whole image that noise makes long enough to pass for blank.
_FALSE_BLANK_RUNS = 0.01
# Counts that repeat with a higher probability are sparse, and their long runs of zeros are data.
_SPARSE_PROBABILITY = 0.5
# Of a block's flagged pixels, only this many of the brightest are recorded, to bound the memory.
_MAX_RECORDED_PIXELS = 2**16


@dataclass(frozen=True, eq=False)
class RunLengthFlags:
    """A chip's data-quality flags, run-length encoded so that they are small enough to keep.

    They tell which pixels a drizzle left out.

    Attributes
    ----------
    starts : ndarray
        The flat, row-major index at which each run starts.
    values : ndarray
        The flags of each run.
    """

    starts: Array
    values: Array

    @classmethod
    def encode(cls, plane: Array) -> "RunLengthFlags":
        """Encode a chip's array of flags."""
        flat = plane.ravel()
        starts = np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)
        return cls(starts.astype(np.uint32), flat[starts])

    def at(self, x: Array, y: Array, shape: tuple[int, int]) -> Array:
        """Look up the flags of some pixels.

        Parameters
        ----------
        x, y : ndarray
            0-based integers, which may be off the chip.
        shape : tuple[int, int]
            The chip's (rows, columns).

        Returns
        -------
        ndarray
            The flags; UNUSABLE off the chip.
        """
        inside = (x >= 0) & (x < shape[1]) & (y >= 0) & (y < shape[0])
        flat = np.where(inside, y * shape[1] + x, 0).astype(np.uint32)
        return np.where(inside, self.values[self.starts.searchsorted(flat, "right") - 1], UNUSABLE)


NO_FLAGS = RunLengthFlags.encode(np.zeros(1, np.uint32))


@dataclass(frozen=True, eq=False)
class Flagged:
    """The brightest pixels that one plane of flags masks, kept to tell if it took stars' cores.

    Attributes
    ----------
    source : str
        The plane's name for the user, such as "DQ".
    x, y : ndarray
        0-based pixels.
    bits : ndarray
        The flags that `usable_dq=` would have to name; 0 where the plane is a plain mask.
    """

    source: str
    x: Array
    y: Array
    bits: Array


def flag_meanings(cards: Cards, camera: Instrument | None) -> Flags:
    """Find what the bits of a plane of flags mean.

    They are those of the `camera`, if one is given, or Euclid's. Otherwise MP_* cards may name
    them, as LSST's do; without those, any bit is bad.
    """
    if camera is not None and cards.from_grizli:
        flags, (bad, hit) = camera.flags, _GRIZLI_BITS
        usable = flags.usable & ~(bad | hit)
        return replace(flags, usable=usable, cosmic_ray=flags.cosmic_ray | hit)
    if camera is not None:
        return camera.flags
    if cards.text("INSTRUME") == "VIS" and cards.text("EXTNAME").endswith("FLG"):
        return _EUCLID_VIS

    def named(pattern: str) -> int:
        keys = (key for key in cards if re.fullmatch(f"MP_({pattern})", key))
        return sum({1 << cards[key] for key in keys if cards[key] in range(63)})

    return Flags(named(_HARMLESS_PLANES), named("SAT|SATURATED"), named("CR|COSMIC_RAY"))


def mask_flagged(
    mask: Array, data: Array, plane: Plane, flags: Flags, usable: int
) -> tuple[Flagged, str]:
    """Set the bits of a mask that a plane of flags calls for.

    Parameters
    ----------
    mask : ndarray
        Of uint8, indexed [y, x]. It is changed in place.
    data : ndarray
        The chip's pixels.
    plane : Plane
        Flags of the same shape, of any numeric type.
    flags : Flags
        What their bits mean.
    usable : int
        More bits to ignore.

    Returns
    -------
    flagged : Flagged
        The brightest pixels that were masked.
    warning : str
        What is suspect about the plane; "" if nothing is.
    """
    flagged, valid, fractional, recorded = 0, 0, False, []
    for rows, block in plane.blocks():
        marked = block != 0
        values, has_data = block[marked], mask[rows] & bits.INVALID == 0
        if values.dtype.kind == "f":
            fractional |= bool((np.isfinite(values) & (values != np.round(values))).any())
        integers, has_bits = _as_integers(values), values.dtype != bool
        reasons = _mask_bits(integers, flags, usable * has_bits)
        mask[rows][marked] |= reasons
        lost = np.flatnonzero((reasons > 0) & has_data[marked])
        flagged += len(lost)
        valid += int(np.count_nonzero(has_data))
        lost = lost[np.argsort(data[rows][marked][lost])[-_MAX_RECORDED_PIXELS:]]
        y, x = np.divmod(np.flatnonzero(marked)[lost], mask.shape[1])
        offending = _offending_bits(integers[lost], flags) & ~usable
        recorded.append(np.array([x, y + rows.start, offending * has_bits]).astype(np.uint32))
    warning = ""
    if fractional:
        warning = (
            "holds fractions, so it may be a weight; every pixel where it is not 0 is left out"
        )
    elif flagged > valid / 2:  # It may be a mask of the good pixels.
        warning = (
            f"flags {flagged / valid:.0%} of the pixels. A mask is non-zero where bad; "
            "usable_dq= names bits to ignore"
        )
    return Flagged(plane.source, *np.hstack(recorded)), warning


def copy_flags(dq: Array, plane: Plane, own_bits: bool) -> None:
    """Add a plane to a chip's `dq` array. Bits that are not the camera's own become UNUSABLE."""
    for rows, block in plane.blocks():
        marked = block != 0
        dq[rows][marked] |= _as_integers(block[marked]).astype(np.uint32) if own_bits else UNUSABLE


def _as_integers(values: Array) -> Array:
    """Convert non-zero flags of any type to non-zero int64."""
    if values.dtype.kind == "f":
        values = np.nan_to_num(np.abs(values.astype(np.float64)), nan=1, posinf=1)
        return np.ceil(values.clip(max=2**62)).astype(np.int64)
    # The sign of a short integer is its highest flag.
    unsigned = 2 ** (8 * values.itemsize) - 1 if values.itemsize < 8 else -1
    return values.astype(np.int64) & unsigned


def _mask_bits(values: Array, flags: Flags, usable: int) -> Array:
    """Translate a pipeline's flags to our FLAGGED, SATURATED and COSMIC_RAY."""
    explaining = flags.saturated | flags.cosmic_ray
    active = values & ~usable
    bad = active & ~flags.usable != 0
    other = active & ~(flags.usable | explaining | flags.do_not_use) != 0
    unexplained = (active & flags.do_not_use != 0) & (values & explaining == 0)
    reasons = (
        bits.FLAGGED * (other | unexplained)
        + bits.SATURATED * (bad & (active & flags.saturated != 0))
        + bits.COSMIC_RAY * (bad & (active & flags.cosmic_ray != 0))
    )
    return reasons.astype(np.uint8)


def _offending_bits(values: Array, flags: Flags) -> Array:
    """Keep the bits that make pixels bad. A do_not_use with its reason beside it is not one."""
    reasons = values & (flags.saturated | flags.cosmic_ray)
    return reasons | values & ~flags.usable & ~np.where(reasons, flags.do_not_use, 0)


def grow_cosmic_rays(mask: Array) -> None:
    """Dilate by one pixel, in place, the cosmic rays of a mask that hit more than one."""
    hit = mask & bits.COSMIC_RAY != 0
    if hit.any():
        hit &= _count_around(hit) > 1
        np.bitwise_or(mask, bits.COSMIC_RAY, out=mask, where=_count_around(hit) > 0)


def _count_around(pixels: Array) -> Array:
    """Count the True pixels in the 3x3 square around each pixel."""
    counts = pixels.astype(np.uint8)
    counts[1:] += pixels[:-1]
    counts[:-1] += pixels[1:]
    for rows in row_blocks(counts.shape):
        columns = counts[rows].copy()
        counts[rows, 1:] += columns[:, :-1]
        counts[rows, :-1] += columns[:, 1:]
    return counts


def mask_invalid(data: Array, variance: Any, blank: bool) -> Array:
    """Start a chip's mask with the pixels that have no value: NaN, or in a blank area or chip."""
    if blank:
        return np.full(data.shape, bits.INVALID, np.uint8)
    mask = np.zeros(data.shape, np.uint8)
    for rows in row_blocks(data.shape):
        for values in (data,) if variance is None else (data, variance):
            mask[rows][np.isnan(values[rows])] = bits.INVALID
    _mask_constant_runs(mask, data)
    return mask


def _mask_constant_runs(mask: Array, data: Array) -> None:
    """Mark as invalid the runs of one value, along rows or columns, that noise cannot explain."""
    chance = _repeat_probability(data)
    if chance > _SPARSE_PROBABILITY:
        return
    by_chance = math.log(_FALSE_BLANK_RUNS / data.size) / math.log(chance) + 1
    ceiling = np.fmax.reduce(data, None)
    for lines, marks in ((data, mask), (data.T, mask.T)):
        for rows in row_blocks(lines.shape):
            line, first, last = _find_runs(lines[rows])
            length = last - first + 1
            border = ((first == 0) | (last == lines.shape[1] - 1)) & (length >= _MIN_BORDER_RUN)
            # The flat top of a saturated star is not a hole.
            hole = (length >= _MIN_HOLE_RUN) & (lines[rows][line, first] < ceiling)
            blank = (border | hole) & (length >= by_chance)
            if blank.any():
                steps = np.zeros((rows.stop - rows.start, lines.shape[1] + 1), np.int8)
                steps[line[blank], first[blank]] += 1
                steps[line[blank], last[blank] + 1] -= 1
                marks[rows][steps.cumsum(1, np.int8)[:, :-1] > 0] |= bits.INVALID


def _repeat_probability(data: Array) -> float:
    """Estimate the probability that noise repeats its commonest value in the next pixel.

    It comes from how often a new value is repeated once. For a Gaussian, the commonest value's
    probability is √2 times that.
    """
    rows = data[:: max(1, len(data) // 128)]
    same, finite = rows[:, 1:] == rows[:, :-1], np.isfinite(rows)
    new = ~same[:, :-1] & finite[:, 1:-1]
    return 2**0.5 * (np.count_nonzero(new & same[:, 1:]) + 1) / (np.count_nonzero(new) + 10)


def _find_runs(lines: Array) -> tuple[Array, Array, Array]:
    """The line, first pixel and last pixel of each run of two or more equal values."""
    same = np.zeros((len(lines), lines.shape[1] + 1), bool)
    same[:, 1:-1] = lines[:, 1:] == lines[:, :-1]
    line, ends = np.divmod(np.flatnonzero(same[:, 1:] != same[:, :-1]), lines.shape[1])
    return line[::2], ends[::2], ends[1::2]
