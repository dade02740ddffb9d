"""`Field`, the interface of every model of the PSF over an image."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from astropy import units
from astropy.table import Table

from pixelpsf.errors import InputError, require_range
from pixelpsf.field.options import PSF_SIZES
from pixelpsf.field.wings import Wings
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.noise import NoiseSummary
from pixelpsf.numerics.quantities import plain_colour, plain_coordinate, plain_number
from pixelpsf.numerics.threads import inference_context
from pixelpsf.prior.templates.halo import Halo
from pixelpsf.psf.draws import PSFDraws
from pixelpsf.psf.grid import FINE, PSF_CENTRE, Array, PSFGrid
from pixelpsf.psf.layout import Position
from pixelpsf.psf.modes import modes_of_draws, principal_modes
from pixelpsf.psf.photutils_models import unique_subclass

if TYPE_CHECKING:
    from pixelpsf.field.validation.verdict import Verdict

# Samples to each side of the centre, in a PSF of the default size.
_DEFAULT_REACH = PSF_CENTRE - 1
# A grid's nodes are at most this many pixels apart, about as in the ACS/WFC library. A small chip
# still has one in its middle.
_NODE_SPACING, _MIN_NODES = 512, 3


class Sampled(NamedTuple):
    """A PSF's posterior at one place, before it is normalised.

    Attributes
    ----------
    draws, modes : ndarray
        (n, side, side) and (k, side, side), with an odd side.
    total : float
        The mean PSF's flux out to any radius.
    """

    draws: Array
    modes: Array
    total: float


@dataclass(eq=False, kw_only=True, repr=False)
class Field(ABC):
    """The posterior of the PSF over a frame or a mosaic.

    Get one from `fit_image`, `infer_field` or `Results.field`, and ask it for the PSF with `at`.

    Attributes
    ----------
    norm_radius : float
        Its PSFs have unit flux within this many pixels.
    n_stars : int
        How many it was fitted to.
    oversampling : int
        Samples per pixel of its PSFs.
    catalog : Table or None
        The frame's candidates, as in `catalog.ecsv`. None from `infer_field`, for a mosaic, and for
        a quick run.
    noise : NoiseSummary or None
        What was read and inferred of the frame's noise, such as its `gain`.
    prior_reason : str
        Which prior it has, and why.
    verdict : Verdict or None
        Whether it can be trusted, with the entries of `summary.json` as its attributes. None from
        `infer_field`, and for a mosaic.
    halos : dict
        Each chip's far wings, where its optics are known.

    Examples
    --------
    >>> field = pixelpsf.open_results("results").field()
    >>> print(field.verdict.verdict, field.oversampling)
    yes 4
    """

    # The degree of a polynomial that can stand for it over a large chip. The PSF follows the chips'
    # thickness, which a low degree misses by 5% of the peak.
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

    def _repr_png_(self) -> bytes:
        """Show the PSF at the middle of the first chip, for a notebook."""
        chip = min(self.chips, default=self.default_chip or 1)
        x, y = self.chips[chip].middle if self.chips else (0, 0)
        draws = self.sampled(self.nearest_known(self.place(x, y, chip)), _DEFAULT_REACH).draws
        return PSFDraws(draws, self.norm_radius, chip, x, y, self.oversampling)._repr_png_()

    @property
    def psf_grid(self) -> PSFGrid:
        """How its PSFs' samples lie on the pixels."""
        return PSFGrid(self.oversampling)

    raster = psf_grid  # The name that earlier releases used.

    @abstractmethod
    def on_detector(self, chip: int, x: float, y: float) -> Array:
        """Draw the PSF at a position on the detector, without wings or modes.

        Parameters
        ----------
        chip : int
            The CCDCHIP.
        x, y : float
            0-based position on the whole detector, which for a subarray is not that in its array.

        Returns
        -------
        ndarray
            Draws (n, 128, 128), indexed [draw, y, x] and centred on [64, 64].
        """

    @abstractmethod
    def without(self, star: int) -> Array:
        """Predict the PSF at one star from the other stars.

        Parameters
        ----------
        star : int
            Its index among the field's stars.

        Returns
        -------
        ndarray
            The mean PSF (128, 128).
        """

    def with_modes(self, place: Position, colour: float | None) -> tuple[Array, Array]:
        """Draw the PSF at a place, and find the modes of its posterior.

        Parameters
        ----------
        place : tuple
            The (chip, x, y) that `place` gives.
        colour : float or None
            The source's.

        Returns
        -------
        draws : ndarray
            (n, 128, 128).
        modes : ndarray
            (k, 128, 128), with standard normal weights.
        """
        draws = self.on_detector(*place)
        return draws, modes_of_draws(draws)

    def means(self, places: Sequence[Position]) -> Array:
        """Give the mean PSF at many places, which is far quicker than drawing it.

        Parameters
        ----------
        places : list of tuple
            Each is the (chip, x, y) that `place` gives.

        Returns
        -------
        ndarray
            PSFs (places, 128, 128), with unit flux within `norm_radius`.
        """
        psfs = np.array([self.on_detector(*place).mean(0, dtype=float) for place in places])
        return self.psf_grid.normalise(psfs, self.norm_radius)

    def sampled(self, place: Position, reach: int, colour: float | None = None) -> Sampled:
        """Draw the PSF with its far wings, before it is normalised.

        Parameters
        ----------
        place : tuple
            The (chip, x, y) that `place` gives.
        reach : int
            Samples to each side of the centre.
        colour : float, optional
            The source's.

        Returns
        -------
        Sampled
            Its draws, modes and total flux.
        """
        draws, modes = self.with_modes(place, colour)
        wings = Wings(draws.mean(0, dtype=float), self.psf_grid, self.halos.get(place[0]))
        if reach == _DEFAULT_REACH:
            return Sampled(draws[:, 1:, 1:], modes[:, 1:, 1:], wings.total)
        offsets = np.arange(-reach, reach + 1) / self.oversampling
        return Sampled(*wings.extend(draws, modes, offsets, offsets), wings.total)

    @inference_context()
    def at(
        self,
        x: float,
        y: float,
        chip: int | None = None,
        size: int | None = None,
        colour: float | None = None,
    ) -> PSFDraws:
        """Draw the PSF at a position in pixels.

        Parameters
        ----------
        x, y : float
            0-based position in the chip's array. Pixel centres are at whole numbers.
        chip : int, optional
            The CCDCHIP, which is needed only if the image has several.
        size : int, optional
            Side of the PSF in pixels, from 3 to 256. By default that of a star's cutout.
        colour : float, optional
            The source's, in the system of the stars' colours.

        Returns
        -------
        PSFDraws
            They are centred, wherever in its pixel the position lies.

        Raises
        ------
        InputError
            If the position is off the chip.

        Examples
        --------
        >>> field = pixelpsf.open_results("results").field()
        >>> field.at(60.2, 41.7, size=11).psf.shape
        (32, 43, 43)
        """
        x, y, reach = plain_coordinate("x", x), plain_coordinate("y", y), _DEFAULT_REACH
        place = self.place(x, y, chip)
        if (size := plain_number("size", size, units.pix)) is not None:
            require_range("size", size, *PSF_SIZES, whole=True)
            reach = (size * self.oversampling - 1) // 2
        draws, modes, total = self.sampled(place, max(reach, _DEFAULT_REACH), plain_colour(colour))
        fluxes, changes = (self._enclosed_flux(images) for images in (draws, modes))
        draws /= fluxes
        # To first order, dividing by the flux takes each mode's change of it out of that mode.
        modes -= changes * draws.mean(0)
        margin = draws.shape[-1] // 2 - reach
        crop = np.s_[:, margin : -margin or None, margin : -margin or None]
        return PSFDraws(
            psf=np.ascontiguousarray(draws[crop]),
            norm_radius=self.norm_radius,
            chip=place[0],
            x=x,
            y=y,
            oversampling=self.oversampling,
            modes=principal_modes(modes[crop]) / fluxes.mean(),
            enclosed=float(fluxes.mean() / total),
        )

    def at_sky(
        self, ra: float, dec: float, size: int | None = None, colour: float | None = None
    ) -> PSFDraws:
        """Draw the PSF at a position on the sky.

        Parameters
        ----------
        ra, dec : float or Quantity
            ICRS, in degrees.
        size : int, optional
            Side of the PSF in pixels, from 3 to 256. By default that of a star's cutout.
        colour : float, optional
            The source's, in the system of the stars' colours.

        Returns
        -------
        PSFDraws
            As from `at`, on whichever chip holds the position.

        Raises
        ------
        InputError
            If no chip holds it, or the image has no WCS.
        """
        ra, dec = plain_coordinate("ra", ra, units.deg), plain_coordinate("dec", dec, units.deg)
        for chip, geometry in self.chips.items():
            x, y = geometry.to_pixels(np.array([ra], float), np.array([dec], float))
            if geometry.contains(x, y)[0]:
                return self.at(float(x[0]), float(y[0]), chip, size, colour)
        raise InputError(f"RA {ra}, Dec {dec} is not on this frame, or the frame has no WCS")

    def to_photutils(self, chip: int | None = None, draw: int | None = None) -> Any:
        """Export one chip's PSF to photutils.

        Parameters
        ----------
        chip : int, optional
            The CCDCHIP, which is needed only if the image has several.
        draw : int, optional
            Which draw. By default their mean.

        Returns
        -------
        photutils.psf.GriddedPSFModel
            With a PSF at each of the `nodes`.

        Examples
        --------
        >>> field = pixelpsf.open_results("results").field()
        >>> field.to_photutils().data.shape
        (9, 127, 127)
        """
        from astropy.nddata import NDData
        from photutils.psf import GriddedPSFModel

        nodes = self.nodes(chip)
        places = [self.nearest_known(self.place(x, y, chip)) for x, y in nodes]
        if draw is None:
            psfs = self.means(places)[:, 1:, 1:]
        else:
            psfs = np.array([self.sampled(place, _DEFAULT_REACH).draws[draw] for place in places])
            psfs = psfs / self._enclosed_flux(psfs)
        return unique_subclass(GriddedPSFModel)(
            NDData(psfs, meta={"grid_xypos": nodes, "oversampling": self.oversampling})
        )

    def nodes(self, chip: int | None = None) -> list[tuple[float, float]]:
        """List an even grid of positions that spans a chip, at most 512 pixels apart.

        Parameters
        ----------
        chip : int, optional
            The CCDCHIP, which is needed only if the image has several.

        Returns
        -------
        list of tuple
            Each 0-based (x, y); x changes fastest.
        """
        if not self.chips:
            raise InputError("a grid needs the frame's size; give shape= to infer_field")
        shape = self.chips[self._chip(chip)].shape
        along_y, along_x = (
            np.linspace(0, n - 1, max(_MIN_NODES, -(-n // _NODE_SPACING) + 1)).tolist()
            for n in shape
        )
        return [(x, y) for y in along_y for x in along_x]

    def place(self, x: float, y: float, chip: int | None = None) -> Position:
        """Find where on the whole detector a position in a chip's array is.

        Parameters
        ----------
        x, y : float
            0-based position in the chip's array. Pixel centres are at whole numbers.
        chip : int, optional
            The CCDCHIP, which is needed only if the image has several.

        Returns
        -------
        tuple
            The (chip, x, y) on the detector.
        """
        chip = self._chip(chip)
        if not self.chips:
            return Position(chip, x, y)
        geometry = self.chips[chip]
        if not geometry.contains(x, y):
            rows, columns = geometry.shape
            raise InputError(f"({x:g}, {y:g}) lies off chip {chip}, which is {columns}x{rows}")
        return Position(chip, x + geometry.origin[0], y + geometry.origin[1])

    def nearest_known(self, place: Position) -> Position:
        """Find the nearest place that has a PSF. Only a mosaic has places without one.

        Parameters
        ----------
        place : tuple
            The (chip, x, y) that `place` gives.

        Returns
        -------
        tuple
            Another such, or the same.
        """
        return place

    def _enclosed_flux(self, images: Array) -> Array:
        """Return the flux (n, 1, 1) of images within `norm_radius`."""
        flux = self.psf_grid.enclosed_flux(images, self.norm_radius)
        return flux.astype(images.dtype)[:, None, None]

    def _chip(self, chip: int | None) -> int:
        """Check a chip's number, or supply it if there is only one."""
        chip = plain_number("chip", chip)
        if chip is None and len(self.chips) <= 1:
            chip = next(iter(self.chips), self.default_chip)
        if chip is None or (self.chips and chip not in self.chips):
            raise InputError(f"chip must be one of {sorted(self.chips) or [1, 2]}, not {chip}")
        return chip
