"""The variance map that an image brings, in whatever form."""

from dataclasses import dataclass

import numpy as np

from pixelpsf.images.layout import companions
from pixelpsf.images.planes import ImageFile, Plane
from pixelpsf.psf.raster import Array

# The power of a map that is a variance. A file's own maps are preferred in this order.
NOISE_POWERS = {"error": 2, "variance": 1, "inverse_variance": -1, "weight": -1}
# Variances that float32 holds, with room for the pixels far from the typical one.
_SINGLE_PRECISION = (1e-32, 1e28)
# A median needs only a sample. A prime keeps that from following the columns.
_STRIDE = 101


@dataclass(frozen=True, eq=False)
class Variance:
    """`values` are NaN where the map is not positive; if `relative`, a factor is unknown."""

    values: Array
    relative: bool
    source: str


def read_variance(plane: Plane, kind: str, factor: float, source: str) -> Variance | None:
    """The variance of data that were multiplied by `factor`; None if the map is empty."""
    values, typical = _converted(plane, NOISE_POWERS[kind], factor, np.float32)
    if typical is None:
        return None
    if not _SINGLE_PRECISION[0] < typical < _SINGLE_PRECISION[1]:
        del values
        values, _ = _converted(plane, NOISE_POWERS[kind], factor, np.float64)
    return Variance(values, kind == "weight", source)


def _converted(plane: Plane, power: int, factor: float, dtype: type) -> tuple[Array, float | None]:
    """Also the least typical variance of a block, since huge values often mark blank areas."""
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
            medians.append(float(np.median(variance[valid][::_STRIDE])))
    return values, min(medians, default=None)


def own_variance(image: ImageFile, chip: Plane, factor: float, has_errors: bool) -> Variance | None:
    """From the best of the file's own maps that is not empty."""
    for kind in (kind for kind in NOISE_POWERS if has_errors or kind != "error"):
        for plane in companions(image, chip, kind):
            source = plane.cards.text("EXTNAME") or plane.name
            if variance := read_variance(plane, kind, factor, source):
                if kind != "weight":
                    _drop_weightless(variance.values, companions(image, chip, "weight"))
                return variance
    return None


def _drop_weightless(values: Array, weights: list[Plane]) -> None:
    """Drizzle can leave an error where no exposure fell. An empty weight map says nothing."""
    for plane in weights:
        if any((block > 0).any() for _, block in plane.blocks()):
            for rows, block in plane.blocks():
                values[rows][~(block > 0)] = np.nan


def read_noise(image: ImageFile, chip: Plane, factor: float) -> float | None:
    """The typical one, by JWST's map of its variance, for data that were multiplied by `factor`."""
    maps = (p for p in image.planes if p.name == "VAR_RNOISE" and p.shape == chip.shape)
    samples = [block.ravel()[::_STRIDE] for plane in maps for _, block in plane.blocks()]
    variances = np.concatenate([[], *samples])
    variances = variances[(variances > 0) & (variances < np.inf)]
    return float(factor * np.sqrt(np.median(variances))) if variances.size else None
