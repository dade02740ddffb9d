"""Answering `psf_at=` and `exports=`."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pixelpsf.errors import InputError, warn
from pixelpsf.field.joint import JointField
from pixelpsf.files import header_text, sha256
from pixelpsf.pipeline.claim import claim_subfolder
from pixelpsf.pipeline.job import Job
from pixelpsf.results.exports import write_psfex, write_psfex_at, write_stdpsf
from pixelpsf.results.fits_files import write_psf
from pixelpsf.results.folder import FrameResults, Results, star_id
from pixelpsf.tables.positions import Positions


@dataclass
class Requests:
    """Writes the PSFs and exports that a job asks for, a frame at a time."""

    job: Job
    positions: Positions | None
    answered: set[int] = field(default_factory=set)
    files: int = 0

    def claim(self, results: Results) -> None:
        job = self.job
        request = {
            "run": [
                str(results.folder.resolve()) * (results.folder != job.output),
                results.settings,
            ],
            "field": job.method,
            "library": job.library and str(Path(job.library).resolve()),
        }
        if job.psf_at is not None:
            claim_subfolder(job.output / "psfs", request | {"at": [sha256(job.psf_at), job.chip]})
        if job.exports:
            claim_subfolder(job.output / "exports", request)

    def answer(self, frame: FrameResults) -> None:
        job, wanted = self.job, []
        if self.positions is not None:
            chips, exposure = frame.dataset.geometry, frame.dataset.exposure
            table = self.positions.on_frame(frame.names, chips, exposure, job.chip)
            wanted = list(table.iterrows("row", "chip", "x", "y"))
            self.answered.update(int(row) for row in table["row"])
        if not wanted and not job.exports:
            return
        psf_field = frame.field(job.method)
        cards: dict[str, object] = {
            "FIELD": (job.method, "how the stars were combined"),
            "NSTARS": (psf_field.n_stars, "stars used; 0 means the prior alone"),
        }
        if isinstance(psf_field, JointField):
            cards["LIBRARY"] = header_text(frame.library_path.name if frame.library_path else "")
            if psf_field.strays:
                ids = ", ".join(star_id(frame.name, frame.field_rows[i]) for i in psf_field.strays)
                warn(f"left out of the joint field, as unlike the other stars: {ids}")
        problems = []
        for row, chip, x, y in wanted:
            try:
                draws = psf_field.at(float(x), float(y), int(chip))
            except InputError as error:
                problems.append(f"row {row} of psf_at: {error}")
                continue
            path = job.output / "psfs" / f"{frame.name}_{row}.fits"
            write_psf(draws, frame.origin, cards, path)
            if "psfex" in job.exports:
                write_psfex_at(
                    draws, psf_field.n_stars, frame.origin, cards, path.with_suffix(".psf")
                )
            self.files += 1
        exports = job.output / "exports"
        if "stdpsf" in job.exports:
            layout = frame.library.grid.layout if frame.library else frame.prior.layout
            if layout is not None and layout.detector != frame.dataset.exposure.detector:
                layout = None
            path = exports / f"{frame.name}_stdpsf.fits"
            write_stdpsf(psf_field, layout, frame.origin, cards, path, frame.dataset.exposure)
        for chip in psf_field.chips if "psfex" in job.exports else ():
            write_psfex(
                psf_field, chip, frame.origin, cards, exports / f"{frame.name}_chip{chip}.psf"
            )
        if problems:
            raise InputError("; ".join(problems[:3]))

    def unanswered(self) -> str | None:
        """A message about the rows of `psf_at` that belong to no frame, if there are any."""
        if self.positions is None:
            return None
        rows = np.setdiff1d(np.arange(len(self.positions)), list(self.answered)).tolist()
        listed = ", ".join(map(str, rows[:10])) + (" and more" if len(rows) > 10 else "")
        return f"{self.positions.name}: no frame of the run holds row {listed}" if rows else None
