"""Answering `psf_at=`, `measure=` and `exports=`."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from pixelpsf.errors import InputError, first_few
from pixelpsf.field.base import Place
from pixelpsf.images.status import Status
from pixelpsf.io.files import sha256
from pixelpsf.pipeline.claim import claim_subfolder
from pixelpsf.pipeline.job import Job
from pixelpsf.pipeline.measuring import Measuring
from pixelpsf.pipeline.series import Series
from pixelpsf.pipeline.subjects import Subject
from pixelpsf.psf.draws import PSFDraws
from pixelpsf.results.exports import exporters
from pixelpsf.results.fits_files import write_psf
from pixelpsf.results.folder import Run
from pixelpsf.tables.positions import Positions, read_positions, typed_position


@dataclass
class Requests:
    """Writes what a job asks for, a frame or a mosaic at a time.

    Attributes
    ----------
    positions, targets : Positions or None
        The tables of `psf_at` and of `measure`.
    places : dict[str, list[Place]]
        The (chip, x, y) that were answered, by frame.
    """

    job: Job
    positions: Positions | None
    targets: Positions | None
    measuring: Measuring | None = None
    series: Series | None = None
    answered: set[int] = field(default_factory=set)
    places: dict[str, list[Place]] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)

    @classmethod
    def of(cls, job: Job, prefer_sky: bool) -> "Requests":
        positions, targets = (
            None if path is None else read_positions(path, prefer_sky)
            for path in (job.psf_at, job.measure)
        )
        positions = typed_position(job.typed) if job.typed else positions
        of_places = set(job.exports) - exporters("write_field", job.exports).keys()
        if of_places and positions is None:
            raise InputError(
                f"exports=[{min(of_places)}] writes the PSF at a position; give psf_at= too, "
                "or x= and y="
            )
        return cls(job, positions, targets)

    def claim(self, results: Run, mosaics: list[str], series: Series) -> None:
        job, self.series = self.job, series
        elsewhere = "" if results.folder == job.output else str(results.folder.resolve())
        request: dict[str, object] = {
            "run": [elsewhere, results.settings],
            "field": job.method,
            "library": job.library and str(Path(job.library).resolve()),
        }
        if series.chosen:
            request["reference"] = series.chosen
        if mosaics:
            request["mosaics"] = [mosaics, asdict(job.drizzling)]
        if self.positions is not None:
            asked = [sha256(job.psf_at) if job.psf_at else job.typed, job.chip]
            asked += [job.psf_size] * bool(job.psf_size)
            claim_subfolder(job.output / "psfs", request | {"at": asked})
        if self.targets is not None:
            self.measuring = Measuring.claim(job, self.targets, request, series)
        if exporters("write_field", job.exports):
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
                psf_field = subject.field()
                try:
                    draws = psf_field.at(float(x), float(y), int(chip), self.job.psf_size, colour)
                except InputError as error:
                    where = "" if self.job.typed else f"row {row} of psf_at: "
                    problems.append(f"{where}{error}")
                else:
                    self._write(subject, row, draws)
                    places.append((int(chip), float(x), float(y)))
        for module in () if only_if_named else exporters("write_field", self.job.exports).values():
            cards, folder = subject.cards(), self.job.output / "exports"
            module.write_field(
                subject.field(), subject.origin, cards, folder, subject.exposure, subject.layout()
            )
        if problems:
            raise InputError("; ".join(problems[:3]))

    def _write(self, subject: Subject, row: int, draws: PSFDraws) -> None:
        cards, origin = subject.cards(), subject.origin
        path = self.job.output / "psfs" / f"{origin.frame}_{row}.fits"
        write_psf(draws, origin, cards, path)
        for module in exporters("write_psf", self.job.exports).values():
            module.write_psf(draws, origin, cards, path.with_name(path.stem + module.ENDING))
        self.files.append(path)

    def unanswered(self) -> str | None:
        """A message about the rows of `psf_at` that belong to no frame, if there are any."""
        if self.positions is None:
            return None
        rows = np.setdiff1d(np.arange(len(self.positions)), list(self.answered)).tolist()
        lost = "that position" if self.job.typed else f"row {first_few(map(str, rows), 10)}"
        return f"{self.positions.name}: no frame of the run holds {lost}" if rows else None
