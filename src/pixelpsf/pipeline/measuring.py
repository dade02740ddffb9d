"""Answering `measure=`."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from pixelpsf.errors import InputError, warn
from pixelpsf.files import sha256
from pixelpsf.frames.status import Status
from pixelpsf.measure.table import Row, as_table, measure_rows
from pixelpsf.pipeline.claim import lock
from pixelpsf.pipeline.job import Job
from pixelpsf.pipeline.subjects import Subject
from pixelpsf.results.measurements import MeasurementFiles
from pixelpsf.tables.positions import Positions


@dataclass(frozen=True, eq=False)
class Measuring:
    job: Job
    positions: Positions
    files: MeasurementFiles

    @classmethod
    def claim(cls, job: Job, positions: Positions, request: dict[str, object]) -> "Measuring":
        assert job.measure is not None
        asked = json.dumps([request, sha256(job.measure), job.chip], sort_keys=True)
        files = MeasurementFiles(job.output, hashlib.sha256(asked.encode()).hexdigest()[:32])
        with lock(job.output):
            files.claim()
        return cls(job, positions, files)

    def answer(self, subject: Subject, only_if_named: bool) -> Table:
        """Write a subject's part. If that fails, an earlier one for this request stays."""
        name, unit = subject.origin.frame, subject.exposure.unit
        rows = np.flatnonzero(self.positions.rows_for(subject.names, only_if_named)).tolist()
        try:
            found = {row["row"]: row for row in self._measured(subject, only_if_named)}
        except InputError:
            if not self.files.part(name).exists():
                self.files.write_part(name, _unmeasured(rows), unit)
            raise
        table = as_table([found.get(row, {"row": row, "status": Status.OFF_FRAME}) for row in rows])
        self.files.write_part(name, table, unit)
        return table

    def _measured(self, subject: Subject, only_if_named: bool) -> list[Row]:
        where = subject.names, subject.chips, subject.exposure, self.job.chip
        targets = self.positions.on_frame(*where, only_if_named)
        inside = np.zeros(len(targets), bool)
        for number, chip in subject.chips.items():
            inside |= (targets["chip"] == number) & chip.contains(targets["x"], targets["y"])
        rows: list[Row] = [
            {"row": row, "status": Status.OFF_FRAME, "chip": chip, "x": x, "y": y}
            for row, chip, x, y in targets[~inside].iterrows("row", "chip", "x", "y")
        ]
        if inside.any():
            with subject.pixels(self.job) as pixels:
                for note in {point.note for point in pixels.zero_points.values()} - {""}:
                    warn(f"{subject.origin.frame}: {note}")
                field, _ = subject.fitted()
                rows += measure_rows(field, pixels, targets[inside], subject.exposure.resampled)
        return rows

    def merge(self, names: list[str], awaited: list[str]) -> Table | None:
        """Write the table of these subjects, unless a part that is `awaited` is not there yet."""
        with lock(self.job.output):
            if not all(self.files.part(name).exists() for name in awaited):
                return None
            parts = {n: self.files.read_part(n) for n in names if self.files.part(n).exists()}
            if not parts:
                return None
            answered = np.concatenate([table["row"] for table, _ in parts.values()])
            if len(lost := np.setdiff1d(np.arange(len(self.positions)), answered)):
                warn(f"{self.positions.name}: {len(lost)} row(s) name no frame that was read")
                parts["none"] = _unmeasured(lost), next(iter(parts.values()))[1]
            return self.files.write(parts)


def _unmeasured(rows: Iterable[int]) -> Table:
    return as_table([{"row": row, "status": Status.NOT_MEASURED} for row in rows])
