"""The photometry of a run: each image's targets, and then the light curves over all images."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table, vstack
from scipy.spatial import KDTree

from pixelpsf.analysis.frame import FrameAnalysis
from pixelpsf.analysis.mosaic import AnalysedImage
from pixelpsf.analysis.options import means_all
from pixelpsf.analysis.pixels import open_photometer
from pixelpsf.analysis.series import RegistrationError, Series
from pixelpsf.analysis.tables import stack_images
from pixelpsf.errors import InputError, warn
from pixelpsf.images.dates import barycentric_dates
from pixelpsf.images.status import Status
from pixelpsf.images.tables.positions import PositionTable, as_positions
from pixelpsf.io.files import escape_for_header
from pixelpsf.photometry.photometer import Photometer
from pixelpsf.photometry.table import (
    WORKING_COLUMNS,
    add_relative_fluxes,
    calibrate,
    has_flux,
    target_table,
    unfitted,
    unmeasured,
)
from pixelpsf.photometry.tiles import NO_SOURCES
from pixelpsf.psf.grid import Array
from pixelpsf.psf.layout import Position
from pixelpsf.scene.candidates import coords_of
from pixelpsf.scene.canvas import separate_chips

# With `measure=all`, a source within this many pixels of one of the reference's is that source.
_SAME_SOURCE = 1.0
# Until the frames are combined, the rows of sources that the reference lacks start at this number.
_UNLINKED = 10**9


class Part(NamedTuple):
    """The measurements on one image, the BUNIT of their fluxes, and any residual images by chip."""

    table: Table
    unit: str
    residuals: dict[int, Array] | None = None


def as_targets(given: Any, name: str, prefer_sky: bool = False) -> PositionTable | None:
    """Convert the value of `measure` to a table of positions, or to None if it is "all"."""
    return None if means_all(given) else as_positions(given, name, prefer_sky)


class Measurer:
    """Measures a table of targets, or else all sources, one image at a time.

    Comparison stars that the user did not list have negative row numbers.
    """

    def __init__(self, positions: PositionTable | None, series: Series, forced: bool) -> None:
        self.positions, self.series, self.forced = positions, series, forced
        self._columns = {} if positions is None else positions.columns
        # The rows of one source have the same key: their shared name's first row, or their own.
        self._keys = np.arange(0 if positions is None else len(positions))
        if "name" in self._columns and "frame" in self._columns:
            names, first = self._columns["name"].tolist(), dict[object, int]()
            self._keys = np.array(
                [first.setdefault(name or row, row) for row, name in enumerate(names)]
            )
        self._marked = np.flatnonzero(self._columns.get("comparison", []))

    def measure(self, image: AnalysedImage, only_if_named: bool) -> Part:
        """Measure the targets on one image. Raise InputError if the image cannot be read."""
        rows, residuals = self._rows(image, only_if_named), None
        try:
            if self.positions is not None:
                table = self._measure_listed(image, only_if_named)
            elif only_if_named:
                table = unmeasured([], Status.OK)
            else:
                table, residuals = self._measure_all(image)
            table = vstack([table, unmeasured(np.setdiff1d(rows, table["row"]), Status.OFF_FRAME)])
        except RegistrationError as error:
            warn(f"{image.name} was not measured: {error}")
            table = unmeasured(rows, error.status)
            table["note"] = np.full(len(table), escape_for_header(str(error)))
        table["mjd"] = np.full(len(table), image.exposure.mjd or np.nan)
        band = next(filter(None, table["filter"]), escape_for_header(image.exposure.filter or ""))
        table["filter"] = np.full(len(table), band)
        return Part(table[np.argsort(table["row"])], image.exposure.unit, residuals)

    def unmeasured(self, image: AnalysedImage, only_if_named: bool) -> Part:
        """Make the rows for an image that could not be read."""
        rows = self._rows(image, only_if_named)
        return Part(unmeasured(rows, Status.NOT_MEASURED), image.exposure.unit)

    def _rows(self, image: AnalysedImage, only_if_named: bool) -> Array:
        if self.positions is None:
            return np.zeros(0, int)
        return np.flatnonzero(self.positions.rows_for(image.names, only_if_named))

    def measured_positions(self, table: Table) -> list[Position]:
        """List the positions of the user's targets that got a flux."""
        measured = table[(table["row"] >= 0) & has_flux(table) & (self.positions is not None)]
        return [Position(*row) for row in measured["chip", "x", "y"].as_array().tolist()]

    def _targets(self, image: AnalysedImage, only_if_named: bool) -> Table:
        """Locate the targets on an image. A series adds comparison stars if none are marked."""
        assert self.positions is not None
        found = self.series.locate(self.positions, image, only_if_named, register=True)
        rows = found["row"].value
        forced = self._columns["forced"][rows] if "forced" in self._columns else False
        targets = target_table(
            coords_of(found), row=rows, colour=found["colour"], forced=forced | self.forced
        )
        repeated = self.positions.on_every_frame | (np.bincount(self._keys)[self._keys] > 1)
        if self.series.includes(image) and repeated[rows].any() and not len(self._marked):
            assert isinstance(image, FrameAnalysis)
            with suppress(RegistrationError):
                targets = vstack([targets, self.series.comparison_stars(targets, image)])
        return targets

    def _measure_listed(self, image: AnalysedImage, only_if_named: bool) -> Table:
        targets = self._targets(image, only_if_named)
        inside = _on_chips(targets, image)
        outside = unfitted(targets[~inside], Status.OFF_FRAME)
        if not inside.any():
            return outside
        with self._photometer(image) as photometer:
            table = self._calibrated(photometer.measure(targets[inside]), photometer, image)
        listed = table[(table["row"] >= 0) & has_flux(table)]
        undetected = listed["held"].all() and not targets["forced"].any()
        if undetected and self._is_reference_for(image, listed["row"]):
            warn(
                f"no target is detected at its pixel position on {image.name}, the reference "
                "frame; if the positions are those of another frame, name it in reference="
            )
        return vstack([table, outside])

    def _is_reference_for(self, image: AnalysedImage, rows: Array) -> bool:
        """Return whether an image is the reference that some rows' pixel positions refer to."""
        assert self.positions is not None
        if not self.series.includes(image) or self.series.chosen or self.positions.on_sky:
            return False
        return image.name == self.series.name and bool(self.positions.on_every_frame[rows].any())

    def _measure_all(self, image: AnalysedImage) -> tuple[Table, dict[int, Array] | None]:
        """Measure all sources. In a series, each keeps the row that it has on the reference."""
        in_series = self.series.includes(image)
        if in_series and isinstance(image, FrameAnalysis) and image.dataset.starless:
            raise RegistrationError(Status.CLOUDED, "it shows no stars, as under cloud")
        with self._photometer(image) as photometer:
            table, residuals = photometer.measure_all()
            table["row"] = _UNLINKED + np.arange(len(table))
            if len(known := photometer.known) and len(table):
                coords, theirs = separate_chips(coords_of(table)), separate_chips(known[:, :3])
                gaps, nearest = KDTree(theirs).query(coords)
                mutual = KDTree(coords).query(theirs)[1][nearest] == np.arange(len(table))
                same = mutual & (gaps < _SAME_SOURCE)
                table["row"][same] = known[nearest[same], 4]
            return self._calibrated(table, photometer, image), residuals

    @contextmanager
    def _photometer(self, image: AnalysedImage) -> Iterator[Photometer]:
        with open_photometer(image, self.series.gain_of(image)) as photometer:
            notes = {point.note for point in photometer.image.zero_points.values()}
            for note in sorted({*notes, photometer.image.timing_note} - {""}):
                warn(f"{image.name}: {note}")
            if self.series.includes(image) and isinstance(image, FrameAnalysis):
                self.series.warn_of_wcs_offset(image)
                photometer.in_series = True
                band, sources = self._reference_sources
                if band == photometer.image.band:
                    with suppress(RegistrationError):
                        sources = self.series.transfer(sources, image)
                        photometer.known = np.column_stack(
                            [coords_of(sources), sources["flux"], sources["row"]]
                        )
            yield photometer

    @cached_property
    def _reference_sources(self) -> tuple[str | None, Table]:
        """The reference's filter, and the sources in the tiles that hold its targets and stars."""
        # Any fault of the reference is reported when the reference itself is measured.
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            reference = self.series.analysis[self.series.name or ""]
            wanted = None
            if self.positions is not None:
                stars = self.series.comparison_stars(target_table(NO_SOURCES), reference)
                wanted = coords_of(vstack([self._targets(reference, False), stars]))
            with open_photometer(reference, self.series.gain_of(reference)) as photometer:
                sources = photometer.detect(wanted)
                return photometer.image.band, target_table(sources, flux=sources[:, 3])
        return None, Table()

    def _calibrated(self, table: Table, photometer: Photometer, image: AnalysedImage) -> Table:
        """Add the columns that depend on the header: sky positions, magnitudes and times."""
        pixels, parts = photometer.image, [table[:0]]
        for chip in np.unique(table["chip"]).tolist():
            parts.append(part := table[table["chip"] == chip])
            nominal = self.series.nominal(part["chip", "x", "y"], image)
            calibrate(
                part, nominal, image.chips[chip], pixels.zero_points[chip], image.exposure.resampled
            )
        table = vstack(parts)
        table["norm_radius"] = np.where(has_flux(table), image.field.norm_radius, np.nan)
        table["filter"] = np.full(len(table), escape_for_header(pixels.band))
        ra, dec = (
            np.where(np.isnan(table[n]), p, table[n])
            for n, p in zip(("ra", "dec"), pixels.pointing, strict=True)
        )
        table["bjd_tdb"] = barycentric_dates(image.exposure.mjd, ra, dec)
        return table

    def combine(self, parts: dict[str, Part]) -> Table:
        """Compute the light curves, and stack the images' rows in the order of the user's table."""
        parts = {name: Part(part.table.copy(), part.unit) for name, part in parts.items()}
        tables = [part.table for part in parts.values()]
        if self.positions is None:
            _number_sources(tables)
        by_filter = defaultdict(list)
        for table in filter(len, tables):
            by_filter[table["filter"][0]].append(table)
        for alike in by_filter.values():
            steady = self._keys[self._marked] if len(self._marked) else None
            add_relative_fluxes(
                alike, [self._keys_of(table["row"].value) for table in alike], steady
            )
        lost = np.setdiff1d(np.arange(len(self._keys)), np.concatenate([t["row"] for t in tables]))
        if self.positions is not None and len(lost):
            warn(f"{self.positions.name}: {len(lost)} row(s) name no frame that was read")
            parts["none"] = Part(
                unmeasured(lost, Status.NOT_MEASURED), next(iter(parts.values())).unit
            )
        listed = {name: (t[t["row"] >= 0], unit) for name, (t, unit, _) in parts.items()}
        combined = stack_images(listed)
        combined.remove_columns(WORKING_COLUMNS)
        if len(self.series.names) > 1:
            combined.meta["reference"] = self.series.name
        if "name" in self._columns:
            combined["name"] = self._columns["name"][combined["row"]].astype(str)
        combined.sort("row", kind="stable")
        return combined

    def _keys_of(self, rows: Array) -> Array:
        return (
            rows if self.positions is None else np.where(rows < 0, rows, self._keys[rows.clip(0)])
        )


def _number_sources(tables: list[Table]) -> None:
    """Renumber the rows of `measure=all` from 0. Sources that the reference lacks come last."""
    for index, table in enumerate(tables):
        table["row"][table["row"] >= _UNLINKED] += index * _UNLINKED
    numbers = np.unique(np.concatenate([table["row"] for table in tables]))
    for table in tables:
        table["row"] = np.searchsorted(numbers, table["row"])


def _on_chips(targets: Table, image: AnalysedImage) -> Array:
    """Return which rows of `chip`, `x` and `y` lie on an image."""
    x, y = targets["x"], targets["y"]
    return np.any([(targets["chip"] == n) & c.contains(x, y) for n, c in image.chips.items()], 0)
