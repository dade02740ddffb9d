"""Writing each image's central PSF, and the PSFs, photometry and exports that a job asks for."""

import itertools
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

from astropy.io import fits
from astropy.table import Table

from pixelpsf.analysis.frame import FrameAnalysis
from pixelpsf.analysis.matching import target_frame
from pixelpsf.analysis.measuring import Part
from pixelpsf.analysis.mosaic import AnalysedImage
from pixelpsf.analysis.options import means_all
from pixelpsf.analysis.pixels import artificial_star_table
from pixelpsf.analysis.requests import Requests, central_psfs, export_field, warn_of_outliers
from pixelpsf.analysis.tables import stack_images
from pixelpsf.errors import InputError, warn
from pixelpsf.io.files import escape_for_header, json_hash, rename_to_backup, sha256
from pixelpsf.io.fits import primary_value, write_fits
from pixelpsf.psf.exports import exporter
from pixelpsf.psf.exports._images import write_kernels
from pixelpsf.psf.grid import Array
from pixelpsf.results.folder import Run
from pixelpsf.results.job import Job
from pixelpsf.results.matched import MATCHED, MatchedFile, kernel_path, write_kernel, write_matched
from pixelpsf.results.opening import lock, reserve_subfolder
from pixelpsf.results.parts import PartedTable
from pixelpsf.results.store import field_hash, library_hash

MEASUREMENTS, ARTIFICIAL_STARS = "measurements.ecsv", "artificial_stars.ecsv"
# This is part of the photometry's keys, so that parts with older columns are not read.
_PARTS_VERSION = 2
_CENTRAL_USAGE = [
    "The mean PSF at X, Y: a star at the centre of a pixel, on the image's",
    "own pixels. For the PSF at a target, oversampled and with its",
    "uncertainty, run pixelpsf-sample with x= and y=, or with ra= and dec=.",
]


def write_central_psf(image: AnalysedImage, results: Run, folder: Path) -> None:
    """Write `<frame>_psf.fits`, the mean PSF at the centre of each chip, unless it is current."""
    path, key = _own_path(folder, image.name), field_hash(results, image, "joint")
    if not path.exists() or primary_value(path, "INPUTS") != key:
        psfs = central_psfs(image)
        origin = replace(psfs[0].origin, cards={**psfs[0].origin.cards, "INPUTS": key})
        write_kernels("kernel", [replace(p, origin=origin) for p in psfs], 1, _CENTRAL_USAGE, path)


def central_psf_files(folder: Path, names: list[str]) -> list[Path]:
    """List the files of the central PSFs that a folder has for some images."""
    return list(filter(Path.exists, (_own_path(folder, name) for name in names)))


def matched_files(folder: Path, names: list[str]) -> list[MatchedFile]:
    """Read the descriptions of the matched images that a folder has for some frames."""
    paths = {name: _own_path(folder, name, MATCHED, MATCHED) for name in names}
    return [MatchedFile.read(name, path) for name, path in paths.items() if path.exists()]


def _own_path(folder: Path, name: str, ending: str = "psf", kind: str = "kernel") -> Path:
    """Name an image's file of some `kind`. A number is added if the user has such a file."""
    path, numbers = folder / f"{name}_{ending}.fits", itertools.count(1)
    while path.exists():
        with suppress(InputError):
            if primary_value(path, "PIXELPSF") == kind and primary_value(path, "INPUTS"):
                break
        path = folder / f"{name}_{ending}.{next(numbers)}.fits"
    return path


def _write_residuals(
    image: AnalysedImage, residuals: dict[int, Array], key: str, path: Path
) -> None:
    """Write an image's residuals, with an extension for each chip."""
    hdus = [fits.PrimaryHDU(header=fits.Header({"PIXELPSF": "residual", "INPUTS": key}))]
    for chip, pixels in residuals.items():
        wcs = image.chips[chip].wcs
        header = fits.Header() if wcs is None else wcs.to_header(relax=True)
        header.update(CCDCHIP=chip, BUNIT=escape_for_header(image.exposure.unit))
        hdus.append(fits.ImageHDU(pixels, header, "RESIDUAL", ver=len(hdus)))
    write_fits(path, hdus)


