"""Flags that take out the stars' cores, as drizzle's do when it mistakes them for cosmic rays.

The stars are sought with the flags lifted, and by their common shape alone. So cosmic rays that
were rightly flagged do not count, and no prior is needed.
"""

from collections import Counter
from dataclasses import replace

import numpy as np
from astropy.table import Table

from pixelpsf.images.cutout import INVALID
from pixelpsf.images.frame import Frame, Image
from pixelpsf.psf.raster import Array
from pixelpsf.scene.seed import FEW_TILES, find_seed, sharpest

# Only so many stars are judged, as the brightest have the surest shapes.
_BRIGHTEST = 10
# A core reaches this many of the star's sigma, and is lost with this fraction of its light.
_CORE_SIGMAS, _LOST_LIGHT = 1.5, 0.5
# A flag in fewer than this fraction of the lost cores is there by chance.
_TELLING_FRACTION = 1 / 3

# A plane of flags, and one of its bits; 0 for a plain mask.
Culprit = tuple[str, int]


def flagged_cores(frame: Frame, listed: Array | None = None) -> str:
    """A note if flags take the cores of at least half of the brightest stars; else ""."""
    if not any(chip.flagged for chip in frame.chips.values()):
        return ""
    lifted = {n: replace(chip, heeded=INVALID) for n, chip in frame.chips.items()}
    seed = find_seed(replace(frame, chips=lifted), sharpest(frame), listed, FEW_TILES)
    if seed is None:
        return ""
    stars = seed.stars[:_BRIGHTEST]
    lost = list(filter(None, (_culprits(frame.chips[int(s["place"][0])], s) for s in stars)))
    # One of two may be bad luck.
    if not lost or len(lost) < max(len(stars) / 2, min(len(stars), 2)):
        return ""
    counts = Counter(culprit for culprits in lost for culprit in culprits)
    least = _TELLING_FRACTION * max(counts.values())
    telling = sorted(culprit for culprit, count in counts.items() if count > least)
    names = " and ".join(f"{source} {bit}" if bit else source for source, bit in telling)
    return (
        f"the cores of {len(lost)} of the {len(stars)} brightest stars are flagged by {names}, "
        f"though their shapes are sound; {_advice(frame, {bit for _, bit in telling if bit})}"
    )


def _culprits(chip: Image, star: Table.Row) -> set[Culprit]:
    """The flags on the brightest flagged pixel of a star's core; none unless the core is lost."""
    radius, (_, x, y) = _CORE_SIGMAS * np.exp(star["shape"][0]), star["place"]
    half = int(np.ceil(radius))
    left, bottom = round(x) - half, round(y) - half
    patch = chip.stamp((left, bottom), 2 * half + 1)
    rows, columns = np.indices(patch.mask.shape)
    core = np.hypot(left + columns - x, bottom + rows - y) < radius
    light = np.where(core & (patch.mask & INVALID == 0), patch.data - patch.sky, 0)
    if light[patch.mask > 0].sum() < _LOST_LIGHT * light.sum():
        return set()
    culprits = set()
    for flagged in chip.flagged:
        near = np.flatnonzero(np.hypot(flagged.x - x, flagged.y - y) < radius)
        if len(near):
            brightest = near[chip.data[flagged.y[near], flagged.x[near]].argmax()]
            culprits |= {(flagged.source, bit) for bit in _bits(flagged.bits[brightest]) or [0]}
    return culprits


def _bits(value: int) -> list[int]:
    return [1 << place for place in range(32) if int(value) >> place & 1]


def _advice(frame: Frame, bits: set[int]) -> str:
    if not bits:
        return "a mask should be non-zero only where pixels are bad"
    usable = sorted(bits.union(_bits(frame.usable_bits)))
    value = str(usable if len(usable) > 1 else usable[0]).replace(" ", "")
    return f"if those flags are mistaken, give usable_dq={value}"
