"""Tables of source positions, and their conversion to pixel coordinates on a frame's chips."""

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

# Maximum distance in pixels between a row's (x, y) and its RA and Dec before a warning is issued.
# It equals the distance within which a listed star is still found.
_MAX_DISAGREEMENT = 2.0

_Chips = dict[int, Geometry]


@dataclass(frozen=True, eq=False)
class PositionTable:
    """A user's table of positions, validated and converted to standard units.

    `columns` may contain 0-based `x` and `y`; `chip`; `ra` and `dec` in degrees; `pmra` and `pmdec`
    in mas per year; `epoch`, the Julian year of `ra` and `dec`; `frame`; `colour`; `comparison`.
    """

    columns: dict[str, Array]
    name: str  # The table's name in messages.
    on_sky: bool  # Whether RA and Dec give the positions. If not, they only cross-check x and y.
    stacked: bool  # Whether x and y span the whole detector, as in hst1pass lists.

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def on_every_frame(self) -> Array:
        """A boolean mask of the rows that name no frame, and therefore apply to every frame."""
        return self.rows_for(set())

    def rows_for(self, frame_names: set[str], only_if_named: bool = False) -> Array:
        """Return a boolean mask of the rows that apply to one frame.

        `frame_names` holds the frame's file name and rootname; case, folders and FITS suffixes are
        ignored. Rows that name no frame are included unless `only_if_named` is true.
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
        """Return the pixel positions of the table's rows that apply to one frame (see `rows_for`).

        The result has the columns `row` (0-based index in this table), `chip`, 0-based `x` and `y`,
        and `colour` (NaN if unknown). Sky positions are corrected for proper motion to the date of
        the exposure, and omitted if they fall on no chip. `default_chip` is the chip of pixel
        positions when the table has no chip column.
        """
        rows = np.flatnonzero(self.rows_for(frame_names, only_if_named))
        located = self._locate(rows, chips, exposure, default_chip)
        located["colour"] = self.columns.get("colour", np.full(len(self), np.nan))[located["row"]]
        return located

    def _locate(
        self, rows: Array, chips: _Chips, exposure: Exposure, default_chip: int | None
    ) -> Table:
        """Return each row's chip, x and y, from either its sky or its pixel coordinates."""
        # For an in-memory array or an older cutout dataset, only the WCS may record the date.
        dates = [julian_year(chip.wcs.wcs.mjdobs) for chip in chips.values() if chip.wcs]
        epoch = exposure.epoch or next(filter(None, dates), None)
        if not len(rows):
            return Table(names=("row", "chip", "x", "y"), dtype=(int, int, float, float))
        if self.on_sky:
            return self._locate_by_sky(rows, chips, epoch)
        if not self.stacked:
            located = self._locate_by_pixels(rows, chips, default_chip)
        elif not exposure.resampled and "WFPC2" not in (exposure.detector or ""):
            located = self._locate_by_detector_pixels(rows, chips, exposure)
        elif "ra" in self.columns:
            return self._locate_by_sky(rows, chips, epoch)
        else:
            raise InputError(
                f"{self.name}: hst1pass x and y do not apply to a resampled or WFPC2 image; "
                "use a list that has the sky columns r and d"
            )
        if "ra" in self.columns:
            self._check_against_sky(located, chips, epoch)
        return located

    def _locate_by_pixels(self, rows: Array, chips: _Chips, default_chip: int | None) -> Table:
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

    def _locate_by_detector_pixels(self, rows: Array, chips: _Chips, exposure: Exposure) -> Table:
        """Convert hst1pass's whole-detector coordinates to pixels in each chip's array."""
        located = self._locate_by_pixels(rows, chips, min(chips))
        camera = instrument_named(exposure.detector)
        if camera and camera.chips == 2:  # hst1pass puts chip 1 above chip 2, as STDPSF grids do.
            upper = located["y"] >= UPPER_CHIP_ROW - 0.5
            located["y"][upper] -= UPPER_CHIP_ROW
            # A single-chip file without a chip number is labelled chip 1 even if it holds chip 2,
            # so keep that label if all positions are on the lower chip.
            if set(chips) != {1} or upper.any():
                located["chip"] = np.where(upper, 1, 2)
        for number, geometry in chips.items():
            for axis, start in zip("xy", geometry.origin, strict=True):
                located[axis][located["chip"] == number] -= start
        return located

    def _locate_by_sky(self, rows: Array, chips: _Chips, epoch: float | None) -> Table:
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
                else "the table gives no epoch; add a ref_epoch column, in years"
            )
            warn(f"{self.name}: proper motions were not applied, as {cause}")
        return Table({"row": rows, "chip": chip, "x": x, "y": y})[chip >= 0]

    def _sky_at(self, rows: Array, epoch: float | None) -> tuple[Array, Array, Array]:
        """Return RA and Dec (degrees) at the Julian year `epoch`, corrected for proper motion.

        The third array marks the moving stars that were not corrected because an epoch is unknown.
        """
        ra, dec = self.columns["ra"][rows], self.columns["dec"][rows]
        if "pmra" not in self.columns:
            return ra, dec, np.zeros(len(rows), bool)
        east, north = (np.nan_to_num(self.columns[name][rows]) for name in ("pmra", "pmdec"))
        years, speed = (epoch or np.nan) - self.columns["epoch"][rows], np.hypot(east, north)
        start = ra * units.deg, dec * units.deg
        path = np.arctan2(east, north) * units.rad, np.nan_to_num(speed * years) * units.mas
        ra, dec = (angle.to_value(units.deg) for angle in offset_by(*start, *path))
        return ra, dec, np.isnan(years) & (speed > 0)

    def _check_against_sky(self, located: Table, chips: _Chips, epoch: float | None) -> None:
        """Warn if the rows' x and y disagree with their RA and Dec under the frame's WCS."""
        listed = np.radians(self._sky_at(located["row"].value, epoch)[:2])
        pixels = np.full(len(located), np.nan)
        for number, geometry in chips.items():
            if scale := geometry.pixel_scale:
                on = located["chip"].value == number
                sky = np.radians(geometry.to_sky(located["x"].value[on], located["y"].value[on]))
                pixels[on] = np.degrees(angular_separation(*sky, *listed[:, on])) * 3600 / scale
        discrepant, compared = pixels > _MAX_DISAGREEMENT, np.isfinite(pixels).sum()
        # This is only a warning, because the frame's WCS may be wrong rather than the table.
        if discrepant.any():
            warn(
                f"{self.name}: x and y disagree with RA and Dec in {discrepant.sum()} of "
                f"{compared} rows, by about {np.median(pixels[discrepant]):.1f} pixels; x and y "
                "were used, so remove those columns if they belong to another image"
            )


