"""What every model of an image's PSF offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from astropy import units
from astropy.table import Table

from pixelpsf.arguments import coordinate, known, plain_number
from pixelpsf.conventions import FINE, PSF_CENTRE, Array, Raster
from pixelpsf.errors import InputError, require_range
from pixelpsf.field.draws import PSFDraws
from pixelpsf.field.modes import modes_of_draws, principal
from pixelpsf.field.photutils_models import distinct
from pixelpsf.field.wings import Wings
from pixelpsf.frames.geometry import Geometry
from pixelpsf.frames.noise import NoiseSummary
from pixelpsf.machine import torch_has_the_cores
from pixelpsf.options.sampling import PSF_SIZES
from pixelpsf.templates.halo import Halo

if TYPE_CHECKING:
    from pixelpsf.checking.verdict import Verdict

# Samples to each side of the centre, in a PSF of the usual size.
_USUAL_REACH = PSF_CENTRE - 1
# A grid's nodes are at most this many pixels apart, about as in the ACS/WFC library. A small chip
# still has one in its middle.
_NODE_SPACING, _FEWEST_NODES = 512, 3

# A (chip, x, y) on the full detector.
Place = tuple[int, float, float]


class Sampled(NamedTuple):
    """Odd squares of samples in any one normalisation, and the `total` flux of the mean PSF."""

    draws: Array
    modes: Array
    total: float


@dataclass(eq=False, kw_only=True, repr=False)
class Field(ABC):
    """The PSF over a frame or a mosaic. Get one from `fit_image`, `infer_field` or `Results.field`.

    Attributes:
        oversampling: samples a pixel of its PSFs.
        catalog: the frame's candidates, as in `catalog.ecsv`. None from `infer_field`, for a
            mosaic, and for a quick run.
        noise: what was read and inferred of the frame's noise, such as its `gain`.
        prior_reason: which prior it has, and why.
        verdict: whether it can be trusted, with the entries of `summary.json` as its attributes.
            None from `infer_field`, and for a mosaic.
        halos: each chip's far wings, where its optics are known.
    """

    # Of a polynomial that follows it over a large chip. The PSF follows the chips' thickness,
    # which a low order misses by 5% of the peak.
    degree: ClassVar[int] = 12

    norm_radius: float
    n_stars: int
    chips: dict[int, Geometry] = field(default_factory=dict)
    default_chip: int | None = 1
    oversampling: int = FINE.oversampling
    catalog: Table | None = None
    noise: NoiseSummary | None = None
    prior_reason: str = ""
    verdict: "Verdict | None" = None
    halos: dict[int, Halo] = field(default_factory=dict, repr=False)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: n_stars={self.n_stars}, oversampling={self.oversampling}>"

    @property
    def raster(self) -> Raster:
        return Raster(self.oversampling)

    @abstractmethod
    def on_detector(self, chip: int, x: float, y: float) -> Array:
        """Draws (n, 128, 128) at a position on the full detector."""

    @abstractmethod
    def without(self, star: int) -> Array:
        """The mean PSF (128, 128) that the other stars predict at one of them."""

    def with_modes(self, place: Place, colour: float | None) -> tuple[Array, Array]:
        """Those draws, and the modes of what they were drawn from."""
        draws = self.on_detector(*place)
        return draws, modes_of_draws(draws)

    def means(self, places: Sequence[Place]) -> Array:
        """Mean PSFs (places, 128, 128), with unit flux within `norm_radius`."""
        psfs = np.array([self.on_detector(*place).mean(0, dtype=float) for place in places])
        return self.raster.normalise(psfs, self.norm_radius)

    def sampled(self, place: Place, reach: int, colour: float | None = None) -> Sampled:
        """The PSF out to `reach` samples from its centre."""
        draws, modes = self.with_modes(place, colour)
        wings = Wings(draws.mean(0, dtype=float), self.raster, self.halos.get(place[0]))
        if reach == _USUAL_REACH:
            return Sampled(draws[:, 1:, 1:], modes[:, 1:, 1:], wings.total)
        offsets = np.arange(-reach, reach + 1) / self.oversampling
        return Sampled(*wings.extend(draws, modes, offsets, offsets), wings.total)

    @torch_has_the_cores()
    def at(
        self,
        x: float,
        y: float,
        chip: int | None = None,
        size: int | None = None,
        colour: float | None = None,
    ) -> PSFDraws:
        """Draws at a 0-based position in a chip's array. They are centred whatever its fraction.

        `size` is their side in pixels, up to 256; by default that of a star's cutout. `colour`
        is the source's, in the system of the stars' colours.
        """
        x, y, reach = coordinate("x", x), coordinate("y", y), _USUAL_REACH
        place = self.place(x, y, chip)
        if (size := plain_number("size", size, units.pix)) is not None:
            require_range("size", size, *PSF_SIZES, whole=True)
            reach = (size * self.oversampling - 1) // 2
        draws, modes, total = self.sampled(place, max(reach, _USUAL_REACH), known(colour))
        fluxes, changes = (self._enclosed(images) for images in (draws, modes))
        draws /= fluxes
        modes -= changes * draws.mean(0)
        margin = draws.shape[-1] // 2 - reach
        draws, modes = (
            images[:, margin : -margin or None, margin : -margin or None]
            for images in (draws, modes)
        )
        return PSFDraws(
            *(np.ascontiguousarray(draws), self.norm_radius, place[0], x, y, self.oversampling),
            modes=principal(modes) / fluxes.mean(),
            enclosed=float(fluxes.mean() / total),
        )

    def at_sky(
        self, ra: float, dec: float, size: int | None = None, colour: float | None = None
    ) -> PSFDraws:
        """Draws at an RA and Dec in degrees."""
        ra, dec = coordinate("ra", ra, units.deg), coordinate("dec", dec, units.deg)
        for chip, geometry in self.chips.items():
            x, y = geometry.to_pixels(np.array([ra], float), np.array([dec], float))
            if geometry.contains(x, y)[0]:
                return self.at(float(x[0]), float(y[0]), chip, size, colour)
        raise InputError(f"RA {ra}, Dec {dec} is not on this frame, or the frame has no WCS")

    def to_photutils(self, chip: int | None = None, draw: int | None = None) -> Any:
        """A `photutils.psf.GriddedPSFModel` of one chip: one draw, or the mean."""
        from astropy.nddata import NDData
        from photutils.psf import GriddedPSFModel

        nodes = self.nodes(chip)
        places = [self.nearest_known(self.place(x, y, chip)) for x, y in nodes]
        if draw is None:
            planes = self.means(places)[:, 1:, 1:]
        else:
            planes = np.array([self.sampled(place, _USUAL_REACH).draws[draw] for place in places])
            planes = planes / self._enclosed(planes)
        return distinct(GriddedPSFModel)(
            NDData(planes, meta={"grid_xypos": nodes, "oversampling": self.oversampling})
        )

    def nodes(self, chip: int | None = None) -> list[tuple[float, float]]:
        """An even grid of (x, y) that spans a chip, at most 512 pixels apart."""
        if not self.chips:
            raise InputError("a grid needs the frame's size; give shape= to infer_field")
        shape = self.chips[self._chip(chip)].shape
        along_y, along_x = (
            np.linspace(0, n - 1, max(_FEWEST_NODES, -(-n // _NODE_SPACING) + 1)).tolist()
            for n in shape
        )
        return [(x, y) for y in along_y for x in along_x]

    def place(self, x: float, y: float, chip: int | None = None) -> Place:
        """Where on the full detector a position in a chip's array is."""
        chip = self._chip(chip)
        if not self.chips:
            return chip, x, y
        geometry = self.chips[chip]
        if not geometry.contains(x, y):
            rows, columns = geometry.shape
            raise InputError(f"({x:g}, {y:g}) lies off chip {chip}, which is {columns}x{rows}")
        return chip, x + geometry.origin[0], y + geometry.origin[1]

    def nearest_known(self, place: Place) -> Place:
        """What stands for a node of a grid: itself, unless the image has no PSF there."""
        return place

    def _enclosed(self, images: Array) -> Array:
        """The flux (n, 1, 1) within `norm_radius`."""
        flux = self.raster.enclosed_flux(images, self.norm_radius)
        return flux.astype(images.dtype)[:, None, None]

    def _chip(self, chip: int | None) -> int:
        chip = plain_number("chip", chip)
        if chip is None and len(self.chips) <= 1:
            chip = next(iter(self.chips), self.default_chip)
        if chip is None or (self.chips and chip not in self.chips):
            raise InputError(f"chip must be one of {sorted(self.chips) or [1, 2]}, not {chip}")
        return chip