class Outputs:
    """Writes the answers to a job's requests, one image at a time.

    The files of an earlier, different request are renamed when this is created.
    """

    def __init__(self, job: Job, results: Run, requests: Requests, mosaics: list[str]) -> None:
        self.job, self.results, self.requests, self.mosaics = job, results, requests, mosaics
        self.psf_files: list[Path] = []
        self.residual_files: list[Path] = []
        self.matched_files: list[MatchedFile] = []
        elsewhere = "" if results.folder == job.output else str(results.folder.resolve())
        settings: dict[str, object] = {
            "run": [elsewhere, results.settings],
            "field": job.method,
            "library": library_hash(job.library),
        }
        if reference := requests.series.chosen:
            settings["reference"] = reference
        if mosaics:
            settings["mosaics"] = [mosaics, asdict(job.drizzling)]
        if requests.psf_at is not None:
            where = [sha256(job.psf_at) if job.psf_at else job.coordinates, job.chip]
            size = [job.psf_size] if job.psf_size else []
            reserve_subfolder(job.output / "psfs", settings | {"at": where + size})
        if job.field_exports:
            reserve_subfolder(job.output / "exports", settings)
        targets = (
            job.measure if job.measure is None or means_all(job.measure) else sha256(job.measure)
        )
        self._measurements = self._reserve(
            MEASUREMENTS, job.measure, [settings, targets, job.chip, job.forced]
        )
        self._artificial = self._reserve(
            ARTIFICIAL_STARS, job.artificial_stars, [settings, job.artificial_stars, job.seed]
        )

    def _reserve(self, name: str, wanted: object, request: list[object]) -> PartedTable:
        table = PartedTable(self.job.output / name, json_hash([_PARTS_VERSION, request])[:32])
        if wanted:
            with lock(self.job.output):
                table.reserve()
        return table

    def write(self, image: AnalysedImage) -> None:
        """Write all that was requested of one image, and then raise InputError if a part failed."""
        job, problems = self.job, list[str]()
        if job.measure is not None:
            self._measure(image, problems)
        if self.requests.adds_stars_to(image) and not self._artificial.part(image.name).exists():
            table = artificial_star_table(image, job.artificial_stars, job.seed)
            self._artificial.write_part(image.name, table, image.exposure.unit)
        for row, draws in self.requests.psfs(image, problems):
            draws.write(path := job.output / "psfs" / f"{image.name}_{row}.fits")
            for name in job.psf_exports:
                draws.write(path.with_name(path.stem + exporter(name).ENDING), name)
            self.psf_files.append(path)
        if self.requests.matches(image):
            try:
                self._match(image)
            except InputError as error:
                problems.append(str(error))
        exports = [] if self.requests.only_if_named(image) else job.field_exports
        for name in exports:
            export_field(image, name, job.output / "exports")
        if isinstance(image, FrameAnalysis) and (exports or self.requests.targets[image.name]):
            warn_of_outliers(image)
        if problems:
            raise InputError("; ".join(problems[:3]))

    def _match(self, image: AnalysedImage) -> None:
        """Write an image's matched copy and its kernel, unless they are current."""
        job, target = self.job, self.requests.match_target
        assert target is not None
        other = target_frame(target, self.requests.series) if isinstance(target, str) else image
        key = json_hash(
            [target, *(field_hash(self.results, f, job.method) for f in (image, other))]
        )
        path = _own_path(job.output, image.name, MATCHED, MATCHED)
        kernel = kernel_path(job.output, image.name, target)
        earlier = MatchedFile.read(image.name, path) if path.exists() else None
        if earlier is None or earlier.key != key or not kernel.exists():
            matched = self.requests.match(image)
            if earlier is not None and earlier.target != target:
                rename_to_backup(path)
            write_kernel(matched, image.field.origin, kernel)
            write_matched(matched, key, path)
        self.matched_files.append(file := MatchedFile.read(image.name, path))
        for warning in file.warnings:
            warn(f"{image.name}: {warning}")

    def _measure(self, image: AnalysedImage, problems: list[str]) -> None:
        """Measure an image. If it cannot be read, earlier results for this request are kept."""
        parted, measurer = self._measurements, self.requests.measurer
        assert measurer is not None
        try:
            part = self.requests.measure(image)
        except InputError as error:
            problems.append(str(error))
            if parted.part(image.name).exists():
                return
            part = measurer.unmeasured(image, self.requests.only_if_named(image))
        if part.residuals:
            path = _own_path(self.job.output, image.name, "residual", "residual")
            _write_residuals(image, part.residuals, parted.key, path)
            self.residual_files.append(path)
        parted.write_part(image.name, part.table, part.unit)

    def write_measurements(self, shard: list[str]) -> Table | None:
        """Write `measurements.ecsv` and the light curves, unless another shard is unfinished."""
        if (measurer := self.requests.measurer) is None:
            return None
        frames, paths = self.requests.series.names, self.results.paths
        awaited = [n for n in frames if n not in shard and not paths(n).failure.exists()]
        with lock(self.job.output):
            parts = self._measurements.read_parts([*self.mosaics, *frames])
            if not parts or set(awaited) - set(parts):
                return None
            table = measurer.combine({name: Part(*part) for name, part in parts.items()})
            self._measurements.write(table)
            if len(frames) > 1:
                from pixelpsf.results.report.photometry import write_light_curves  # Slow to import.

                write_light_curves(table, self.job.output / "figures")
        return table

    def write_artificial_stars(self) -> Table | None:
        """Write `artificial_stars.ecsv` and its figure, for the images that have been tested."""
        if not self.job.artificial_stars:
            return None
        from pixelpsf.results.report.photometry import write_completeness  # Slow to import.

        with lock(self.job.output):
            if not (
                parts := self._artificial.read_parts(self.mosaics or self.requests.series.names)
            ):
                return None
            self._artificial.write(table := stack_images(parts))
            write_completeness(table, self.job.output / "figures")
        return table
