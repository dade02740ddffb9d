"""Photometry of the targets of `measure=`, on each image's pixels as its run read them."""

import json
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from pixelpsf.analysis.folder import lock, stored_calibration
from pixelpsf.analysis.job import Job, json_hash
from pixelpsf.analysis.mosaic import StoredImage, StoredMosaic
from pixelpsf.analysis.series import RegistrationError, Series
from pixelpsf.analysis.stored import StoredFrame
from pixelpsf.errors import InputError, warn
from pixelpsf.field.mosaic.checks import cut_stars, exposure_time_at
from pixelpsf.field.mosaic.image import open_mosaic
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.dataset import is_dataset
from pixelpsf.images.exposure import read_setup
from pixelpsf.images.extensions import PixelLimit
from pixelpsf.images.frame import Frame
from pixelpsf.images.image_file import open_image
from pixelpsf.images.options import Calibration
from pixelpsf.images.status import Status
from pixelpsf.images.tables.positions import PositionTable
from pixelpsf.images.zero_points import ZeroPoint, stores_rates, zero_points
from pixelpsf.io.files import escape_for_header, sha256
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
from pixelpsf.results.tables import read_part, reserve_parts, write_measurements, write_part
from pixelpsf.scene.candidates import places_of


class Measurer:
    """Measures the targets an image at a time, and then writes `measurements.ecsv`.

    Each image's rows go to a file of their own, its part, so that shards can share the work.
    Comparison stars that the user did not list have negative row numbers.

    Parameters
    ----------
    job : Job
        The options.
    positions : PositionTable
        The table of `measure=`.
    series : Series
        The run's frames.
    settings : dict
        All else that the fluxes depend on. An earlier table with other settings is moved aside.
    """

    def __init__(
        self, job: Job, positions: PositionTable, series: Series, settings: dict[str, object]
    ) -> None:
        assert job.measure is not None
        self.job, self.positions, self.series = job, positions, series
        marked = positions.columns.get("comparison", np.zeros(0))
        self._is_comparison = marked if marked.any() else None
        self._key = json_hash([settings, sha256(job.measure), job.chip, series.chosen])[:32]
        with lock(job.output):
            self._parts = reserve_parts(job.output, self._key)

    def measure(self, image: StoredImage, only_if_named: bool) -> list[Position]:
        """Write an image's part, and return the (chip, x, y) of the targets that got a flux.

        If the image cannot be read, an earlier part with the same settings is kept.
        """
        rows = np.flatnonzero(self.positions.rows_for(image.names, only_if_named)).tolist()
        found: dict[Any, Row] = {row: {"row": row, "status": Status.OFF_FRAME} for row in rows}
        try:
            found |= {row["row"]: row for row in self._fit_targets(image, only_if_named)}
        except RegistrationError as error:
            warn(f"{image.name} was not measured: {error}")
            note = escape_for_header(str(error))
            found = {row: {"row": row, "status": error.status, "note": note} for row in rows}
        except InputError:
            if not self._part(image.name).exists():
                write_part(_unmeasured(rows), image.exposure.unit, self._part(image.name))
            raise
        table = measurement_table(list(found.values()))
        table["mjd"] = image.exposure.mjd or np.nan
        table["filter"] = np.full(len(table), ascii(image.exposure.filter))
        write_part(table, image.exposure.unit, self._part(image.name))
        measured = table[(table["row"] >= 0) & (table["status"] == Status.OK)]
        return measured["chip", "x", "y"].as_array().tolist()

    def _part(self, name: str) -> Path:
        return self._parts / f"{name}.fits"

    def _targets(self, image: StoredImage, only_if_named: bool) -> tuple[Table, int]:
        """Place the targets on an image, and count the frames on which they are measured.

        In a series, comparison stars are added unless the user's table marks its own.
        """
        targets = self.series.locate(self.positions, image, only_if_named, auto_register=True)
        repeated = self.positions.on_every_frame[targets["row"]].any()
        n_frames = len(self.series.names) if repeated else 1
        if n_frames > 1 and isinstance(image, StoredFrame) and self._is_comparison is None:
            with suppress(RegistrationError):
                stars = self.series.comparison_stars(targets, image)
                targets = vstack([targets, stars], metadata_conflicts="silent")
        return targets, n_frames

    def _fit_targets(self, image: StoredImage, only_if_named: bool) -> list[Row]:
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

    def _open_pixels(self, image: StoredImage) -> AbstractContextManager[PhotometryImage]:
        if isinstance(image, StoredMosaic):
            return _open_mosaic_pixels(image)
        return nullcontext(PhotometryImage.from_frame(*_reread_frame(image, self.job)))

    @cached_property
    def _reference_sources(self) -> Table | None:
        """The `chip`, `x`, `y` and `flux` of all sources near the targets on the reference."""
        # What is wrong with the reference is told when it is measured itself.
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            reference = self.series.frames[self.series.name or ""]
            targets, _ = self._targets(reference, only_if_named=False)
            if len(places := places_of(targets[_on_chips(targets, reference)])):
                frame, _ = _reread_frame(reference, self.job)
                psf = scene_psf(reference.core_field("joint"), places)
                scene, _ = fit_scene_around(frame, psf, places)
                chip, x, y = scene.places.T
                return Table({"chip": chip.astype(int), "x": x, "y": y, "flux": scene.flux})
        return None

    def _known_sources(self, image: StoredImage) -> Array:
        """Place the reference's sources on a frame in its filter, as rows of (chip, x, y, flux)."""
        with suppress(RegistrationError):
            alike = image.exposure.filter == self.series.reference.exposure.filter
            if isinstance(image, StoredFrame) and alike and self._reference_sources is not None:
                sources = self.series.transfer(self._reference_sources, image)
                return np.column_stack([places_of(sources), sources["flux"]])
        return NO_SOURCES

    def merge(self, mosaics: list[str], shard: list[str]) -> list[str]:
        """Write the table and the light curves, unless a frame outside this `shard` is awaited.

        Returns the status of each row that was written.
        """
        frames, paths = self.series.names, self.series.frames.results.paths
        awaited = [n for n in frames if n not in shard and not paths(n).failure.exists()]
        with lock(self.job.output):
            names = [name for name in [*mosaics, *frames] if self._part(name).exists()]
            if not names or set(awaited) - set(names):
                return []
            parts = {name: read_part(self._part(name)) for name in names}
            by_filter = defaultdict(list)
            for table in (table for table, _ in parts.values() if len(table)):
                by_filter[table["filter"][0]].append(table)
            for tables in by_filter.values():
                add_relative_fluxes(tables, self._is_comparison)
            matched = np.concatenate([table["row"] for table, _ in parts.values()])
            if len(lost := np.setdiff1d(np.arange(len(self.positions)), matched)):
                warn(f"{self.positions.name}: {len(lost)} row(s) name no frame that was read")
                parts["none"] = _unmeasured(lost), parts[names[0]][1]
            for name, (table, unit) in parts.items():
                del table[LIGHT_CURVE_INPUTS]
                parts[name] = table[table["row"] >= 0], unit
            table = write_measurements(parts, self._key, self.job.output)
            if len(frames) > 1:
                from pixelpsf.results.report.figures import write_light_curves  # Slow to import.

                write_light_curves(table, self.job.output / "figures")
        return table["status"].tolist()


