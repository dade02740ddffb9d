"""Building a pixel mask from a pipeline's data-quality (DQ) flags and an image's blank areas."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pixelpsf.images import cutout as bits
from pixelpsf.images.flags import Flags, bits_in_header
from pixelpsf.images.header import Cards
from pixelpsf.images.image_file import Plane, row_blocks
from pixelpsf.images.instruments import Instrument
from pixelpsf.psf.grid import Array

# The DQ value assigned to pixels that have no data, or that are masked by anything other than a
# known camera's DQ array. This bit means "lost" for HST and "do not use" for JWST.
UNUSABLE = 1
# The DQ bits that grizli sets for bad pixels and cosmic rays, without also setting DO_NOT_USE.
_GRIZLI_BITS = 1024, 4096
# Minimum length in pixels of a constant run that is masked as blank: at an edge, and elsewhere.
_MIN_BORDER_RUN, _MIN_HOLE_RUN = 4, 16
# Tolerated number per image of constant runs that arise from noise but are masked as blank.
_FALSE_BLANK_RUNS = 0.01
# If adjacent pixels are equal with a higher probability, the image holds sparse photon counts, and
# its runs of zeros are not masked.
_SPARSE_PROBABILITY = 0.5
# To limit memory, only this many of the brightest flagged pixels are recorded per block of rows.
_MAX_RECORDED_PIXELS = 2**16


@dataclass(frozen=True, eq=False)
class RunLengthFlags:
    """A chip's run-length encoded DQ flags, used to find the pixels that drizzle rejected."""

    starts: Array  # The flat, row-major index at which each run starts.
    values: Array  # The DQ value of each run.

    @classmethod
    def encode(cls, plane: Array) -> "RunLengthFlags":
        flat = plane.ravel()
        starts = np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)
        return cls(starts.astype(np.uint32), flat[starts])

    def at(self, x: Array, y: Array, shape: tuple[int, int]) -> Array:
        """Return the flags at 0-based integer (x, y), or UNUSABLE outside a chip of `shape`."""
        inside = (x >= 0) & (x < shape[1]) & (y >= 0) & (y < shape[0])
        flat = np.where(inside, y * shape[1] + x, 0).astype(np.uint32)
        return np.where(inside, self.values[self.starts.searchsorted(flat, "right") - 1], UNUSABLE)


NO_FLAGS = RunLengthFlags.encode(np.zeros(1, np.uint32))


@dataclass(frozen=True, eq=False)
class Flagged:
    """The brightest pixels masked by one DQ or mask array, used to detect flagged star cores."""

    source: str  # The array's name in messages, such as "DQ".
    x: Array  # 0-based pixel coordinates.
    y: Array
    bits: Array  # The bits that `usable_dq=` must list to unmask each pixel; 0 for a boolean mask.


def flag_meanings(cards: Cards, camera: Instrument | None) -> Flags:
    """Return the meaning of each bit in a DQ array.

    The names in the header come first, and then the `camera`'s own definitions. Without either,
    every bit marks a bad pixel.
    """
    if named := bits_in_header(cards):
        return Flags.named(**named)
    if camera is not None and cards.from_grizli:
        flags, (bad, hit) = camera.flags, _GRIZLI_BITS
        usable = flags.usable & ~(bad | hit)
        return replace(flags, usable=usable, cosmic_ray=flags.cosmic_ray | hit)
    return camera.flags if camera else Flags()


