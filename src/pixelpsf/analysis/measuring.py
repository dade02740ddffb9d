"""Photometry of the targets of `measure=`, on each image's pixels as its run read them."""

import json
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table, vstack

from pixelpsf.analysis.frame import FrameAnalysis
from pixelpsf.analysis.mosaic import AnalysedImage, MosaicAnalysis, file_stamp
from pixelpsf.analysis.series import RegistrationError, Series
from pixelpsf.analysis.store import Pixels
from pixelpsf.analysis.tables import label_table
from pixelpsf.errors import InputError, warn
from pixelpsf.field.mosaic.checks import cut_stars, exposure_time_at
from pixelpsf.field.mosaic.image import open_mosaic
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.exposure import read_setup
from pixelpsf.images.options import Calibration
from pixelpsf.images.status import Status
from pixelpsf.images.tables.positions import PositionTable
from pixelpsf.images.zero_points import stores_rates, zero_points
from pixelpsf.io.files import escape_for_header
from pixelpsf.photometry.cutout_photometer import PhotometryImage
from pixelpsf.photometry.scene_fit import NO_SOURCES, fit_scene_around, scene_psf
from pixelpsf.photometry.table import (
    LIGHT_CURVE_INPUTS,
    Row,
    add_relative_fluxes,
    measure_rows,
    measurement_table,
)
from pixelpsf.psf.grid import Array, PSFGrid
from pixelpsf.psf.layout import Position
from pixelpsf.scene.candidates import coords_of


class Part(NamedTuple):
    """The measurements on one image, and the BUNIT of their fluxes."""

    table: Table
    unit: str


class Measurer:
    """Measures a table of targets one image at a time, and then combines the images' rows.

    Comparison stars that the user did not list have negative row numbers.
    """

    def __init__(self, positions: PositionTable, series: Series, forced: bool) -> None:
        self.positions, self.series, self.forced = positions, series, forced
        marked = positions.columns.get("comparison", np.zeros(0))
        self._is_comparison = marked if marked.any() else None

    def measure(self, image: AnalysedImage, only_if_named: bool) -> Table:
        """Measure the targets on one image. Raise InputError if the image cannot be read."""
        rows = np.flatnonzero(self.positions.rows_for(image.names, only_if_named)).tolist()
        found: dict[Any, Row] = {row: {"row": row, "status": Status.OFF_FRAME} for row in rows}
        try:
            found |= {row["row"]: row for row in self._fit_targets(image, only_if_named)}
        except RegistrationError as error:
            warn(f"{image.name} was not measured: {error}")
            note = escape_for_header(str(error))
            found = {row: {"row": row, "status": error.status, "note": note} for row in rows}
        table = measurement_table(list(found.values()))
        table["mjd"] = image.exposure.mjd or np.nan
        table["filter"] = np.full(len(table), ascii(image.exposure.filter))
        return table

    def unmeasured(self, image: AnalysedImage, only_if_named: bool) -> Table:
        """Make the rows for an image that could not be read."""
        return _unmeasured(np.flatnonzero(self.positions.rows_for(image.names, only_if_named)))

    @staticmethod
    def measured_positions(table: Table) -> list[Position]:
        """List the positions of the user's targets that got a flux."""
        measured = table[(table["row"] >= 0) & (table["status"] == Status.OK)]
        return [Position(*row) for row in measured["chip", "x", "y"].as_array().tolist()]

    def _targets(self, image: AnalysedImage, only_if_named: bool) -> tuple[Table, int]:
        """Place the targets on an image, and count the frames on which they are measured.

        In a series, comparison stars are added unless the user's table marks its own.
        """
        targets = self.series.locate(self.positions, image, only_if_named, auto_register=True)
        repeated = self.positions.on_every_frame[targets["row"]].any()
        n_frames = len(self.series.names) if repeated else 1
        if n_frames > 1 and isinstance(image, FrameAnalysis) and self._is_comparison is None:
            with suppress(RegistrationError):
                stars = self.series.comparison_stars(targets, image)
                targets = vstack([targets, stars], metadata_conflicts="silent")
        return targets, n_frames

    def _fit_targets(self, image: AnalysedImage, only_if_named: bool) -> list[Row]:
        targets, n_frames = self._targets(image, only_if_named)
        inside = _on_chips(targets, image)
        rows: list[Row] = [
            {"row": row, "status": Status.OFF_FRAME, "chip": chip, "x": x, "y": y}
            for row, chip, x, y in targets[~inside].iterrows("row", "chip", "x", "y")
        ]
        if not inside.any():
            return rows
        with self._open_pixels(image) as pixels:
            for note in {point.note for point in pixels.zero_points.values()} - {""}:
                warn(f"{image.name}: {note}")
            field, resampled = image.field, image.exposure.resampled
            known = self._known_sources(image) if n_frames > 1 else NO_SOURCES
            return rows + measure_rows(field, pixels, targets[inside], resampled, n_frames, known)

    def _open_pixels(self, image: AnalysedImage) -> AbstractContextManager[PhotometryImage]:
        if isinstance(image, MosaicAnalysis):
            return _open_mosaic_pixels(image)
        return nullcontext(PhotometryImage.from_frame(*_reread_frame(image)))

    @cached_property
    def _reference_sources(self) -> Table | None:
        """The `chip`, `x`, `y` and `flux` of all sources near the targets on the reference."""
        # What is wrong with the reference is told when it is measured itself.
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            reference = self.series.analysis[self.series.name or ""]
            targets, _ = self._targets(reference, only_if_named=False)
            if len(places := coords_of(targets[_on_chips(targets, reference)])):
                frame, _ = _reread_frame(reference)
                psf = scene_psf(reference.core_field("joint"), places)
                scene, _ = fit_scene_around(frame, psf, places)
                chip, x, y = scene.coords.T
                return Table({"chip": chip.astype(int), "x": x, "y": y, "flux": scene.flux})
        return None

    def _known_sources(self, image: AnalysedImage) -> Array:
        """Place the reference's sources on a frame in its filter, as rows of (chip, x, y, flux)."""
        with suppress(RegistrationError):
            alike = image.exposure.filter == self.series.reference.exposure.filter
            if isinstance(image, FrameAnalysis) and alike and self._reference_sources is not None:
                sources = self.series.transfer(self._reference_sources, image)
                return np.column_stack([coords_of(sources), sources["flux"]])
        return NO_SOURCES

    def combine(self, parts: dict[str, Part]) -> Table:
        """Compute the light curves, and stack the images' rows in the order of the user's table."""
        by_filter = defaultdict(list)
        for table in (table for table, _ in parts.values() if len(table)):
            by_filter[table["filter"][0]].append(table)
        for tables in by_filter.values():
            add_relative_fluxes(tables, self._is_comparison)
        matched = np.concatenate([table["row"] for table, _ in parts.values()])
        if len(lost := np.setdiff1d(np.arange(len(self.positions)), matched)):
            warn(f"{self.positions.name}: {len(lost)} row(s) name no frame that was read")
            parts = parts | {"none": Part(_unmeasured(lost), next(iter(parts.values())).unit)}
        listed = {
            name: Part(table[table["row"] >= 0], unit) for name, (table, unit) in parts.items()
        }
        listed = {name: part for name, part in listed.items() if len(part.table)}
        mixed, tables = len({unit for _, unit in listed.values()}) > 1, []
        for name, (table, unit) in listed.items():
            tables.append(label_table(table, name, unit, mixed))
            tables[-1].add_column(table["row"], 0)
        combined = vstack(tables)
        combined.remove_columns(["id", *LIGHT_CURVE_INPUTS])
        combined.sort("row", kind="stable")
        return combined


