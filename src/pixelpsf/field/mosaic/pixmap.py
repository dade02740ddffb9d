"""The map from each input exposure's pixels to the mosaic's, around one source."""

from dataclasses import dataclass, replace

import numpy as np

from pixelpsf.field.mosaic.model import InputExposure, Mosaic, Registration
from pixelpsf.psf.grid import Array

# Default shift errors in input pixels: of a realigned exposure, and of one without matched stars.
_ALIGNED_ERROR, _UNALIGNED_ERROR = 0.02, 0.1


@dataclass(frozen=True, eq=False)
class LocalPixmap:
    """Drizzle's `pixmap` for one chip of one input exposure, linearised about a source."""

    exposure: InputExposure
    chip: int
    position: Array  # The source's 0-based (x, y) in the chip's array.
    jacobian: Array  # (2, 2), the derivative of the mosaic's (x, y) by the chip's (x, y).
    # The (x, y) offset of this input's drizzled light from the source, in mosaic pixels.
    shift: Array
    shift_error: float = _UNALIGNED_ERROR  # The per-axis error of `shift`, in input pixels.

    @property
    def area(self) -> float:
        """The area of one input pixel, in mosaic pixels."""
        return float(abs(np.linalg.det(self.jacobian)))

    @property
    def on_chip(self) -> bool:
        """Whether the centre of the source, and not only its wings, lies on the chip."""
        return bool(self.exposure.chips[self.chip].contains(*self.position))

    @property
    def input_shift(self) -> Array:
        """The `shift` in the input's pixels."""
        return np.linalg.solve(self.jacobian, self.shift)


def local_pixmaps(mosaic: Mosaic, x: float, y: float, margin: float = 0.0) -> list[LocalPixmap]:
    """Return a pixmap for each input chip within `margin` mosaic pixels of the source (x, y)."""
    source, pixmaps = np.array([x, y], float), []
    to_sky = mosaic.geometry.pixel_matrix(source[:1], source[1:])[0]
    for exposure in mosaic.inputs:
        offset = exposure.alignment.offset(source)
        sky = mosaic.geometry.to_sky(*(source + offset)[:, None])
        for chip, geometry in exposure.chips.items():
            position = np.ravel(geometry.to_pixels(*sky))
            if np.isnan(position).any():
                continue
            jacobian = np.linalg.solve(to_sky, geometry.pixel_matrix(*position[:, None])[0])
            beyond = position - position.clip(-0.5, np.subtract(geometry.shape[::-1], 0.5))
            if np.hypot(*jacobian @ beyond) <= margin:
                pixmaps.append(LocalPixmap(exposure, chip, position, jacobian, offset))
    return _as_drizzled(pixmaps, mosaic.registration, source)


def _as_drizzled(
    pixmaps: list[LocalPixmap], registration: Registration, source: Array
) -> list[LocalPixmap]:
    """Reduce each `shift` from the full WCS offset to the part that blurred the mosaic."""
    if registration is Registration.REALIGNED:
        return [replace(each, shift=np.zeros(2), shift_error=_ALIGNED_ERROR) for each in pixmaps]
    aligned = [each for each in pixmaps if each.exposure.alignment.n_stars]
    weights, reduced = [each.exposure.weight for each in aligned], []
    common = np.average([each.shift for each in aligned], 0, weights) if aligned else None
    for each in pixmaps:
        shift, error, position = np.zeros(2), each.shift_error, each.position
        if each in aligned:
            shift = each.shift - common
            error = min(each.exposure.alignment.error(source) / each.area**0.5, error)
        if registration is Registration.SAME:
            # Use the WCS position: drop edges matter at 0.01 pixel, finer than stars can measure.
            position = position - np.linalg.solve(each.jacobian, each.shift - shift)
        reduced.append(replace(each, position=position, shift=shift, shift_error=error))
    return reduced
