"""`Field`, the interface of every model of the PSF over an image."""

from abc import ABC, abstractmethod
from collections import namedtuple
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Protocol

import numpy as np
from astropy import units
from astropy.table import Table

from pixelpsf.errors import InputError, require_choice, require_range
from pixelpsf.field.correction import WingCorrection, fit_correction
from pixelpsf.field.options import FIELD_FORMATS, PSF_SIZES
from pixelpsf.field.verdict import Verdict
from pixelpsf.field.wings import Wings
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.noise import NoiseSummary
from pixelpsf.io.files import PathLike
from pixelpsf.numerics.quantities import plain_colour, plain_coordinate, plain_number
from pixelpsf.numerics.threads import inference_context
from pixelpsf.prior.templates.halo import Halo
from pixelpsf.psf.draws import PSFDraws
from pixelpsf.psf.grid import FINE, PSF_CENTRE, Array, PSFGrid
from pixelpsf.psf.growth import flux_within, growth_radii
from pixelpsf.psf.headers import Origin
from pixelpsf.psf.layout import Position
from pixelpsf.psf.modes import modes_of_draws, principal_modes
from pixelpsf.psf.photutils_models import unique_subclass

# The number of samples on each side of the centre, in a PSF of the default size.
_DEFAULT_REACH = PSF_CENTRE - 1
# The maximum spacing in pixels of an exported grid's nodes, about that of the ACS/WFC library, and
# the minimum number of nodes along an axis, which gives a small chip a node at its centre.
_NODE_SPACING, _MIN_NODES = 512, 3

_Sampled = namedtuple("_Sampled", "draws modes total")


class FieldSource(Protocol):
    """The analysed image that a field belongs to. The package `analysis` implements this."""

    @property
    def matched(self) -> Any: ...
    @property
    def survey_psf(self) -> Any: ...
    def measure(self, targets: Any, forced: bool) -> Table: ...
    def residuals(self) -> dict[int, Array]: ...
    def artificial_stars(self, count: int, seed: int) -> Table: ...
    def export(self, folder: Path, format: str) -> None: ...
    def table(self, name: str) -> Table | None: ...


