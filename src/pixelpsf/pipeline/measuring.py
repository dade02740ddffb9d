"""Answering `measure=`."""

import hashlib
import json
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from pixelpsf.errors import InputError, warn
from pixelpsf.images.status import Status
from pixelpsf.io.files import header_text, sha256
from pixelpsf.photometry.table import WORKING, Row, as_table, measure_rows, with_relative_fluxes
from pixelpsf.photometry.together import NO_SOURCES, scene_around, scene_psf
from pixelpsf.pipeline.claim import lock
from pixelpsf.pipeline.job import Job
from pixelpsf.pipeline.series import Series, Unregistered
from pixelpsf.pipeline.subjects import Subject, frame_subject
from pixelpsf.psf.raster import Array
from pixelpsf.results.measurements import MeasurementFiles
from pixelpsf.scene.candidates import places_of
from pixelpsf.tables.positions import Positions


@dataclass(frozen=True, eq=False)
class Measuring:
    job: Job
    positions: Positions
    files: MeasurementFiles
    series: Series

    @classmethod
    def claim(
        cls, job: Job, positions: Positions, request: dict[str, object], series: Series
    ) -> "Measuring":
        assert job.measure is not None
        asked = json.dumps([request, sha256(job.measure), job.chip, series.chosen], sort_keys=True)
        files = MeasurementFiles(job.output, hashlib.sha256(asked.encode()).hexdigest()[:32])
        with lock(job.output):
            files.claim()
        return cls(job, positions, files, series)

    def answer(self, subject: Subject, only_if_named: bool) -> Table:
        """Write a subject's part. If that fails, an earlier one for this request stays."""
        name, unit = subject.origin.frame, subject.exposure.unit
        rows = np.flatnonzero(self.positions.rows_for(subject.names, only_if_named)).tolist()
        found: dict[Any, Row] = {row: {"row": row, "status": Status.OFF_FRAME} for row in rows}
        try:
            found |= {row["row"]: row for row in self._measured(subject, only_if_named)}
        except Unregistered as error:
            warn(f"{name} was not measured: {error}")
            note = header_text(str(error))
            found = {row: {"row": row, "status": error.status, "note": note} for row in rows}
        except InputError:
            if not self.files.part(name).exists():
                self.files.write_part(name, _unmeasured(rows), unit)
            raise
        table = as_table([*found.values()])
        table["mjd"] = subject.exposure.mjd or np.nan
        table["filter"] = np.full(len(table), ascii(subject.exposure.filter))
        self.files.write_part(name, table, unit)
        return table[table["row"] >= 0]

    def _targets(self, subject: Subject, only_if_named: bool) -> Table:
        """The user's; and in a series, stars to compare them with, unless the table has its own."""
        positions, series = self.positions, self.series
        registering = series if series.registers(positions, by_default=True) else None
        targets = subject.place(positions, self.job.chip, only_if_named, registering)
        if self._n_frames(targets) > 1 and subject.dataset and self._comparison is None:
            with suppress(Unregistered):
                stars = series.comparison_stars(targets, subject.origin.frame, subject.dataset)
                return vstack([targets, stars], metadata_conflicts="silent")
        return targets

    def _n_frames(self, targets: Table) -> int:
        repeated = self.positions.on_every_frame[targets["row"][targets["row"] >= 0]].any()
        return len(self.series.names) if repeated else 1

    @property
    def _comparison(self) -> Array | None:
        marked = self.positions.columns.get("comparison", np.zeros(0))
        return marked if marked.any() else None

    def _measured(self, subject: Subject, only_if_named: bool) -> list[Row]:
        targets = self._targets(subject, only_if_named)
        inside = subject.holds(targets)
        rows: list[Row] = [
            {"row": row, "status": Status.OFF_FRAME, "chip": chip, "x": x, "y": y}
            for row, chip, x, y in targets[~inside].iterrows("row", "chip", "x", "y")
        ]
        if inside.any():
            with subject.pixels(self.job) as pixels:
                for note in {point.note for point in pixels.zero_points.values()} - {""}:
                    warn(f"{subject.origin.frame}: {note}")
                field = subject.field()
                resampled, n_frames = subject.exposure.resampled, self._n_frames(targets)
                known = self._known_sources(subject) if n_frames > 1 else NO_SOURCES
                rows += measure_rows(field, pixels, targets[inside], resampled, n_frames, known)
        return rows

    @cached_property
    def _reference_sources(self) -> Table | None:
        """All that the scene of the series' reference has, around the targets."""
        # What is wrong with the reference is told when it is measured itself.
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            reference = frame_subject(self.series.frames[self.series.name or ""], "joint")
            targets = self._targets(reference, only_if_named=False)
            if len(places := places_of(targets[reference.holds(targets)])):
                with reference.pixels(self.job) as pixels:
                    assert pixels.frame is not None
                    psf = scene_psf(reference.field(), places)
                    scene, _ = scene_around(pixels.frame, psf, places)
                columns = scene.places[:, 0].astype(int), *scene.places.T[1:], scene.flux
                return Table(columns, names=("chip", "x", "y", "flux"))
        return None

    def _known_sources(self, subject: Subject) -> Array:
        """Those, as rows of (chip, x, y, flux) on a frame in the reference's filter."""
        series, dataset = self.series, subject.dataset
        with suppress(Unregistered):
            alike = subject.exposure.filter == series.reference.exposure.filter
            if dataset is not None and alike and (sources := self._reference_sources) is not None:
                sources = series.carried(sources, subject.origin.frame, dataset)
                return np.column_stack([places_of(sources), sources["flux"]])
        return NO_SOURCES

    def merge(self, names: list[str], awaited: list[str]) -> Table | None:
        """Write the table of these subjects, unless a part that is `awaited` is not there yet."""
        with lock(self.job.output):
            if not all(self.files.part(name).exists() for name in awaited):
                return None
            parts = {n: self.files.read_part(n) for n in names if self.files.part(n).exists()}
            if not parts:
                return None
            by_filter: dict[str, list[Table]] = {}
            for table in (table for table, _ in parts.values() if len(table)):
                by_filter.setdefault(table["filter"][0], []).append(table)
            for same in by_filter.values():
                with_relative_fluxes(same, self._comparison)
            answered = np.concatenate([table["row"] for table, _ in parts.values()])
            if len(lost := np.setdiff1d(np.arange(len(self.positions)), answered)):
                warn(f"{self.positions.name}: {len(lost)} row(s) name no frame that was read")
                parts["none"] = _unmeasured(lost), next(iter(parts.values()))[1]
            for name, (table, unit) in parts.items():
                del table[WORKING]
                parts[name] = table[table["row"] >= 0], unit
            return self.files.write(parts)


def _unmeasured(rows: Iterable[int]) -> Table:
    return as_table([{"row": row, "status": Status.NOT_MEASURED} for row in rows])