def mask_flagged(
    mask: Array, data: Array, plane: Plane, flags: Flags, usable: int
) -> tuple[Flagged, str]:
    """Add the bad pixels of a DQ or mask `plane` to a uint8 `mask`, in place.

    `usable` holds additional bits to ignore. Return the brightest masked pixels, and a warning if
    the plane does not look like a bad-pixel mask (otherwise "").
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
        masked = np.flatnonzero((reasons > 0) & has_data[marked])
        flagged += len(masked)
        valid += int(np.count_nonzero(has_data))
        masked = masked[np.argsort(data[rows][marked][masked])[-_MAX_RECORDED_PIXELS:]]
        y, x = np.divmod(np.flatnonzero(marked)[masked], mask.shape[1])
        offending = _offending_bits(integers[masked], flags) & ~usable
        recorded.append(np.array([x, y + rows.start, offending * has_bits]).astype(np.uint32))
    warning = ""
    if fractional:
        warning = "contains fractions, so it may be a weight map; all non-zero pixels are masked"
    elif flagged > valid / 2:  # The mask may be inverted, marking the good pixels.
        warning = (
            f"flags {flagged / valid:.0%} of the pixels. A mask must be non-zero at bad pixels; "
            "list any bits to ignore in usable_dq="
        )
    return Flagged(plane.source, *np.hstack(recorded)), warning


def copy_flags(dq: Array, plane: Plane, native: bool) -> None:
    """Add flags to the DQ array `dq`: as is if `native` (the camera's own), else as UNUSABLE."""
    for rows, block in plane.blocks():
        marked = block != 0
        dq[rows][marked] |= _as_integers(block[marked]).astype(np.uint32) if native else UNUSABLE


def _as_integers(values: Array) -> Array:
    """Convert non-zero flags of any type to non-zero int64."""
    if values.dtype.kind == "f":
        values = np.nan_to_num(np.abs(values.astype(np.float64)), nan=1, posinf=1)
        return np.ceil(values.clip(max=2**62)).astype(np.int64)
    # In a signed integer narrower than 64 bits, the sign bit is the highest flag.
    unsigned = 2 ** (8 * values.itemsize) - 1 if values.itemsize < 8 else -1
    return values.astype(np.int64) & unsigned


def _mask_bits(values: Array, flags: Flags, usable: int) -> Array:
    """Translate a pipeline's DQ values to the mask bits FLAGGED, SATURATED and COSMIC_RAY."""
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
    """Return the DQ bits that make each pixel bad, omitting `do_not_use` if a reason bit is set."""
    reasons = values & (flags.saturated | flags.cosmic_ray)
    return reasons | values & ~flags.usable & ~np.where(reasons, flags.do_not_use, 0)


def grow_cosmic_rays(mask: Array) -> None:
    """Dilate a mask's cosmic rays by one pixel, in place. Single-pixel hits are not dilated."""
    hit = mask & bits.COSMIC_RAY != 0
    if hit.any():
        hit &= _count_around(hit) > 1
        np.bitwise_or(mask, bits.COSMIC_RAY, out=mask, where=_count_around(hit) > 0)


def _count_around(pixels: Array) -> Array:
    counts = pixels.astype(np.uint8)
    counts[1:] += pixels[:-1]
    counts[:-1] += pixels[1:]
    for rows in row_blocks(counts.shape):
        columns = counts[rows].copy()
        counts[rows, 1:] += columns[:, :-1]
        counts[rows, :-1] += columns[:, 1:]
    return counts


def mask_invalid(data: Array, variance: Any, blank: bool) -> Array:
    """Return a mask of the NaN pixels and constant areas, or of the whole chip if it is `blank`."""
    if blank:
        return np.full(data.shape, bits.INVALID, np.uint8)
    mask = np.zeros(data.shape, np.uint8)
    for rows in row_blocks(data.shape):
        for values in (data,) if variance is None else (data, variance):
            mask[rows][np.isnan(values[rows])] = bits.INVALID
    _mask_constant_runs(mask, data)
    return mask


def _mask_constant_runs(mask: Array, data: Array) -> None:
    """Mask runs of equal values along rows or columns that are too long to arise from noise."""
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
            # Exclude runs at the image's maximum value, which are the flat tops of saturated stars.
            hole = (length >= _MIN_HOLE_RUN) & (lines[rows][line, first] < ceiling)
            blank = (border | hole) & (length >= by_chance)
            if blank.any():
                steps = np.zeros((rows.stop - rows.start, lines.shape[1] + 1), np.int8)
                steps[line[blank], first[blank]] += 1
                steps[line[blank], last[blank] + 1] -= 1
                marks[rows][steps.cumsum(1, np.int8)[:, :-1] > 0] |= bits.INVALID


def _repeat_probability(data: Array) -> float:
    """Estimate the probability that the most common pixel value repeats in the next pixel.

    This is √2 times the measured rate at which any new value repeats, as holds for Gaussian noise.
    """
    rows = data[:: max(1, len(data) // 128)]
    same, finite = rows[:, 1:] == rows[:, :-1], np.isfinite(rows)
    new = ~same[:, :-1] & finite[:, 1:-1]
    return 2**0.5 * (np.count_nonzero(new & same[:, 1:]) + 1) / (np.count_nonzero(new) + 10)


def _find_runs(lines: Array) -> tuple[Array, Array, Array]:
    """Return the line, first index and last index of each run of two or more equal values."""
    same = np.zeros((len(lines), lines.shape[1] + 1), bool)
    same[:, 1:-1] = lines[:, 1:] == lines[:, :-1]
    line, ends = np.divmod(np.flatnonzero(same[:, 1:] != same[:, :-1]), lines.shape[1])
    return line[::2], ends[::2], ends[1::2]
