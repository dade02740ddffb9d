"""A table of positions, and its rows' places on a frame."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PureWindowsPath
from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord, angular_separation, offset_by
from astropy.table import Table

from pixelpsf.errors import InputError, warn
from pixelpsf.images.dates import julian_year
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.instruments import instrument_named
from pixelpsf.images.tables.columns import RawTable, from_astropy
from pixelpsf.images.tables.delimited import normalise_cell
from pixelpsf.images.tables.formats import parse_table
from pixelpsf.images.tables.limits import read_bytes
from pixelpsf.images.tables.values import read_values
from pixelpsf.io.files import PathLike, fits_stem, require_file
from pixelpsf.psf.grid import Array
from pixelpsf.psf.layout import UPPER_CHIP_ROW

# Pixels by which a row's two positions may differ: a listed star is found from that far away.
_MAX_DISAGREEMENT = 2.0

_Chips = dict[int, Geometry]


@dataclass(frozen=True, eq=False)
class PositionTable:
    """A user's table of positions, checked and in our units.

    Attributes
    ----------
    columns : dict[str, ndarray]
        Those that it has of: 0-based `x` and `y`, and `chip`; `ra` and `dec` in degrees; `pmra`
        and `pmdec` in mas per year, from the Julian year `epoch`; `frame`; `colour`; `comparison`.
    name : str
        What messages call the table.
    on_sky : bool
        Whether RA and Dec place the rows. Otherwise they only check the pixels.
    stacked : bool
        Whether the pixels are hst1pass's, of the whole detector.
    """

    columns: dict[str, Array]
    name: str
    on_sky: bool
    stacked: bool

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def on_every_frame(self) -> Array:
        """True at the rows that name no frame, and so apply to all."""
        return self.rows_for(set())

    def rows_for(self, frame_names: set[str], only_if_named: bool = False) -> Array:
        """Tell which rows apply to a frame.

        Parameters
        ----------
        frame_names : set[str]
            Its file name and rootname. Case, folders and FITS endings do not matter.
        only_if_named : bool
            Whether to leave out the rows that name no frame.

        Returns
        -------
        ndarray
            A boolean for each row.
        """
        if "frame" not in self.columns:
            return np.full(len(self), not only_if_named)
        wanted = {_frame_key(name) for name in frame_names if name}
        if not only_if_named:
            wanted.add("")
        return np.array([_frame_key(name) in wanted for name in self.columns["frame"]], bool)

    def on_frame(
        self,
        frame_names: set[str],
        chips: _Chips,
        exposure: Exposure,
        default_chip: int | None = None,
        only_if_named: bool = False,
    ) -> Table:
        """Place the rows that apply to a frame on its chips, moving stars to its epoch.

        Parameters
        ----------
        frame_names : set[str]
            Its file name and rootname.
        chips : dict[int, Geometry]
            By chip number.
        exposure : Exposure
            Gives the date and the camera.
        default_chip : int, optional
            That of pixel positions, if the table has no chip column.
        only_if_named : bool
            Whether to leave out the rows that name no frame.

        Returns
        -------
        Table
            The 0-based `row` in this table, `chip`, 0-based `x` and `y`, and `colour` or NaN. Sky
            positions that fall on no chip are left out.
        """
        rows = np.flatnonzero(self.rows_for(frame_names, only_if_named))
        placed = self._place(rows, chips, exposure, default_chip)
        placed["colour"] = self.columns.get("colour", np.full(len(self), np.nan))[placed["row"]]
        return placed

    def _place(
        self, rows: Array, chips: _Chips, exposure: Exposure, default_chip: int | None
    ) -> Table:
        """Place rows by the sky or by pixels, whichever the table and the frame allow."""
        # An array's WCS, or an older cutout dataset's, may be all that has a date.
        dates = [julian_year(chip.wcs.wcs.mjdobs) for chip in chips.values() if chip.wcs]
        epoch = exposure.epoch or next(filter(None, dates), None)
        if not len(rows):
            return Table(names=("row", "chip", "x", "y"), dtype=(int, int, float, float))
        if self.on_sky:
            return self._by_sky(rows, chips, epoch)
        if not self.stacked:
            placed = self._by_pixels(rows, chips, default_chip)
        elif not exposure.resampled and "WFPC2" not in (exposure.detector or ""):
            placed = self._by_detector_pixels(rows, chips, exposure)
        elif "ra" in self.columns:
            return self._by_sky(rows, chips, epoch)
        else:
            raise InputError(
                f"{self.name}: hst1pass's pixels are not those of a resampled or WFPC2 image; "
                "give a list with its columns r and d"
            )
        if "ra" in self.columns:
            self._check_against_sky(placed, chips, epoch)
        return placed

    def _by_pixels(self, rows: Array, chips: _Chips, default_chip: int | None) -> Table:
        if "chip" in self.columns:
            chip = self.columns["chip"][rows].astype(int)
        elif default_chip is None and len(chips) > 1:
            raise InputError(
                f"{self.name} does not say which of the frame's chips it means; "
                "add a chip column (CCDCHIP), or give chip="
            )
        else:
            chip = np.full(len(rows), min(chips) if default_chip is None else default_chip)
        x, y = self.columns["x"][rows], self.columns["y"][rows]
        return Table({"row": rows, "chip": chip, "x": x, "y": y})

    def _by_detector_pixels(self, rows: Array, chips: _Chips, exposure: Exposure) -> Table:
        """Convert hst1pass's pixels of the whole detector to those of each chip's array."""
        placed = self._by_pixels(rows, chips, min(chips))
        camera = instrument_named(exposure.detector)
        if camera and camera.chips == 2:  # hst1pass stacks them as its PSF grids do.
            upper = placed["y"] >= UPPER_CHIP_ROW - 0.5
            placed["y"][upper] -= UPPER_CHIP_ROW
            # A lone chip need not say which it is, and then it is numbered 1.
            if set(chips) != {1} or upper.any():
                placed["chip"] = np.where(upper, 1, 2)
        for number, geometry in chips.items():
            for axis, start in zip("xy", geometry.origin, strict=True):
                placed[axis][placed["chip"] == number] -= start
        return placed

    def _by_sky(self, rows: Array, chips: _Chips, epoch: float | None) -> Table:
        if all(geometry.wcs is None for geometry in chips.values()):
            raise InputError(f"{self.name} gives RA and Dec, but the frame has no WCS")
        ra, dec, undated = self._sky_at(rows, epoch)
        x, y, chip = np.zeros(len(rows)), np.zeros(len(rows)), np.full(len(rows), -1)
        for number, geometry in chips.items():
            pixels = geometry.to_pixels(ra, dec)
            inside = geometry.contains(*pixels)
            x[inside], y[inside], chip[inside] = pixels[0][inside], pixels[1][inside], number
        if undated[chip >= 0].any():
            cause = (
                "the frame has no date (MJD-OBS or DATE-OBS; older cutout datasets kept none)"
                if epoch is None
                else "it gives no epoch; add a ref_epoch column, in years"
            )
            warn(f"{self.name}: proper motions were not applied, as {cause}")
        return Table({"row": rows, "chip": chip, "x": x, "y": y})[chip >= 0]

    def _sky_at(self, rows: Array, epoch: float | None) -> tuple[Array, Array, Array]:
        """Move RA and Dec to an epoch, and tell which rows have a motion but lack a date."""
        ra, dec = self.columns["ra"][rows], self.columns["dec"][rows]
        if "pmra" not in self.columns:
            return ra, dec, np.zeros(len(rows), bool)
        east, north = (np.nan_to_num(self.columns[name][rows]) for name in ("pmra", "pmdec"))
        years, speed = (epoch or np.nan) - self.columns["epoch"][rows], np.hypot(east, north)
        start = ra * units.deg, dec * units.deg
        path = np.arctan2(east, north) * units.rad, np.nan_to_num(speed * years) * units.mas
        ra, dec = (angle.to_value(units.deg) for angle in offset_by(*start, *path))
        return ra, dec, np.isnan(years) & (speed > 0)

    def _check_against_sky(self, placed: Table, chips: _Chips, epoch: float | None) -> None:
        """Warn if rows that were placed by pixels are not where their RA and Dec fall."""
        listed = np.radians(self._sky_at(placed["row"].value, epoch)[:2])
        pixels = np.full(len(placed), np.nan)
        for number, geometry in chips.items():
            if scale := geometry.pixel_scale:
                on = placed["chip"].value == number
                sky = np.radians(geometry.to_sky(placed["x"].value[on], placed["y"].value[on]))
                pixels[on] = np.degrees(angular_separation(*sky, *listed[:, on])) * 3600 / scale
        apart, compared = pixels > _MAX_DISAGREEMENT, np.isfinite(pixels).sum()
        # No error: it may be the frame's WCS that is wrong.
        if apart.any():
            warn(
                f"{self.name}: x and y disagree with RA and Dec in {apart.sum()} of {compared} "
                f"rows, by about {np.median(pixels[apart]):.1f} pixels; x and y were used, so "
                "remove them if they are another image's"
            )


def _frame_key(name: str) -> str:
    """Reduce a frame's name to its stem in lower case, for comparison."""
    return fits_stem(PureWindowsPath(normalise_cell(name)).name).casefold()