@dataclass(eq=False, kw_only=True, repr=False)
class Field(ABC):
    """The posterior of the PSF over a frame or a mosaic.

    Get one from `fit_image`, `fit_images`, `infer_field` or `Results.field`. Call `at` for the PSF
    at a position, and `measure` for the fluxes of point sources.

    Attributes
    ----------
    norm_radius : float
        The PSFs have unit flux within this many pixels.
    n_stars : int
        The number of stars that the field was fitted to.
    oversampling : int
        The number of PSF samples per pixel, along each axis.
    catalog : Table or None
        The frame's candidate stars, as in `catalog.ecsv`. None from `infer_field` and for a mosaic.
    noise : NoiseSummary or None
        The frame's noise model, with attributes such as `gain` and `sky_rms`.
    prior_reason : str
        The name of the prior, and why it was chosen.
    verdict : Verdict or None
        Whether the PSF can be trusted, with the entries of `summary.json` as its attributes. None
        from `infer_field`.
    psfs : dict[int, PSFDraws]
        The PSFs that the options `psf_at`, `x` and `y`, or `ra` and `dec` asked for, by row.
    measurements : Table or None
        The photometry that the option `measure` of `fit_image` asked for.
    artificial_stars : Table or None
        The test that the option `artificial_stars` asked for.
    halos : dict
        The model of each chip's far wings, for cameras whose optics are known.
    correction : WingCorrection or None
        The correction of the model's wings, if the image has stars that are bright enough.
    chip_stars : dict[int, int]
        The number of the field's stars on each chip, if the image has several chips.

    Examples
    --------
    >>> field = pixelpsf.open_results("results").field()
    >>> print(field.verdict.verdict, field.oversampling)
    yes 4
    """

    # The degree of the polynomial that approximates the field over a large chip. The PSF varies
    # with the chip's thickness, and a low degree leaves errors of 5% of the peak.
    degree: ClassVar[int] = 12

    norm_radius: float
    n_stars: int
    chips: dict[int, Geometry] = field(default_factory=dict)
    default_chip: int | None = 1
    oversampling: int = FINE.oversampling
    catalog: Table | None = None
    noise: NoiseSummary | None = None
    prior_reason: str = ""
    verdict: Verdict | None = None
    halos: dict[int, Halo] = field(default_factory=dict, repr=False)
    correction: WingCorrection | None = None
    chip_stars: dict[int, int] = field(default_factory=dict)
    psfs: dict[int, PSFDraws] = field(default_factory=dict)
    measurements: Table | None = None
    artificial_stars: Table | None = None
    origin: Origin = field(default_factory=Origin)
    source: FieldSource | None = None

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: n_stars={self.n_stars}, oversampling={self.oversampling}>"

    def _repr_png_(self) -> bytes:
        """Show the PSF at the centre of the first chip, for a notebook."""
        chip = min(self.chips, default=self.default_chip or 1)
        x, y = self.chips[chip].middle if self.chips else (0, 0)
        position = self.nearest_known(self.place(x, y, chip))
        return self._unnormalised(position, _DEFAULT_REACH)._repr_png_()

    @property
    def psf_grid(self) -> PSFGrid:
        """The grid on which the PSFs are sampled."""
        return PSFGrid(self.oversampling)

    raster = psf_grid  # The name that earlier releases used.

    @property
    def comparison(self) -> Table | None:
        """The table of `comparison.ecsv`, computed on first use. None without diagnostics."""
        return self.source and self.source.table("comparison")

    @property
    def leave_one_out(self) -> Table | None:
        """The table of `leave_one_out.ecsv`, computed on first use. None without diagnostics."""
        return self.source and self.source.table("leave_one_out")

    @property
    def star_shapes(self) -> Table | None:
        """The table of `star_shapes.ecsv`, computed on first use. None for a mosaic."""
        return self.source and self.source.table("star_shapes")

    @property
    def matched(self) -> Any:
        """The `Matched` image that the option `match_to` asked for, or None."""
        return self.source and self.source.matched

    @property
    def survey_psf(self) -> Any:
        """The comparison with a PSF extension of the image's file, or None if it has none.

        This named tuple has the images `survey` and `inferred`, their relative `difference`, and
        `survey_fwhm` and `inferred_fwhm` in pixels.
        """
        return self.source and self.source.survey_psf

    def measure(self, targets: Any, forced: bool = False) -> Table:
        """Measure the fluxes and positions of point sources on the field's image.

        The errors include the uncertainty of the PSF. A row whose fit fails its checks keeps its
        flux, and has the status "poor_fit" with the reason in `note`.

        Parameters
        ----------
        targets : str, Path, Table, SkyCoord or array_like
            A position table or its file, or rows of 0-based (x, y). With "all", every point
            source is detected and measured.
        forced : bool
            If true, the positions are held where they are listed.

        Returns
        -------
        Table
            The table of `measurements.ecsv`, with one row for each target.

        Raises
        ------
        InputError
            If the field has no image, or the image's file is gone or has changed.

        Examples
        --------
        >>> field = pixelpsf.open_results("results").field()
        >>> field.measure(stars[:2])["status"].tolist()
        ['ok', 'ok']
        """
        return self._require_source("measure").measure(targets, forced)

    def residual(self, chip: int | None = None) -> Array:
        """Return the image less the sky and all the point sources that `measure("all")` finds.

        Parameters
        ----------
        chip : int, optional
            The chip's number. It is not needed if the image has only one.

        Returns
        -------
        ndarray
            The residuals in the unit of the fluxes, indexed [y, x]. Missing and saturated pixels
            are NaN.

        Examples
        --------
        >>> pixelpsf.open_results("results").field().residual().shape == data.shape
        True
        """
        number = self.place(0, 0, chip).chip
        return self._require_source("residual").residuals()[number]

    def recover_artificial_stars(self, count: int, seed: int = 0) -> Table:
        """Add stars to a copy of the image, and find and measure them as `measure("all")` does.

        Parameters
        ----------
        count : int
            The number of stars. Their signal to noise is log-uniform from 2 to 1000.
        seed : int
            The seed of their positions, fluxes and noise.

        Returns
        -------
        Table
            The table of `artificial_stars.ecsv`. The mean of `recovered` is the completeness, and
            the ratio of `flux` to `flux_true` shows any bias.

        Examples
        --------
        >>> len(pixelpsf.open_results("results").field().recover_artificial_stars(3))
        3
        """
        return self._require_source("recover_artificial_stars").artificial_stars(count, seed)

    def export(self, folder: PathLike, format: str) -> None:
        """Write the mean PSF over the whole image, as the option `exports` does.

        Parameters
        ----------
        folder : str or Path
            The folder for the files, which are named after the image.
        format : {"stdpsf", "psfex"}
            A grid in Anderson's STDPSF format, or a PSFEx model for each chip.

        Examples
        --------
        >>> pixelpsf.open_results("results").field().export("exports", "psfex")
        """
        require_choice("format", format, FIELD_FORMATS)
        self._require_source("export").export(Path(folder).expanduser(), format)

    def _require_source(self, method: str) -> FieldSource:
        if self.source is None:
            raise InputError(
                f"{method} needs the image, and this field was fitted to cutouts; use fit_image"
            )
        return self.source

    @abstractmethod
    def on_detector(self, chip: int, x: float, y: float) -> Array:
        """Draw the PSF at a position on the detector, without wings or modes.

        Parameters
        ----------
        chip : int
            The CCDCHIP.
        x, y : float
            The 0-based position on the whole detector, including any subarray's offset.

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
            The star's index among the field's stars.

        Returns
        -------
        ndarray
            The mean PSF (128, 128).
        """

    def _without_stars_near(self, position: Position, radius: float) -> "Field":
        """Return the field without the stars within `radius` pixels, or itself if it has none."""
        return self

    def with_modes(self, place: Position, colour: float | None) -> tuple[Array, Array]:
        """Draw the PSF at a position, and compute the modes of its posterior.

        Parameters
        ----------
        place : tuple
            The (chip, x, y) on the detector, as the method `place` returns it.
        colour : float or None
            The colour of the source.

        Returns
        -------
        draws : ndarray
            (n, 128, 128).
        modes : ndarray
            (k, 128, 128), with standard normal weights.
        """
        draws = self.on_detector(*place)
        return draws, modes_of_draws(draws)

    def means(self, places: Sequence[Position], colour: float | None = None) -> Array:
        """Return the mean PSF at many positions, which is much faster than drawing samples.

        Parameters
        ----------
        places : list of tuple
            Each is a (chip, x, y) on the detector, as the method `place` returns it.
        colour : float, optional
            The colour of the sources.

        Returns
        -------
        ndarray
            PSFs (places, 128, 128), with unit flux within `norm_radius`.
        """
        psfs = np.array([self.on_detector(*place).mean(0, dtype=float) for place in places])
        return self._corrected(psfs)

    def _corrected(self, psfs: Array) -> Array:
        """Apply the correction of the wings to mean PSFs (n, 128, 128), and normalise them."""
        if self.correction is not None:
            factor, halo = self.correction.evaluate(self.psf_grid.radii)
            psfs = self.psf_grid.normalise(psfs, self.psf_grid.norm_radius) * factor + halo
        return self.psf_grid.normalise(psfs, self.norm_radius)

    def _wings(self, mean: Array, chip: int) -> Wings:
        """Return the wings of a mean PSF (128, 128) that has not been corrected."""
        return Wings(mean.astype(float), self.psf_grid, self.halos.get(chip), self.correction)

    def sampled(self, place: Position, reach: int, colour: float | None = None) -> Any:
        """Draw the PSF with its far wings, before it is normalised.

        Parameters
        ----------
        place : tuple
            The (chip, x, y) on the detector, as the method `place` returns it.
        reach : int
            The number of samples on each side of the centre.
        colour : float, optional
            The colour of the source.

        Returns
        -------
        tuple
            A named tuple of the `draws`, their `modes`, and the `total` flux of their mean.
        """
        raw = self._unnormalised(place, reach, colour)
        return _Sampled(
            raw.psf, raw.modes, float(self._enclosed_flux(raw.psf).mean() / raw.enclosed)
        )

    def _unnormalised(
        self, position: Position, reach: int, colour: float | None = None
    ) -> PSFDraws:
        """Draw the PSF with its far wings out to `reach` samples, without normalising it."""
        draws, modes = self.with_modes(position, colour)
        wings = self._wings(draws.mean(0, dtype=float), position[0])
        growth, offsets = wings.growth(draws), np.arange(-reach, reach + 1) / self.oversampling
        if reach != _DEFAULT_REACH:
            return self._as_draws(*wings.extend(draws, modes, offsets, offsets), growth, position)
        draws, modes = draws[:, 1:, 1:], modes[:, 1:, 1:]
        if self.correction is not None:
            draws, modes = wings.correct(draws, modes, self.psf_grid.radii[1:, 1:])
        return self._as_draws(draws, modes, growth, position)

    def _as_draws(self, draws: Array, modes: Array, growth: Array, position: Position) -> PSFDraws:
        """Wrap draws whose wings give them the fluxes `growth` within the `growth_radii`."""
        enclosed = float(self._enclosed_flux(draws).mean() / growth[:, -1].mean())
        # Within the normalisation radius, the draws' own samples are more exact.
        radii = growth_radii(self.psf_grid)
        inner = radii < self.norm_radius
        growth[:, inner] = flux_within(draws, radii[inner], self.oversampling)
        origin, chip = self.origin, position[0]
        if chip in self.chip_stars:
            origin = origin.on_chip(chip, self.chip_stars[chip], self.n_stars)
        fractions = (growth / growth[:, -1:]).astype(np.float32)
        return PSFDraws(
            draws,
            self.norm_radius,
            *position,
            self.oversampling,
            modes,
            enclosed,
            origin,
            fractions,
        )

    @inference_context()
    def at(
        self,
        x: Any,
        y: Any,
        chip: Any = None,
        size: int | None = None,
        colour: Any = None,
    ) -> Any:
        """Draw the PSF at one or more positions in pixels.

        Parameters
        ----------
        x, y : float or array_like
            0-based position in the chip's array. Pixel centres are at whole numbers.
        chip : int or array_like, optional
            The CCDCHIP, which is needed only if the image has several.
        size : int, optional
            Side of the PSF in pixels, from 3 to 256. The default is the size of a star's cutout.
        colour : float or array_like, optional
            The colour of the source, in the same system as the colours listed in `stars`.

        Returns
        -------
        PSFDraws or list of PSFDraws
            A list if the positions are arrays. Each PSF is centred in its array, whatever the
            position's offset within its pixel.

        Raises
        ------
        InputError
            If the position is off the chip.

        Examples
        --------
        >>> field = pixelpsf.open_results("results").field()
        >>> field.at(60.2, 41.7, size=11).psf.shape
        (32, 43, 43)
        >>> len(field.at([20, 60, 100], [30, 30, 90]))
        3
        """
        return _for_each(self._at, size, x=x, y=y, chip=chip, colour=colour)

    def _at(self, x: Any, y: Any, chip: int | None, size: int | None, colour: Any) -> PSFDraws:
        x, y, reach = plain_coordinate("x", x), plain_coordinate("y", y), _DEFAULT_REACH
        position = self.place(x, y, chip)
        if (size := plain_number("size", size, units.pix)) is not None:
            require_range("size", size, *PSF_SIZES, whole=True)
            reach = (size * self.oversampling - 1) // 2
        raw = self._unnormalised(position, max(reach, _DEFAULT_REACH), plain_colour(colour))
        fluxes = self._enclosed_flux(raw.psf)
        draws = raw.psf / fluxes
        # To first order, normalising a draw removes from each mode the change of flux that it
        # causes.
        modes = raw.modes - self._enclosed_flux(raw.modes) * draws.mean(0)
        margin = draws.shape[-1] // 2 - reach
        crop = np.s_[:, margin : -margin or None, margin : -margin or None]
        modes = principal_modes(modes[crop]) / fluxes.mean()
        geometry, matrix = self.chips.get(position.chip), None
        if geometry and geometry.wcs:
            matrix = geometry.pixel_matrix(np.array([x]), np.array([y]))[0]
        psf = np.ascontiguousarray(draws[crop])
        return replace(raw, psf=psf, modes=modes, x=x, y=y, pixel_matrix=matrix)

    def at_sky(self, ra: Any, dec: Any, size: int | None = None, colour: Any = None) -> Any:
        """Draw the PSF at one or more positions on the sky.

        Parameters
        ----------
        ra, dec : float, array_like or Quantity
            ICRS, in degrees.
        size : int, optional
            Side of the PSF in pixels, from 3 to 256. The default is the size of a star's cutout.
        colour : float or array_like, optional
            The colour of the source, in the same system as the colours listed in `stars`.

        Returns
        -------
        PSFDraws or list of PSFDraws
            As from `at`, on whichever chip contains the position.

        Raises
        ------
        InputError
            If no chip contains the position, or the image has no WCS.
        """
        return _for_each(self._at_sky, size, ra=ra, dec=dec, colour=colour)

    def _at_sky(self, ra: Any, dec: Any, size: int | None, colour: Any) -> PSFDraws:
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
            The index of a draw. By default the mean of all draws is used.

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
        positions = [self.nearest_known(self.place(x, y, chip)) for x, y in nodes]
        if draw is None:
            psfs = self.means(positions)[:, 1:, 1:]
        else:
            psfs = np.array([self._unnormalised(at, _DEFAULT_REACH).psf[draw] for at in positions])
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
        """Convert a position in a chip's array to a position on the whole detector.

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
        """Find the nearest position that has a PSF. Only a mosaic can have gaps in coverage.

        Parameters
        ----------
        place : tuple
            The (chip, x, y) on the detector, as the method `place` returns it.

        Returns
        -------
        tuple
            The same position, or the nearest one that an exposure covers.
        """
        return place

    def _enclosed_flux(self, images: Array) -> Array:
        """Return the flux (n, 1, 1) of images within `norm_radius`."""
        flux = self.psf_grid.enclosed_flux(images, self.norm_radius)
        return flux.astype(images.dtype)[:, None, None]

    def _chip(self, chip: int | None) -> int:
        """Check a chip number. If it is None, return that of the image's only chip."""
        chip = plain_number("chip", chip)
        if chip is None and len(self.chips) <= 1:
            chip = next(iter(self.chips), self.default_chip)
        if chip is None or (self.chips and chip not in self.chips):
            raise InputError(f"chip must be one of {sorted(self.chips) or [1, 2]}, not {chip}")
        return chip


