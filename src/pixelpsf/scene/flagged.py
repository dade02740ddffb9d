"""Detect quality flags that mask star cores, as when drizzle mistakes the cores for cosmic rays.

The stars are found with the flags ignored, using only their common shape. Correctly flagged cosmic
rays are therefore not counted, and no PSF prior is needed.
"""

from collections import Counter
from dataclasses import replace

import numpy as np
from astropy.table import Table

from pixelpsf.images.cutout import INVALID
from pixelpsf.images.frame import Frame, Image
from pixelpsf.psf.grid import Array
from pixelpsf.scene.seed import CONFIRMATION_TILES, default_sharpness_limits, find_seed

# The number of brightest stars to examine. Their shapes are the most reliable.
_MAX_STARS = 10
# The radius of a star's core in units of the star's Gaussian sigma, and the fraction of the core's
# light that must be masked for the core to count as lost.
_CORE_SIGMAS, _LOST_FRACTION = 1.5, 0.5
# A flag whose count is below this fraction of the commonest flag's count is a coincidence.
_MIN_FLAG_FRACTION = 1 / 3


def flagged_cores(frame: Frame, listed: Array | None = None) -> str:
    """Return a warning if flags mask the cores of at least half of the brightest stars, else "".

    If `listed` gives rows of 0-based (chip, x, y), only those stars are examined.
    """
    if not any(chip.flagged for chip in frame.chips.values()):
        return ""
    unflagged = {n: replace(chip, active_bits=INVALID) for n, chip in frame.chips.items()}
    limits = default_sharpness_limits(frame)
    seed = find_seed(replace(frame, chips=unflagged), limits, listed, CONFIRMATION_TILES)
    if seed is None:
        return ""
    stars = seed.stars[:_MAX_STARS]
    lost = list(filter(None, (_core_flags(frame.chips[int(s["place"][0])], s) for s in stars)))
    # Require two lost cores unless there is only one star, because a single loss may be chance.
    if not lost or len(lost) < max(len(stars) / 2, min(len(stars), 2)):
        return ""
    counts = Counter(flag for flags in lost for flag in flags)
    min_count = _MIN_FLAG_FRACTION * max(counts.values())
    common = sorted(flag for flag, count in counts.items() if count > min_count)
    names = " and ".join(f"{source} {bit}" if bit else source for source, bit in common)
    return (
        f"the cores of {len(lost)} of the {len(stars)} brightest stars are flagged by {names}, "
        f"although they are shaped like stars; {_advice(frame, {bit for _, bit in common if bit})}"
    )


def _core_flags(chip: Image, star: Table.Row) -> set[tuple[str, int]]:
    """Return the flags of a star's brightest flagged core pixel, if the core is mostly masked.

    Each flag is the name of a flag array and one of its bits. The bit is 0 for a plain mask.
    """
    radius, (_, x, y) = _CORE_SIGMAS * np.exp(star["shape"][0]), star["place"]
    half = int(np.ceil(radius))
    left, bottom = round(x) - half, round(y) - half
    patch = chip.stamp((left, bottom), 2 * half + 1)
    rows, columns = np.indices(patch.mask.shape)
    core = np.hypot(left + columns - x, bottom + rows - y) < radius
    light = np.where(core & (patch.mask & INVALID == 0), patch.data - patch.sky, 0)
    if light[patch.mask > 0].sum() < _LOST_FRACTION * light.sum():
        return set()
    flags = set()
    for flagged in chip.flagged:
        near = np.flatnonzero(np.hypot(flagged.x - x, flagged.y - y) < radius)
        if len(near):
            brightest = near[chip.data[flagged.y[near], flagged.x[near]].argmax()]
            flags |= {(flagged.source, bit) for bit in _bits(flagged.bits[brightest]) or [0]}
    return flags


def _bits(value: int) -> list[int]:
    return [1 << bit for bit in range(32) if int(value) >> bit & 1]


def _advice(frame: Frame, bits: set[int]) -> str:
    """Return advice on ignoring these flag bits, or on fixing a plain mask if `bits` is empty."""
    if not bits:
        return "a mask should be non-zero only where pixels are bad"
    usable = sorted(bits.union(_bits(frame.usable_bits)))
    value = str(usable if len(usable) > 1 else usable[0]).replace(" ", "")
    return f"if these flags are wrong, ignore them with usable_dq={value}"
