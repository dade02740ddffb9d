"""Which pixels of which exposures make the mosaic around one place."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pixelpsf.images.flags import NO_FLAGS, FlagRuns
from pixelpsf.mosaic.drops import DropGrid
from pixelpsf.mosaic.model import (
    UNKNOWN_MISALIGNMENT,
    USUAL_MISALIGNMENT,
    Layer,
    Mosaic,
    Registration,
)
from pixelpsf.psf.raster import Array

# By frame and chip.
Flags = dict[str, dict[int, FlagRuns]]


@dataclass(frozen=True, eq=False)
class Landing:
    """A source on one chip of one exposure.

    Attributes
    ----------
    position : ndarray
        Its (x, y) in the chip's array.
    to_mosaic : ndarray
        (2, 2), the mosaic's pixels for a step along (x, y) there.
    slip : ndarray
        How far from the source's place on the mosaic this exposure's light landed.
    uncertainty : float
        The standard deviation of that along each axis, in the exposure's pixels.
    """

    layer: Layer
    chip: int
    position: Array
    to_mosaic: Array
    slip: Array
    uncertainty: float

    @property
    def area(self) -> float:
        """Of one of its pixels, in the mosaic's."""
        return float(abs(np.linalg.det(self.to_mosaic)))

    @property
    def on_chip(self) -> bool:
        return bool(self.layer.chips[self.chip].contains(*self.position))

    @property
    def lead(self) -> Array:
        """The slip, in the exposure's pixels."""
        return np.linalg.solve(self.to_mosaic, self.slip)

    def stamp(self, canvas: DropGrid, flags: Flags) -> "Stamp":
        columns, rows = canvas.stamp(self.position - self.lead, self.to_mosaic)
        runs = NO_FLAGS if self.layer.missing else flags[self.layer.frame].get(self.chip, NO_FLAGS)
        values = runs.at(columns, rows[:, None], self.layer.chips[self.chip].shape).ravel()
        return Stamp(self, columns - self.position[0], rows - self.position[1], values)


@dataclass(frozen=True, eq=False)
class Stamp:
    """The pixels whose drops reach a canvas: their offsets from the source, and their flags."""

    landing: Landing
    x: Array
    y: Array
    flags: Array

    def drops(self, canvas: DropGrid) -> sparse.csr_array:
        dx, dy = self.landing.lead
        return canvas.drops(self.x + dx, self.y + dy, self.landing.to_mosaic)


def landings(mosaic: Mosaic, x: float, y: float, margin: float = 0.0) -> list[Landing]:
    """A source's place in each chip that holds it, or comes within `margin` mosaic pixels."""
    place, found = np.array([x, y], float), []
    to_sky = mosaic.geometry.pixel_matrix(place[:1], place[1:])[0]
    for layer in mosaic.layers:
        offset = layer.alignment.offset(place)
        sky = mosaic.geometry.to_sky(*(place + offset)[:, None])
        for chip, geometry in layer.chips.items():
            position = np.ravel(geometry.to_pixels(*sky))
            if np.isnan(position).any():
                continue
            to_mosaic = np.linalg.solve(to_sky, geometry.pixel_matrix(*position[:, None])[0])
            beyond = position - position.clip(-0.5, np.subtract(geometry.shape[::-1], 0.5))
            if np.hypot(*to_mosaic @ beyond) <= margin:
                found.append(
                    Landing(layer, chip, position, to_mosaic, offset, UNKNOWN_MISALIGNMENT)
                )
    return _registered(found, mosaic.registration, place)


def _registered(found: list[Landing], registration: Registration, place: Array) -> list[Landing]:
    """From landings whose `slip` is all that their WCS is off by, to the part that was drizzled."""
    if registration is Registration.REALIGNED:
        return [replace(each, slip=np.zeros(2), uncertainty=USUAL_MISALIGNMENT) for each in found]
    tied = [each for each in found if each.layer.alignment.n_stars]
    common = np.average([e.slip for e in tied], 0, [e.layer.weight for e in tied]) if tied else None

    def register(each: Landing) -> Landing:
        slip, uncertainty = np.zeros(2), each.uncertainty
        if each in tied:
            slip = each.slip - common
            uncertainty = min(each.layer.alignment.error(place) / each.area**0.5, uncertainty)
        # The drops' edges show a hundredth of a pixel, which is better than the stars tell.
        error = each.slip - slip if registration is Registration.SAME else np.zeros(2)
        position = each.position - np.linalg.solve(each.to_mosaic, error)
        return replace(each, position=position, slip=slip, uncertainty=uncertainty)

    return list(map(register, found))