def measured_correction(field: Field, profiles: Table | None) -> WingCorrection | None:
    """Fit the wings of a field that has no correction yet to its image's bright stars, if any."""
    if profiles is None:
        return None
    places = []
    for chip, x, y in profiles["chip", "x", "y"]:
        xy = np.clip([x, y], 0, np.subtract(field.chips[chip].shape[::-1], 1))
        places.append(field.place(xy[0], xy[1], int(chip)))
    means = field.psf_grid.normalise(field.means(places), field.psf_grid.norm_radius)
    growths = [field._wings(mean, at.chip).growth() for mean, at in zip(means, places, strict=True)]
    return fit_correction(profiles, np.array(growths), field.psf_grid, bool(field.halos))


def _for_each(draw: Callable[..., PSFDraws], size: int | None, **arguments: Any) -> Any:
    """Call `draw` once if all arguments are scalars, or else once for each of their elements."""
    lists: dict[str, list[Any]] = {
        name: list(value)
        for name, value in arguments.items()
        if np.iterable(value) and not isinstance(value, str)
    }
    if not lists:
        return draw(size=size, **arguments)
    if len(set(map(len, lists.values()))) > 1:
        lengths = " and ".join(f"{name} has {len(value)}" for name, value in lists.items())
        raise InputError(f"the arrays must have the same number of elements, but {lengths}")
    rows = (dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True))
    return [draw(size=size, **arguments | row) for row in rows]