def _on_chips(targets: Table, image: StoredImage) -> Array:
    """Tell which rows of `chip`, `x` and `y` lie on an image."""
    x, y = targets["x"], targets["y"]
    return np.any([(targets["chip"] == n) & c.contains(x, y) for n, c in image.chips.items()], 0)


def _unmeasured(rows: Iterable[int]) -> Table:
    return measurement_table([{"row": row, "status": Status.NOT_MEASURED} for row in rows])


def _reread_frame(stored: StoredFrame, job: Job) -> tuple[Frame, dict[int, ZeroPoint]]:
    """Read a frame, with the noise that its stars showed, and each chip's zero point."""
    path, options = _unchanged_source(stored), stored_calibration(job, stored.results)
    frame = read_frame(path, options)
    if (noise := stored.dataset.noise) is not None:
        factor = frame.typical_chip.noise.gain / noise.gain
        frame = frame.with_star_noise(factor, noise.floor, noise.jitter)
    with open_image(path, PixelLimit()) as image:
        return frame, zero_points(image, frame.geometry, options)


def _unchanged_source(frame: StoredFrame) -> Path:
    """Find the image that a frame was read from, and refuse one that is gone or changed."""
    path = Path(frame.results.inputs.files.get(frame.name, ""))
    if not path.name:
        cause = "this older folder does not say where it is; run its command again with measure="
    elif not path.is_file():
        cause = f"{path} is gone; give it as input=, with this folder as output="
    elif is_dataset(path):
        cause = "the run was given only its cutout dataset"
    elif sha256(path) != frame.dataset.source_sha256:
        cause = f"{path} has changed since the run"
    else:
        return path
    raise InputError(f"measure= needs the frame itself, and {cause}")


@contextmanager
def _open_mosaic_pixels(stored: StoredMosaic) -> Iterator[PhotometryImage]:
    """Open a mosaic, of which only the cutouts around the targets are read."""
    mosaic, calibration = stored.mosaic, stored.results.settings["calibration"]
    path = Path(mosaic.file)
    status = path.stat() if path.is_file() else None
    if status is None or [status.st_size, status.st_mtime_ns] != json.loads(mosaic.key)[:2]:
        raise InputError(
            f"measure= needs the mosaic itself, and {path} is gone or changed; give it as mosaic="
        )
    options = Calibration(camera=calibration.get("camera"), filter=calibration.get("filter"))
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
