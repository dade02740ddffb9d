"""The map from each input exposure's pixels to the mosaic's, around one source."""

from dataclasses import dataclass, replace

import numpy as np

from pixelpsf.field.mosaic.model import InputExposure, Mosaic, Registration
from pixelpsf.psf.grid import Array

# In input pixels: the error of an exposure that was realigned, and of one that no star ties.
_ALIGNED_ERROR, _UNALIGNED_ERROR = 0.02, 0.1


@dataclass(frozen=True, eq=False)
class LocalPixmap:
    """Drizzle's `pixmap` for one chip of one input, linearised about a source.

    Attributes
    ----------
    position : ndarray
        The source's 0-based (x, y) in the chip's array.
    jacobian : ndarray
        (2, 2), the mosaic's pixels for a step along (x, y) there.
    shift : ndarray
        The residual shift: the (x, y), in the mosaic's pixels, by which this input's light was
        drizzled away from the source.
    shift_error : float
        Its standard deviation along each axis, in the input's pixels.
    """

    exposure: InputExposure
    chip: int
    position: Array
    jacobian: Array
    shift: Array
    shift_error: float = _UNALIGNED_ERROR

    @property
    def area(self) -> float:
        """Of one input pixel, in the mosaic's pixels."""
        return float(abs(np.linalg.det(self.jacobian)))

    @property
    def on_chip(self) -> bool:
        """Whether the chip holds the source itself, and not only its wings."""
        return bool(self.exposure.chips[self.chip].contains(*self.position))

    @property
    def input_shift(self) -> Array:
        """The `shift` in the input's pixels."""
        return np.linalg.solve(self.jacobian, self.shift)


def local_pixmaps(mosaic: Mosaic, x: float, y: float, margin: float = 0.0) -> list[LocalPixmap]:
    """Find a source of the mosaic in its inputs.

    Parameters
    ----------
    mosaic : Mosaic
        Its `registration` says how much of each WCS's offset went into the drizzle.
    x, y : float
        The source, in the mosaic's 0-based pixels.
    margin : float
        A chip counts if it comes within this many of the mosaic's pixels.

    Returns
    -------
    list of LocalPixmap
        One for each such chip.
    """
    place, pixmaps = np.array([x, y], float), []
    to_sky = mosaic.geometry.pixel_matrix(place[:1], place[1:])[0]
    for exposure in mosaic.inputs:
        offset = exposure.alignment.offset(place)
        sky = mosaic.geometry.to_sky(*(place + offset)[:, None])
        for chip, geometry in exposure.chips.items():
            position = np.ravel(geometry.to_pixels(*sky))
            if np.isnan(position).any():
                continue
            jacobian = np.linalg.solve(to_sky, geometry.pixel_matrix(*position[:, None])[0])
            beyond = position - position.clip(-0.5, np.subtract(geometry.shape[::-1], 0.5))
            if np.hypot(*jacobian @ beyond) <= margin:
                pixmaps.append(LocalPixmap(exposure, chip, position, jacobian, offset))
    return _as_drizzled(pixmaps, mosaic.registration, place)


def _as_drizzled(
    pixmaps: list[LocalPixmap], registration: Registration, place: Array
) -> list[LocalPixmap]:
    """Reduce each `shift` from the whole offset of its WCS to the part that blurred the mosaic."""
    if registration is Registration.REALIGNED:
        return [replace(each, shift=np.zeros(2), shift_error=_ALIGNED_ERROR) for each in pixmaps]
    tied = [each for each in pixmaps if each.exposure.alignment.n_stars]
    weights, reduced = [each.exposure.weight for each in tied], []
    common = np.average([each.shift for each in tied], 0, weights) if tied else None
    for each in pixmaps:
        shift, error, position = np.zeros(2), each.shift_error, each.position
        if each in tied:
            shift = each.shift - common
            error = min(each.exposure.alignment.error(place) / each.area**0.5, error)
        if registration is Registration.SAME:
            # The drops' edges show a hundredth of a pixel, which is better than the stars tell.
            position = position - np.linalg.solve(each.jacobian, each.shift - shift)
        reduced.append(replace(each, position=position, shift=shift, shift_error=error))
    return reduced
