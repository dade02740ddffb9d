"""Writing each image's central PSF, and what `psf_at=`, `measure=` and `exports=` ask for."""

import itertools
import shutil
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

from astropy.io import fits
from astropy.table import Table

from pixelpsf.analysis.frame import FrameAnalysis
from pixelpsf.analysis.measuring import Part
from pixelpsf.analysis.mosaic import AnalysedImage
from pixelpsf.analysis.requests import Requests, central_psfs, export_field, warn_of_outliers
from pixelpsf.errors import InputError
from pixelpsf.images.dataset import read_table
from pixelpsf.io.files import atomic_path, escape_for_header, json_hash, rename_to_backup, sha256
from pixelpsf.io.fits import open_fits, primary_value, write_fits
from pixelpsf.psf.exports import exporter
from pixelpsf.psf.exports._images import write_kernels
from pixelpsf.results.folder import Run
from pixelpsf.results.job import Job
from pixelpsf.results.opening import lock, reserve_subfolder
from pixelpsf.results.store import field_hash, library_hash

MEASUREMENTS = "measurements.ecsv"
_CENTRAL_USAGE = [
    "The mean PSF at X, Y: a star at the centre of a pixel, on the image's",
    "own pixels. For the PSF at a target, oversampled and with its",
    "uncertainty, run pixelpsf-sample with x= and y=, or with ra= and dec=.",
]


def write_central_psf(image: AnalysedImage, results: Run, folder: Path) -> None:
    """Write `<frame>_psf.fits`, the mean PSF at the centre of each chip, unless it is current."""
    path, key = _central_path(folder, image.name), field_hash(results, image, "joint")
    if not path.exists() or primary_value(path, "INPUTS") != key:
        psfs = central_psfs(image)
        origin = replace(psfs[0].origin, cards={**psfs[0].origin.cards, "INPUTS": key})
        write_kernels("kernel", [replace(p, origin=origin) for p in psfs], 1, _CENTRAL_USAGE, path)


def central_psf_files(folder: Path, names: list[str]) -> list[Path]:
    """List the files of the central PSFs that a folder has for some images."""
    return list(filter(Path.exists, (_central_path(folder, name) for name in names)))


def _central_path(folder: Path, name: str) -> Path:
    """Name the file of a central PSF. A number is added if the user has a file of that name."""
    path, numbers = folder / f"{name}_psf.fits", itertools.count(1)
    while path.exists():
        with suppress(InputError):
            if primary_value(path, "PIXELPSF") == "kernel" and primary_value(path, "INPUTS"):
                break
        path = folder / f"{name}_psf.{next(numbers)}.fits"
    return path


class Outputs:
    """Writes the answers to a job's requests, one image at a time.

    The files of an earlier, different request are renamed when this is created. Each image's
    measurements go to a separate file, so that shards can share the work.
    """

    def __init__(self, job: Job, results: Run, requests: Requests, mosaics: list[str]) -> None:
        self.job, self.results, self.requests, self.mosaics = job, results, requests, mosaics
        self.psf_files: list[Path] = []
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
        if job.measure is not None:
            forced = ["forced"] if job.forced else []
            self._key = json_hash([settings, sha256(job.measure), job.chip, reference, *forced])[
                :32
            ]
            self._reserve_measurements()
        if job.field_exports:
            reserve_subfolder(job.output / "exports", settings)

    def _reserve_measurements(self) -> None:
        """Rename the table of any other request, and delete that request's partial results."""
        with lock(self.job.output):
            table = self.job.output / MEASUREMENTS
            if table.exists() and self._key.encode() not in table.read_bytes():
                rename_to_backup(table)
            for parts in self.job.output.glob(".measurements/*"):
                if parts.name != self._key:
                    shutil.rmtree(parts, ignore_errors=True)

    def _part_path(self, name: str) -> Path:
        return self.job.output / ".measurements" / self._key / f"{name}.fits"

    def write(self, image: AnalysedImage) -> None:
        """Write all that was requested of one image, and then raise InputError if a part failed."""
        job, problems = self.job, list[str]()
        if job.measure is not None:
            self._write_part(image, problems)
        for row, draws in self.requests.psfs(image, problems):
            draws.write(path := job.output / "psfs" / f"{image.name}_{row}.fits")
            for name in job.psf_exports:
                draws.write(path.with_name(path.stem + exporter(name).ENDING), name)
            self.psf_files.append(path)
        exports = [] if self.requests.only_if_named(image) else job.field_exports
        for name in exports:
            export_field(image, name, job.output / "exports")
        if isinstance(image, FrameAnalysis) and (exports or self.requests.targets[image.name]):
            warn_of_outliers(image)
        if problems:
            raise InputError("; ".join(problems[:3]))

    def _write_part(self, image: AnalysedImage, problems: list[str]) -> None:
        """Measure an image. If it cannot be read, earlier results for this request are kept."""
        path, measurer = self._part_path(image.name), self.requests.measurer
        assert measurer is not None
        try:
            table = self.requests.measure(image)
        except InputError as error:
            problems.append(str(error))
            if path.exists():
                return
            table = measurer.unmeasured(image, self.requests.only_if_named(image))
        hdu = fits.BinTableHDU(table)
        hdu.header["BUNIT"] = escape_for_header(image.exposure.unit)
        write_fits(path, [fits.PrimaryHDU(), hdu])

    def _read_part(self, name: str) -> Part:
        with open_fits(self._part_path(name)) as hdus:
            return Part(read_table(hdus[1]), hdus[1].header["BUNIT"])

    def write_measurements(self, shard: list[str]) -> Table | None:
        """Write `measurements.ecsv` and the light curves, unless another shard is unfinished."""
        if (measurer := self.requests.measurer) is None:
            return None
        frames, paths = self.requests.series.names, self.results.paths
        awaited = [n for n in frames if n not in shard and not paths(n).failure.exists()]
        with lock(self.job.output):
            names = [name for name in [*self.mosaics, *frames] if self._part_path(name).exists()]
            if not names or set(awaited) - set(names):
                return None
            table = measurer.combine({name: self._read_part(name) for name in names})
            table.meta["request"] = self._key
            with (
                atomic_path(self.job.output / MEASUREMENTS) as path,
                path.open("w", encoding="utf-8") as stream,
            ):
                table.write(stream, format="ascii.ecsv")
            if len(frames) > 1:
                from pixelpsf.results.report.figures import write_light_curves  # Slow to import.

                write_light_curves(table, self.job.output / "figures")
        return table