def _on_chips(targets: Table, image: AnalysedImage) -> Array:
    """Tell which rows of `chip`, `x` and `y` lie on an image."""
    x, y = targets["x"], targets["y"]
    return np.any([(targets["chip"] == n) & c.contains(x, y) for n, c in image.chips.items()], 0)


def _unmeasured(rows: Iterable[int]) -> Table:
    return measurement_table([{"row": row, "status": Status.NOT_MEASURED} for row in rows])


def _reread_frame(analysed: FrameAnalysis) -> Pixels:
    """Read a frame's pixels, with the noise model that was calibrated on its stars."""
    frame, points = analysed.store.pixels(analysed.name, analysed.dataset)
    if (noise := analysed.dataset.noise) is not None:
        factor = frame.typical_chip.noise.gain / noise.gain
        frame = frame.with_star_noise(factor, noise.floor, noise.jitter)
    return frame, points


@contextmanager
def _open_mosaic_pixels(stored: MosaicAnalysis) -> Iterator[PhotometryImage]:
    """Open a mosaic, of which only the cutouts around the targets are read."""
    mosaic, given = stored.mosaic, stored.options.calibration
    path = Path(mosaic.file)
    if not path.is_file() or file_stamp(path) != json.loads(mosaic.key)[:2]:
        raise InputError(
            f"measure= needs the mosaic itself, and {path} is gone or changed; give it as mosaic="
        )
    options = Calibration(camera=given.camera, filter=given.filter)
    with open_mosaic(path, options) as image:
        setup = read_setup(image.image, image.cards, options)
        in_counts = mosaic.exposure.unit == "ELECTRONS/S" and not stores_rates(image.cards, setup)

        def cut(_: int, x: float, y: float, psf_grid: PSFGrid) -> Cutout | None:
            for cutout, _place in cut_stars(mosaic, image, np.array([[x, y]]), psf_grid):
                time = exposure_time_at(mosaic, x, y)
                # Counts are for the header's time, and were divided by the time at this place.
                scale = time / setup.time if in_counts and time and setup.time else 1
                data, variance = scale * cutout.data, scale**2 * cutout.variance
                floor = scale**2 * cutout.floor_variance
                return replace(cutout, data=data, variance=variance, floor_variance=floor)
            return None

        science = replace(image.image, planes=[image.science])
        (point,) = zero_points(science, {1: mosaic.geometry}, options).values()
        yield PhotometryImage(cut, {1: point}, follows_phase=True)
