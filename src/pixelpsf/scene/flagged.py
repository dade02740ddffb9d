"""Notice flags that hide the stars' cores, as drizzle's do when it takes them for cosmic rays.

The stars are sought with the flags lifted, and by their common shape alone. So cosmic rays that
were rightly flagged do not count, and no prior is needed.
"""

from collections import Counter
from dataclasses import replace

import numpy as np
from astropy.table import Table

from pixelpsf.images.cutout import INVALID
from pixelpsf.images.frame import Frame, Image
from pixelpsf.psf.grid import Array
from pixelpsf.scene.seed import CONFIRMATION_TILES, default_sharpness_limits, find_seed

# Only so many stars are examined, as the brightest have the surest shapes.
_MAX_STARS = 10
# A core reaches this many of the star's sigma, and is lost with this fraction of its light.
_CORE_SIGMAS, _LOST_FRACTION = 1.5, 0.5
# A flag in fewer than this fraction of the lost cores is there by chance.
_MIN_FLAG_FRACTION = 1 / 3


def flagged_cores(frame: Frame, listed: Array | None = None) -> str:
    """Check whether flags hide the cores of at least half of a frame's brightest stars.

    Parameters
    ----------
    frame : Frame
        The pixels and their flags.
    listed : ndarray, optional
        Rows of 0-based (chip, x, y). If given, only these stars are looked at.

    Returns
    -------
    str
        A note that names the flags and says how to lift them; empty if all is well.
    """
    if not any(chip.flagged for chip in frame.chips.values()):
        return ""
    lifted = {n: replace(chip, active_bits=INVALID) for n, chip in frame.chips.items()}
    seed = find_seed(
        replace(frame, chips=lifted), default_sharpness_limits(frame), listed, CONFIRMATION_TILES
    )
    if seed is None:
        return ""
    stars = seed.stars[:_MAX_STARS]
    lost = list(filter(None, (_core_flags(frame.chips[int(s["place"][0])], s) for s in stars)))
    # One of two may be bad luck.
    if not lost or len(lost) < max(len(stars) / 2, min(len(stars), 2)):
        return ""
    counts = Counter(flag for flags in lost for flag in flags)
    least = _MIN_FLAG_FRACTION * max(counts.values())
    common = sorted(flag for flag, count in counts.items() if count > least)
    names = " and ".join(f"{source} {bit}" if bit else source for source, bit in common)
    return (
        f"the cores of {len(lost)} of the {len(stars)} brightest stars are flagged by {names}, "
        f"though their shapes are sound; {_advice(frame, {bit for _, bit in common if bit})}"
    )


def _core_flags(chip: Image, star: Table.Row) -> set[tuple[str, int]]:
    """Find the flags on the brightest flagged pixel of a star's core; none unless the core is lost.

    Each is the name of a plane of flags and one of its bits, which is 0 for a plain mask.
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
    """Split an integer into its powers of two."""
    return [1 << place for place in range(32) if int(value) >> place & 1]


def _advice(frame: Frame, bits: set[int]) -> str:
    """Say how to lift the flags with these bits, or a plain mask if there are none."""
    if not bits:
        return "a mask should be non-zero only where pixels are bad"
    usable = sorted(bits.union(_bits(frame.usable_bits)))
    value = str(usable if len(usable) > 1 else usable[0]).replace(" ", "")
    return f"if those flags are mistaken, give usable_dq={value}"
