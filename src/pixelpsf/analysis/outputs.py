"""Writing an image's central PSF, and what `psf_at=`, `measure=` and `exports=` ask for."""

import itertools
from collections import defaultdict
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from pixelpsf.analysis.folder import reserve_subfolder
from pixelpsf.analysis.job import Job
from pixelpsf.analysis.measuring import Measurer
from pixelpsf.analysis.mosaic import StoredImage
from pixelpsf.analysis.series import Series
from pixelpsf.analysis.stored import StoredFrame
from pixelpsf.errors import InputError, first_few, warn
from pixelpsf.field.joint import JointField
from pixelpsf.images.tables.positions import PositionTable, read_positions, typed_position
from pixelpsf.io.files import sha256
from pixelpsf.io.fits import primary_value
from pixelpsf.psf.draws import PSFDraws
from pixelpsf.psf.layout import Position
from pixelpsf.results.exports import exporters
from pixelpsf.results.fits_files import write_kernels, write_psf
from pixelpsf.results.folder import star_id

_CENTRAL_KIND = "kernel"
_CENTRAL_USAGE = [
    "The mean PSF at X, Y: a star at the centre of a pixel, on the image's",
    "own pixels. For the PSF at a target, oversampled and with its",
    "uncertainty, run pixelpsf-sample with x= and y=, or with ra= and dec=.",
]


def write_central_psf(image: StoredImage, folder: Path) -> None:
    """Write `<frame>_psf.fits`: the mean PSF at the middle of each chip, on the image's pixels.

    Nothing is fitted if the file is there, and was made from the same inputs.

    Parameters
    ----------
    image : StoredFrame or StoredMosaic
        Its joint field is used, since the paper's fields cannot always be fitted.
    folder : Path
        The run's output.
    """
    path, key = _central_path(folder, image.name), image.key()
    if path.exists() and primary_value(path, "INPUTS") == key:
        return
    field = image.core_field("joint") if isinstance(image, StoredFrame) else image.field
    psfs = []
    for chip, geometry in sorted(field.chips.items()):
        place = field.nearest_known(field.place(*geometry.middle, chip))
        x, y = (at - start for at, start in zip(place[1:], geometry.origin, strict=True))
        mean = field.means([place])[:, 1:, 1:]
        psfs.append(PSFDraws(mean, field.norm_radius, chip, x, y, field.oversampling))
    cards = {"NSTARS": (field.n_stars, "stars used; 0 means the prior alone"), "INPUTS": key}
    write_kernels(_CENTRAL_KIND, psfs, 1, _CENTRAL_USAGE, image.origin, dict(cards), path)


def central_psf_files(folder: Path, names: list[str]) -> list[Path]:
    """List the central PSFs that a folder has of some images."""
    return list(filter(Path.exists, (_central_path(folder, name) for name in names)))


def _central_path(folder: Path, name: str) -> Path:
    """Name a central PSF's file. It gets a number if a file of the user's has that name."""
    path, numbers = folder / f"{name}_psf.fits", itertools.count(1)
    while path.exists():
        with suppress(InputError):
            if primary_value(path, "PIXELPSF") == _CENTRAL_KIND:
                break
        path = folder / f"{name}_psf.{next(numbers)}.fits"
    return path


def read_request_tables(
    job: Job, prefer_sky: bool
) -> tuple[PositionTable | None, PositionTable | None]:
    """Read the tables of `psf_at=` and `measure=`. A typed position counts as the first."""
    psf_at = None if job.psf_at is None else read_positions(job.psf_at, prefer_sky)
    measure = None if job.measure is None else read_positions(job.measure, prefer_sky)
    if job.coordinates:
        psf_at = typed_position(job.coordinates)
    need_position = set(job.exports) - exporters("write_field", job.exports).keys()
    if need_position and psf_at is None:
        raise InputError(
            f"exports=[{min(need_position)}] writes the PSF at a position; give psf_at= too, "
            "or x= and y="
        )
    return psf_at, measure