def as_positions(stars: Any) -> PositionTable:
    """Convert whatever a Python caller gave as `stars`.

    Parameters
    ----------
    stars : str, Path, Table, DataFrame, dict, SkyCoord or array_like
        A file, a table with named columns, places on the sky, or rows of 0-based (x, y).

    Returns
    -------
    PositionTable
        Placed by pixels, if it has them.
    """
    if isinstance(stars, str | os.PathLike):
        return read_positions(stars)
    try:
        if isinstance(stars, SkyCoord):
            stars = _skycoord_columns(stars.reshape(-1))
        if isinstance(stars, Table | Mapping) or hasattr(stars, "columns"):
            table = Table({str(name): stars[name] for name in stars.keys()})  # noqa: SIM118
        else:
            table = Table(np.array(stars, float, ndmin=2), names=("x", "y"))
    except (ValueError, TypeError):
        raise InputError("stars must be a file, a table, a SkyCoord, or rows of (x, y)") from None
    if not len(table):
        raise InputError("stars has no rows")
    return _to_positions(from_astropy(table), "stars", prefer_sky=False)


def typed_position(coordinates: Mapping[str, object]) -> PositionTable:
    """Make a table of one row from a position on the command line.

    Parameters
    ----------
    coordinates : mapping
        0-based `x` and `y`, or `ra` and `dec` in degrees or sexagesimal; as numbers or as text.

    Returns
    -------
    PositionTable
        Named as it was typed.
    """
    name = " ".join(f"{axis}={value}" for axis, value in coordinates.items())
    table = Table({axis: [str(value)] for axis, value in coordinates.items()})
    try:
        return _to_positions(from_astropy(table), name, prefer_sky=False)
    except InputError as error:
        raise InputError(f"{name}: {str(error).removeprefix('row 1: ')}") from None


