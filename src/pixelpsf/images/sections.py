"""Masking the overscan and other pixels that a header says were not exposed to the sky."""

import re
from contextlib import suppress

import numpy as np
from astropy.stats import mad_std

from pixelpsf.images.conventions import names_for
from pixelpsf.images.cutout import INVALID
from pixelpsf.images.header import Cards
from pixelpsf.psf.grid import Array

_SECTION = re.compile(r"\[(\d{1,9}):(\d{1,9}),(\d{1,9}):(\d{1,9})\]")
# A section is believed without a test if it leaves at least this fraction of the pixels.
_MIN_KEPT = 0.75
# The test compares this many rows or columns on each side of a section's boundary.
_STRIP = 4


def mask_unexposed(mask: Array, data: Array, cards: Cards) -> None:
    """Mask the pixels outside DATASEC, TRIMSEC and the like, and those inside BIASSEC, in place.

    These cards often outlive the trimming or cropping of an image. If any does not fit the array,
    only the regions whose level steps at their boundary are masked.
    """
    exposed = [box for form in names_for("sections") if (box := _read(form, cards)) is not None]
    bias = _read("{BIASSEC}", cards)
    regions = [region for box in exposed for region in _outside(box, data.shape)]
    regions += [] if bias is None else [bias]
    fit = all((box[:, 1] <= data.shape).all() for box in (*exposed, *regions))
    for region in (region.clip(max=np.array(data.shape)[:, None]) for region in regions):
        area = np.diff(region).prod()
        believed = fit and "TRIM" not in cards and area <= (1 - _MIN_KEPT) * data.size
        if 0 < area < data.size and (believed or _level_steps(data, region)):
            mask[slice(*region[0]), slice(*region[1])] |= INVALID


def _read(form: str, cards: Cards) -> Array | None:
    """Fill in a section's template. Return 0-based (start, stop) for rows and then columns."""
    with suppress(KeyError):
        if match := _SECTION.fullmatch(form.format_map(cards).replace(" ", "")):
            box = np.sort(np.array(match.groups(), int).reshape(2, 2)[::-1])
            return box - [1, 0] if box.all() else None
    return None


def _outside(box: Array, shape: tuple[int, ...]) -> list[Array]:
    """List the four margins of an array around a box. Some may be empty."""
    (bottom, top), (left, right), (height, width) = *box, shape
    margins = [[(0, height), span] for span in ((0, left), (right, width))]
    return list(np.array(margins + [[span, (0, width)] for span in ((0, bottom), (top, height))]))


def _level_steps(data: Array, region: Array) -> bool:
    """Return whether a strip's level differs from that beside it by more than the noise there."""
    along = int(np.diff(region).argmax())
    (start, stop), lines = region[1 - along], np.moveaxis(data, along, 1)[:, slice(*region[along])]
    within = lines[start:stop]
    pairs = (within[:_STRIP], lines[:start][-_STRIP:]), (within[-_STRIP:], lines[stop:][:_STRIP])
    finite = [[side[np.isfinite(side)] for side in pair] for pair in pairs]
    return any(
        abs(np.median(inside) - np.median(beside)) > mad_std(beside)
        for inside, beside in finite
        if len(inside) and len(beside)
    )
