"""Error maps: a chip's variance as its file or the user states it, in whatever form."""

from typing import Any

import numpy as np

from pixelpsf.images.extensions import ancillary_planes, role
from pixelpsf.images.image_file import ImageFile, Plane
from pixelpsf.images.noise import NoiseModel
from pixelpsf.psf.grid import Array

# The power that makes each kind of map a variance. A file's maps are preferred in this order.
VARIANCE_EXPONENTS = {"error": 2, "variance": 1, "inverse_variance": -1, "weight": -1}
# Typical variances that float32 holds, with room for the pixels far from the typical one.
_FLOAT32_RANGE = (1e-32, 1e28)
# A median needs only every so many pixels. A prime keeps those from following the columns.
_MEDIAN_STRIDE = 101
# Electrons: about the 1/√12 that rounding alone adds. It keeps an empty pixel's variance positive.
_MIN_READ_NOISE = 0.3


def read_error_map(plane: Plane, factor: float) -> NoiseModel | None:
    """Read a map of errors, variances or weights.

    Parameters
    ----------
    plane : Plane
        Its name tells which kind it is.
    factor : float
        By which the stored data were multiplied.

    Returns
    -------
    NoiseModel or None
        Its `stated` variance is NaN where the map is not positive. None if that is everywhere.
    """
    kind = str(role(plane))
    variance, typical = _to_variance(plane, VARIANCE_EXPONENTS[kind], factor, np.float32)
    if typical is None:
        return None
    if not _FLOAT32_RANGE[0] < typical < _FLOAT32_RANGE[1]:
        del variance
        variance, _ = _to_variance(plane, VARIANCE_EXPONENTS[kind], factor, np.float64)
    return NoiseModel(stated=variance, relative=kind == "weight", source=plane.source)


def _to_variance(
    plane: Plane, power: int, factor: float, dtype: type
) -> tuple[Array, float | None]:
    """Convert a map to a variance, and also return the least of its blocks' medians.

    The least is the typical one, since huge values often mark blank areas.
    """
    values: Array = np.empty(plane.shape, dtype)
    medians = []
    for rows, block in plane.blocks():
        with np.errstate(all="ignore"):
            variance = block.astype(np.float64) ** power * factor**2
            valid = (block > 0) & (variance > 0) & (variance < np.inf)
            values[rows] = variance
        stored = values[rows]
        stored[~valid | (stored == 0) | np.isinf(stored)] = np.nan
        if valid.any():
            medians.append(float(np.median(variance[valid][::_MEDIAN_STRIDE])))
    return values, min(medians, default=None)


def read_own_map(
    image: ImageFile, chip: Plane, factor: float, has_errors: bool
) -> NoiseModel | None:
    """Read the best of a chip's own maps that is not empty. ERR counts only if `has_errors`."""
    for kind in (kind for kind in VARIANCE_EXPONENTS if has_errors or kind != "error"):
        for plane in ancillary_planes(image, chip, kind):
            if noise := read_error_map(plane, factor):
                if kind != "weight":
                    _blank_zero_weights(noise.stated, ancillary_planes(image, chip, "weight"))
                return noise
    return None


def _blank_zero_weights(variance: Any, weights: list[Plane]) -> None:
    """Set NaN where the weight is zero, since drizzle can leave an error where no exposure fell."""
    for plane in weights:
        if any((block > 0).any() for _, block in plane.blocks()):  # An empty map says nothing.
            for rows, block in plane.blocks():
                variance[rows][~(block > 0)] = np.nan


def ccd_variance(data: Array, gain: float, read_noise: float) -> Array:
    """The CCD equation, `(gain data + read_noise²) / gain²`, with `read_noise` in electrons."""
    electrons = np.maximum(data * np.float32(gain), 0)
    electrons += max(read_noise, _MIN_READ_NOISE) ** 2
    return electrons / np.float32(gain) ** 2


def read_noise_level(image: ImageFile, chip: Plane, factor: float) -> float | None:
    """The median read noise by JWST's VAR_RNOISE map, times `factor`; None without that map."""
    maps = (p for p in image.planes if p.name == "VAR_RNOISE" and p.shape == chip.shape)
    samples = [block.ravel()[::_MEDIAN_STRIDE] for plane in maps for _, block in plane.blocks()]
    variances = np.concatenate([[], *samples])
    variances = variances[(variances > 0) & (variances < np.inf)]
    return float(factor * np.sqrt(np.median(variances))) if variances.size else None
