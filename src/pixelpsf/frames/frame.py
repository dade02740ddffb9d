"""A calibrated exposure in memory."""

from dataclasses import dataclass

import numpy as np
from astropy.nddata import bitfield_to_boolean_mask
from scipy import ndimage

from pixelpsf.conventions import Array
from pixelpsf.frames import cutout as bits
from pixelpsf.frames.cutout import extract
from pixelpsf.frames.geometry import Geometry
from pixelpsf.frames.instruments import COSMIC_RAY_BITS, Instrument

_TOUCHING = np.ones((3, 3), bool)


@dataclass(frozen=True)
class Exposure:
    """What a frame's header says. `time` is in seconds."""

    time: float
    detector: str | None = None
    filter: str | None = None
    rootname: str = ""
    simulated: bool = False


@dataclass(frozen=True, eq=False)
class Chip:
    """One chip's pixels; `data` and `error` are in electrons per second."""

    number: int
    data: Array
    error: Array
    dq: Array
    geometry: Geometry
    instrument: Instrument
    exposure: Exposure

    def stamp(self, corner: tuple[int, int], size: int) -> tuple[Array, Array, Array]:
        """Data, variance and mask bits of a square, which may reach off the chip."""
        data = extract(self.data, corner, 0, size).astype(np.float64)
        error = extract(self.error, corner, 0, size).astype(np.float64)
        # Two pixels of margin, since a cosmic ray outside the square can be dilated into it.
        wide = extract(self.dq, (corner[0] - 2, corner[1] - 2), 0, size + 4)
        hit = (wide & COSMIC_RAY_BITS) > 0
        in_a_track = hit & (ndimage.convolve(hit.astype(int), _TOUCHING, mode="constant") > 1)
        hit |= ndimage.binary_dilation(in_a_track, _TOUCHING)
        dq, rules = wide[2:-2, 2:-2], self.instrument
        named = rules.usable_bits | rules.saturated_bits | COSMIC_RAY_BITS
        rows, columns = np.indices(data.shape)
        on_chip = self.geometry.contains(columns + corner[0], rows + corner[1])
        reasons = {
            bits.FLAGGED: bitfield_to_boolean_mask(dq, ignore_flags=named),
            bits.SATURATED: (data * self.exposure.time > rules.saturation)
            | (dq & rules.saturated_bits > 0),
            bits.INVALID: on_chip & ~(np.isfinite(data) & np.isfinite(error) & (error > 0)),
            bits.OFF_FRAME: ~on_chip,
            bits.COSMIC_RAY: hit[2:-2, 2:-2],
        }
        mask = np.sum([bit * pixels for bit, pixels in reasons.items()], 0).astype(np.uint8)
        return data, error**2, mask


@dataclass(frozen=True, eq=False)
class Frame:
    exposure: Exposure
    chips: dict[int, Chip]