class Requests:
    """Writes the PSFs, fluxes and exports that a job asks for, an image at a time.

    Making one moves aside the files of any earlier request that differs from this one.

    Parameters
    ----------
    job : Job
        The options.
    psf_at, measure : PositionTable or None
        As from `read_request_tables`.
    series : Series
        The run's frames.
    mosaics : list of str
        The run's mosaics. If there are any, a row is about a frame only if it names that frame.

    Attributes
    ----------
    psf_files : list[Path]
        The PSFs that were written.
    targets : dict[str, list[Position]]
        By image, each 0-based (chip, x, y) that got a PSF or a flux.
    """

    def __init__(
        self,
        job: Job,
        psf_at: PositionTable | None,
        measure: PositionTable | None,
        series: Series,
        mosaics: list[str],
    ) -> None:
        self.job, self.psf_at, self.series, self.mosaics = job, psf_at, series, mosaics
        self.psf_files: list[Path] = []
        self.targets: dict[str, list[Position]] = defaultdict(list)
        self._matched_rows: set[int] = set()

        results = series.frames.results
        elsewhere = "" if results.folder == job.output else str(results.folder.resolve())
        settings: dict[str, object] = {
            "run": [elsewhere, results.settings],
            "field": job.method,
            "library": job.library and str(Path(job.library).resolve()),
        }
        if series.chosen:
            settings["reference"] = series.chosen
        if mosaics:
            settings["mosaics"] = [mosaics, asdict(job.drizzling)]
        if psf_at is not None:
            where = [sha256(job.psf_at) if job.psf_at else job.coordinates, job.chip]
            size = [job.psf_size] if job.psf_size else []
            reserve_subfolder(job.output / "psfs", settings | {"at": where + size})
        self.measurer = None if measure is None else Measurer(job, measure, series, settings)
        if exporters("write_field", job.exports):
            reserve_subfolder(job.output / "exports", settings)

    def write(self, image: StoredImage) -> None:
        """Write all that is asked of one image. An InputError at the end names what failed."""
        only_if_named = bool(self.mosaics) and isinstance(image, StoredFrame)
        problems = []
        if self.measurer is not None:
            try:
                self.targets[image.name] += self.measurer.measure(image, only_if_named)
            except InputError as error:
                problems.append(str(error))
        if self.psf_at is not None:
            problems += self._write_psfs(self.psf_at, image, only_if_named)
        exports = {} if only_if_named else exporters("write_field", self.job.exports)
        for module in exports.values():
            folder = self.job.output / "exports"
            module.write_field(
                image.field, image.origin, image.cards, folder, image.exposure, image.layout
            )
        if isinstance(image, StoredFrame) and (exports or self.targets[image.name]):
            _warn_of_outliers(image)
        if problems:
            raise InputError("; ".join(problems[:3]))

    def _write_psfs(
        self, psf_at: PositionTable, image: StoredImage, only_if_named: bool
    ) -> list[str]:
        """Write the PSF at each position on an image. Return a message for each that has none."""
        job, problems = self.job, []
        table = self.series.locate(psf_at, image, only_if_named, auto_register=False)
        self._matched_rows.update(table["row"].tolist())
        for row, chip, x, y, colour in table["row", "chip", "x", "y", "colour"].as_array().tolist():
            field = image.field  # If the fit fails, that is no fault of this row's.
            try:
                draws = field.at(x, y, chip, job.psf_size, colour)
            except InputError as error:
                problems.append(str(error) if job.coordinates else f"row {row} of psf_at: {error}")
                continue
            path = job.output / "psfs" / f"{image.name}_{row}.fits"
            write_psf(draws, image.origin, image.cards, path)
            for module in exporters("write_psf", job.exports).values():
                copy = path.with_name(path.stem + module.ENDING)
                module.write_psf(draws, image.origin, image.cards, copy)
            self.psf_files.append(path)
            self.targets[image.name].append(Position(chip, x, y))
        return problems

    def describe_unmatched_rows(self) -> str | None:
        """Make a message about the rows of `psf_at=` that lie on no image, if there are any."""
        if self.psf_at is None:
            return None
        rows = [str(row) for row in range(len(self.psf_at)) if row not in self._matched_rows]
        lost = "that position" if self.job.coordinates else f"row {first_few(rows, 10)}"
        return f"{self.psf_at.name}: no frame of the run holds {lost}" if rows else None


def _warn_of_outliers(frame: StoredFrame) -> None:
    if isinstance(frame.field, JointField) and frame.field.outliers:
        rows = frame.dataset.field_rows
        ids = ", ".join(star_id(frame.name, rows[index]) for index in frame.field.outliers)
        warn(f"left out of the joint field, as unlike the other stars: {ids}")
