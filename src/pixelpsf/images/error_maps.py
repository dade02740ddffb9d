"""Converting error, variance and weight maps, from the file or the user, to a chip's variance."""

from typing import Any

import numpy as np

from pixelpsf.images.extensions import ancillary_planes, role
from pixelpsf.images.image_file import ImageFile, Plane, row_blocks
from pixelpsf.images.noise import NoiseModel
from pixelpsf.psf.grid import Array

# The exponent that converts each kind of map to a variance, in order of preference.
VARIANCE_EXPONENTS = {"error": 2, "variance": 1, "inverse_variance": -1, "weight": -1}
# Range of median variances that are stored as float32, leaving a margin for extreme pixels.
_FLOAT32_RANGE = (1e-32, 1e28)
# A variance of this many times the typical one marks a pixel without data, as Euclid's maps do.
_BLANK_RATIO = 1e12
# Stride for subsampling pixels for a median. It is prime so that samples do not align in columns.
_MEDIAN_STRIDE = 101
# Minimum read noise in electrons, about the 1/√12 of rounding. It keeps every variance positive.
_MIN_READ_NOISE = 0.3


def read_error_map(plane: Plane, factor: float) -> NoiseModel | None:
    """Read an error, variance or weight map as a noise model, for data scaled by `factor`.

    The variance is NaN where the map is not positive. Return None if no pixel is positive.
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
    """Convert a noise map to a variance. Also return its typical value (None if all is invalid).

    The typical value is the lowest median of any block of rows, as huge values often mark blanks.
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
    if typical := min(medians, default=None):
        for rows in row_blocks(plane.shape):
            values[rows][values[rows] > np.float64(_BLANK_RATIO * typical)] = np.nan
    return values, typical


def read_own_map(
    image: ImageFile, chip: Plane, factor: float, has_errors: bool
) -> NoiseModel | None:
    """Read the chip's preferred non-empty noise map from its file. Skip ERR unless `has_errors`."""
    for kind in (kind for kind in VARIANCE_EXPONENTS if has_errors or kind != "error"):
        for plane in ancillary_planes(image, chip, kind):
            if noise := read_error_map(plane, factor):
                if kind != "weight":
                    _blank_zero_weights(noise.stated, ancillary_planes(image, chip, "weight"))
                return noise
    return None


def _blank_zero_weights(variance: Any, weights: list[Plane]) -> None:
    """Set the variance to NaN at zero weight, as drizzle can write errors for uncovered pixels."""
    for plane in weights:
        if any((block > 0).any() for _, block in plane.blocks()):  # Ignore an all-zero map.
            for rows, block in plane.blocks():
                variance[rows][~(block > 0)] = np.nan


def ccd_variance(data: Array, gain: float, read_noise: float) -> Array:
    """Return the variance `(gain * data + read_noise²) / gain²`, for `read_noise` in electrons."""
    electrons = np.maximum(data * np.float32(gain), 0)
    electrons += max(read_noise, _MIN_READ_NOISE) ** 2
    return electrons / np.float32(gain) ** 2


def read_noise_level(image: ImageFile, chip: Plane, factor: float) -> float | None:
    """Return the median read noise from JWST's VAR_RNOISE map times `factor`, or None if absent."""
    maps = (p for p in image.planes if p.name == "VAR_RNOISE" and p.shape == chip.shape)
    samples = [block.ravel()[::_MEDIAN_STRIDE] for plane in maps for _, block in plane.blocks()]
    variances = np.concatenate([[], *samples])
    variances = variances[(variances > 0) & (variances < np.inf)]
    return float(factor * np.sqrt(np.median(variances))) if variances.size else None
