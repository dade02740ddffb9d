"""What every model of a frame's PSF offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Table

from pixelpsf.arguments import coordinate, plain_number
from pixelpsf.conventions import Array, Raster
from pixelpsf.errors import InputError
from pixelpsf.field.draws import PSFDraws
from pixelpsf.frames.geometry import Geometry
from pixelpsf.frames.noise import NoiseSummary

FIELDS = ("joint", "weighted_mean", "linear")


@dataclass(eq=False, kw_only=True)
class Field(ABC):
    """The PSF over one frame. Get one from `fit_image`, `infer_field` or `Results.field`.

    Attributes:
        oversampling: samples a pixel of its PSFs.
        catalog: the frame's candidates, as in `catalog.ecsv`; None from `infer_field`.
        noise: what was read and inferred of the frame's noise, such as its `gain`.
        prior_reason: which prior it has, and why.
    """

    norm_radius: float
    n_stars: int
    chips: dict[int, Geometry] = field(default_factory=dict)
    default_chip: int | None = 1
    oversampling: int = 4
    catalog: Table | None = None
    noise: NoiseSummary | None = None
    prior_reason: str = ""

    @property
    def raster(self) -> Raster:
        return Raster(self.oversampling)

    @abstractmethod
    def on_detector(self, chip: int, x: float, y: float) -> Array:
        """Draws (n, 128, 128) at a position on the full detector."""

    @abstractmethod
    def without(self, star: int) -> Array:
        """The mean PSF (128, 128) that the other stars predict at one of them."""

    def at(self, x: float, y: float, chip: int | None = None) -> PSFDraws:
        """Draws at a 0-based position in a chip's array. They are centred whatever its fraction."""
        chip, origin = self._chip(chip), (0.0, 0.0)
        x, y = coordinate("x", x), coordinate("y", y)
        if self.chips:
            geometry = self.chips[chip]
            origin = geometry.origin
            if not geometry.contains(x, y):
                rows, columns = geometry.shape
                raise InputError(f"({x:g}, {y:g}) lies off chip {chip}, which is {columns}x{rows}")
        psf = self.raster.normalise(
            self.on_detector(chip, x + origin[0], y + origin[1]), self.norm_radius
        )
        return PSFDraws(
            psf[:, 1:, 1:].astype(np.float32), self.norm_radius, chip, x, y, self.oversampling
        )

    def at_sky(self, ra: float, dec: float) -> PSFDraws:
        """Draws at an RA and Dec in degrees."""
        ra, dec = coordinate("ra", ra, units.deg), coordinate("dec", dec, units.deg)
        for chip, geometry in self.chips.items():
            x, y = geometry.to_pixels(np.array([ra], float), np.array([dec], float))
            if geometry.contains(x, y)[0]:
                return self.at(float(x[0]), float(y[0]), chip)
        raise InputError(f"RA {ra}, Dec {dec} is not on this frame, or the frame has no WCS")

    def to_photutils(self, chip: int | None = None, draw: int | None = None) -> Any:
        """A `photutils.psf.GriddedPSFModel` of one chip: one draw, or the mean."""
        from astropy.nddata import NDData
        from photutils.psf import GriddedPSFModel

        nodes = self.nodes(chip)
        planes = np.array([self.at(x, y, chip).image(draw) for x, y in nodes])
        return GriddedPSFModel(
            NDData(planes, meta={"grid_xypos": nodes, "oversampling": self.oversampling})
        )

    def nodes(self, chip: int | None = None) -> list[tuple[float, float]]:
        """An even grid of (x, y) that spans a chip, at most 512 pixels apart."""
        if not self.chips:
            raise InputError("a grid needs the frame's size; give shape= to infer_field")
        shape = self.chips[self._chip(chip)].shape
        along_y, along_x = (np.linspace(0, n - 1, max(3, -(-n // 512) + 1)).tolist() for n in shape)
        return [(x, y) for y in along_y for x in along_x]

    def _chip(self, chip: int | None) -> int:
        chip = plain_number("chip", chip)
        if chip is None and len(self.chips) <= 1:
            chip = next(iter(self.chips), self.default_chip)
        if chip is None or (self.chips and chip not in self.chips):
            raise InputError(f"chip must be one of {sorted(self.chips) or [1, 2]}, not {chip}")
        return chip