def _skycoord_columns(stars: SkyCoord) -> dict[str, Any]:
    sky = stars.icrs
    columns = {"ra": sky.ra.deg, "dec": sky.dec.deg}
    if "s" in sky.data.differentials:
        columns |= {"pmra": sky.pm_ra_cosdec, "pmdec": sky.pm_dec}
        if stars.obstime is not None:
            columns["epoch"] = np.broadcast_to(stars.obstime.jyear, sky.shape)
    return columns


def read_positions(path: PathLike, prefer_sky: bool = False) -> PositionTable:
    """Read a table of positions in any format of docs/tables.md, known by its content.

    Parameters
    ----------
    path : str or Path
        The file.
    prefer_sky : bool
        Of a table with both kinds of position, pixels are used, unless this is set and no column
        names the frame.

    Returns
    -------
    PositionTable
        In 0-based pixels or in degrees.
    """
    path = require_file(path)
    try:
        return _to_positions(parse_table(read_bytes(path)), str(path), prefer_sky)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _to_positions(raw: RawTable, name: str, prefer_sky: bool) -> PositionTable:
    if not raw.row_numbers:
        raise InputError("the table has no rows")
    columns, on_sky = read_values(raw, prefer_sky)
    return PositionTable(columns, name, on_sky, raw.stacked)
