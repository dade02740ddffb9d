"""Answering `psf_at=`, `measure=` and `exports=`."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from pixelpsf.errors import InputError, first_few
from pixelpsf.field.draws import PSFDraws
from pixelpsf.files import sha256
from pixelpsf.frames.status import Status
from pixelpsf.options.sampling import OF_FIELDS
from pixelpsf.pipeline.claim import claim_subfolder
from pixelpsf.pipeline.job import Job
from pixelpsf.pipeline.measuring import Measuring
from pixelpsf.pipeline.series import Series
from pixelpsf.pipeline.subjects import Subject
from pixelpsf.results.exports import BESIDE_PSFS, write_psfex, write_stdpsf
from pixelpsf.results.fits_files import write_psf
from pixelpsf.results.folder import Folder
from pixelpsf.tables.positions import Positions, read_positions


@dataclass
class Requests:
    """Writes what a job asks for, a frame or a mosaic at a time.

    Attributes:
        positions, targets: the tables of `psf_at` and of `measure`.
        places: the (chip, x, y) that were answered, by frame.
    """

    job: Job
    positions: Positions | None
    targets: Positions | None
    measuring: Measuring | None = None
    series: Series | None = None
    answered: set[int] = field(default_factory=set)
    places: dict[str, list[tuple[int, float, float]]] = field(default_factory=dict)
    files: int = 0

    @classmethod
    def of(cls, job: Job, prefer_sky: bool) -> "Requests":
        positions, targets = (
            None if path is None else read_positions(path, prefer_sky)
            for path in (job.psf_at, job.measure)
        )
        return cls(job, positions, targets)

    def claim(self, results: Folder, mosaics: list[str], series: Series) -> None:
        job, self.series = self.job, series
        request: dict[str, object] = {
            "run": [
                str(results.folder.resolve()) * (results.folder != job.output),
                results.settings,
            ],
            "field": job.method,
            "library": job.library and str(Path(job.library).resolve()),
        }
        if series.chosen:
            request["reference"] = series.chosen
        if mosaics:
            request["mosaics"] = [mosaics, asdict(job.drizzling)]
        if job.psf_at is not None:
            asked = [sha256(job.psf_at), job.chip] + [job.psf_size] * bool(job.psf_size)
            claim_subfolder(job.output / "psfs", request | {"at": asked})
        if self.targets is not None:
            self.measuring = Measuring.claim(job, self.targets, request, series)
        if set(job.exports) & set(OF_FIELDS):
            claim_subfolder(job.output / "exports", request)

    def answer(self, subject: Subject, only_if_named: bool = False) -> None:
        problems, places = [], self.places.setdefault(subject.origin.frame, [])
        if self.measuring is not None:
            try:
                rows = self.measuring.answer(subject, only_if_named)
                places += rows[rows["status"] == Status.OK]["chip", "x", "y"].as_array().tolist()
            except InputError as error:
                problems.append(str(error))
        if self.positions is not None:
            registers = self.series and self.series.registers(self.positions, by_default=False)
            series = self.series if registers else None
            table = subject.place(self.positions, self.job.chip, only_if_named, series)
            self.answered.update(table["row"].tolist())
            for row, chip, x, y, colour in table.iterrows("row", "chip", "x", "y", "colour"):
                psf_field, _ = subject.fitted()
                try:
                    draws = psf_field.at(float(x), float(y), int(chip), self.job.psf_size, colour)
                except InputError as error:
                    problems.append(f"row {row} of psf_at: {error}")
                else:
                    self._write(subject, row, draws)
                    places.append((int(chip), float(x), float(y)))
        if set(self.job.exports) & set(OF_FIELDS) and not only_if_named:
            self._export(subject)
        if problems:
            raise InputError("; ".join(problems[:3]))

    def _write(self, subject: Subject, row: int, draws: PSFDraws) -> None:
        (_, cards), origin = subject.fitted(), subject.origin
        path = self.job.output / "psfs" / f"{origin.frame}_{row}.fits"
        write_psf(draws, origin, cards, path)
        for ending, write in (BESIDE_PSFS[e] for e in self.job.exports if e in BESIDE_PSFS):
            write(draws, origin, cards, path.with_name(path.stem + ending))
        self.files += 1

    def _export(self, subject: Subject) -> None:
        (psf_field, cards), origin = subject.fitted(), subject.origin
        folder = self.job.output / "exports"
        if "stdpsf" in self.job.exports:
            path = folder / f"{origin.frame}_stdpsf.fits"
            write_stdpsf(psf_field, subject.layout(), origin, cards, path, subject.exposure)
        for chip in psf_field.chips if "psfex" in self.job.exports else ():
            write_psfex(psf_field, chip, origin, cards, folder / f"{origin.frame}_chip{chip}.psf")

    def unanswered(self) -> str | None:
        """A message about the rows of `psf_at` that belong to no frame, if there are any."""
        if self.positions is None:
            return None
        rows = np.setdiff1d(np.arange(len(self.positions)), list(self.answered)).tolist()
        listed = first_few(map(str, rows), 10)
        return f"{self.positions.name}: no frame of the run holds row {listed}" if rows else None