def _frame_key(name: str) -> str:
    """Return a frame's file name in lower case, without folders or FITS suffix, for comparison."""
    return fits_stem(PureWindowsPath(normalise_cell(name)).name).casefold()


def as_positions(stars: Any, name: str = "stars", prefer_sky: bool = False) -> PositionTable:
    """Convert an argument of the Python API, which messages call `name`, to a PositionTable.

    `stars` is a path, a Table, DataFrame or dict with named columns, a SkyCoord, or an array of
    0-based (x, y) rows. `prefer_sky` prefers RA and Dec to x and y; see `read_positions`.
    """
    if isinstance(stars, str | os.PathLike):
        return read_positions(stars, prefer_sky)
    try:
        if isinstance(stars, SkyCoord):
            stars = _skycoord_columns(stars.reshape(-1))
        if isinstance(stars, Table | Mapping) or hasattr(stars, "columns"):
            table = Table({str(key): stars[key] for key in stars.keys()})  # noqa: SIM118
        else:
            table = Table(np.array(stars, float, ndmin=2), names=("x", "y"))
    except (ValueError, TypeError):
        raise InputError(f"{name} must be a file, a table, a SkyCoord, or rows of (x, y)") from None
    if not len(table):
        raise InputError(f"{name} has no rows")
    return _to_positions(from_astropy(table), name, prefer_sky)


def position_from_options(coordinates: Mapping[str, object]) -> PositionTable:
    """Build a one-row table from a position given on the command line, as numbers or text.

    `coordinates` has either 0-based `x` and `y`, or `ra` and `dec` in degrees or sexagesimal.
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
    """Read a table of positions in any format listed in docs/tables.md.

    If the table has both pixel and sky coordinates, the pixel coordinates are used, unless
    `prefer_sky` is true and the table has no `frame` column.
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
