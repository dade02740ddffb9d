"""A results folder as the store of an analysis, and the hashes that tell when a file is stale."""

import json
import threading
from dataclasses import asdict, replace
from pathlib import Path

from astropy.table import Table

from pixelpsf.analysis.analysis import Analysis
from pixelpsf.analysis.diagnostics import Comparison, star_catalog, star_shapes
from pixelpsf.analysis.frame import FrameAnalysis
from pixelpsf.analysis.mosaic import AnalysedImage
from pixelpsf.analysis.options import Options
from pixelpsf.analysis.stars import user_prior
from pixelpsf.analysis.store import Pixels, Store, read_pixels, require_unchanged
from pixelpsf.analysis.survey import compare_with_survey
from pixelpsf.analysis.tables import star_id
from pixelpsf.errors import InputError, Progress
from pixelpsf.images.dataset import CutoutDataset, write_dataset
from pixelpsf.images.options import MAP_OPTIONS, Calibration
from pixelpsf.images.tables.positions import PositionTable
from pixelpsf.inference.posterior import Posterior
from pixelpsf.inference.psfex import programs_are_installed
from pixelpsf.inference.samplers import stored_sampler
from pixelpsf.io.files import PathLike, json_hash, sha256, split_extension
from pixelpsf.io.fits import primary_value
from pixelpsf.io.inputs import find_files
from pixelpsf.prior.names import AUTOMATIC_PRIORS
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.headers import Origin
from pixelpsf.results.folder import Run
from pixelpsf.results.opening import MAP_FILES, map_files, store_prior
from pixelpsf.results.record import SIMULATED, SURVEY, FrameRecord, write_record
from pixelpsf.results.star_files import read_posterior, write_posterior
from pixelpsf.version import __version__

# This is part of a record's key, so that a record with older tables or columns is made again.
_RECORD_VERSION = 2
# Reading and writing FITS files changes the process's warning filters, so threads take turns.
_FITS_LOCK = threading.Lock()


class FolderStore(Store):
    """Keeps an analysis's stars, priors and posteriors in a results folder."""

    def __init__(self, results: Run, calibration: Calibration) -> None:
        self.results, self.stars_are_listed = results, bool(results.settings["stars"])
        self._given_maps = map_files(calibration)

    def __contains__(self, name: str) -> bool:
        return self.results.paths(name).dataset.exists()

    def add(self, name: str, dataset: CutoutDataset, prior: Prior) -> None:
        store_prior(self.results, prior)
        write_dataset(dataset, self.results.paths(name).dataset)

    def dataset(self, name: str) -> CutoutDataset:
        return self.results.dataset(name)

    def prior(self, dataset: CutoutDataset) -> Prior:
        return self.results.prior_for(dataset)

    def posterior(self, name: str, row: int) -> Posterior | None:
        path = self.results.star_path(star_id(name, row))
        with _FITS_LOCK:
            return read_posterior(path) if path.exists() else None

    def add_posterior(self, row: int, posterior: Posterior, origin: Origin) -> None:
        with _FITS_LOCK:
            write_posterior(posterior, origin, self.results.star_path(star_id(origin.frame, row)))

    def pixels(self, name: str, dataset: CutoutDataset) -> Pixels:
        if not (file := self.results.inputs.files.get(name)):
            raise InputError(
                "measure= needs the frame itself, and this older folder does not say where it is; "
                "run its command again with measure="
            )
        remedy = "; give it as input=, with this folder as output="
        pixels = read_pixels(require_unchanged(Path(file), dataset, remedy), self._calibration())
        if pixels[0].chips.keys() != dataset.geometry.keys():
            raise InputError(
                f"an earlier release took the bands or exposures of {file} for chips; run it into "
                "a new output="
            )
        return pixels

    def _calibration(self) -> Calibration:
        """Rebuild the run's calibration. A map that was given again replaces the recorded path."""
        options, record = (
            dict(self.results.settings["calibration"]),
            self.results.folder / MAP_FILES,
        )
        files = (json.loads(record.read_text()) if record.exists() else {}) | self._given_maps
        for name in filter(options.get, MAP_OPTIONS):
            (known, extension), (path, _) = options[name], split_extension(files.get(name, ""))
            if not Path(path).is_file() or sha256(path) != known:
                raise InputError(
                    f"measure= needs the run's {name} map, which is gone or changed; give it as "
                    f"{name}="
                )
            options[name] = path + extension
        return Calibration(**options)


def open_analysis(
    results: Run, names: list[str], options: Options, stars: PositionTable | None = None
) -> Analysis:
    """Set up the analysis of a folder's frames. The folder's settings override the `options`."""
    settings, sampler, prior = results.settings, options.sampler, results.settings["prior"]
    # The folder records only the name of a user's own sampler, so the given one is preferred.
    if asdict(sampler) != settings["sampler"]:
        sampler = stored_sampler(settings["sampler"])
    if prior not in AUTOMATIC_PRIORS:
        label = "stored" if options.prior in AUTOMATIC_PRIORS else Path(options.prior).name
        prior = user_prior(results.prior, label)
    store = FolderStore(results, options.calibration)
    stated = {name: settings["calibration"].get(name) for name in ("camera", "filter")}
    options = replace(
        options,
        prior=prior,
        sampler=sampler,
        n_samples=settings["n_samples"],
        seed=settings["seed"],
        calibration=replace(options.calibration, **{k: v for k, v in stated.items() if v}),
    )
    return Analysis(names, results.inputs.groups, options, store, stars)


def library_hash(library: PathLike | None) -> str | None:
    """Hash the contents of the STDPSF file, or of the folder of files, given as `library=`."""
    return None if library is None else json_hash([sha256(file) for file in find_files(library)])


def field_hash(results: Run, image: AnalysedImage, method: str) -> str:
    """Hash everything that an image's field depends on, so that stale files can be recognised."""
    if not isinstance(image, FrameAnalysis):
        first = next(iter(image.frames.values()))
        return json_hash([field_hash(results, first, method), image.mosaic.key])
    names = image.group.names
    libraries = [library_hash(image.group.library_path(name)) for name in names]
    sources = [image.group.datasets[name].source_sha256 for name in names]
    stars = [method, image.field_rows(method)]
    return json_hash([__version__, results.settings, names, sources, libraries, stars])


def update_record(frame: FrameAnalysis, results: Run, progress: Progress) -> None:
    """Write a frame's record, unless it is current. This samples any stars that have no file."""
    options, paths, rows = frame.options, results.paths(frame.name), frame.dataset.cutouts
    path = paths.record if options.diagnostics else paths.quick_record
    compared = [list(options.baselines), options.leave_one_out, programs_are_installed()]
    key = json_hash(
        [_RECORD_VERSION, field_hash(results, frame, "joint"), options.method, compared]
    )
    star_paths = [results.star_path(star_id(frame.name, row)) for row in rows]
    sampled = not options.diagnostics or all(map(Path.exists, star_paths))
    if sampled and path.exists() and primary_value(path, "KEY") == key:
        return
    tables, gallery, notes = {}, {}, [SIMULATED] if frame.exposure.simulated else []
    if options.diagnostics:
        # These stars were sampled earlier, but exposures that were added since have rejected them.
        for row in frame.group.matches.statuses[frame.name].keys() - rows:
            results.star_path(star_id(frame.name, row)).unlink(missing_ok=True)
        frame.sampled_stars(progress)
        progress("predicting each star from the others, and comparing methods")
        comparison = Comparison(frame)
        tables, gallery, notes = comparison.tables, comparison.gallery, notes + comparison.notes
        tables["star_shapes"] = star_shapes(frame)
        if survey := compare_with_survey(frame):
            tables[SURVEY] = Table([survey._asdict()])
    tables = {"catalog": star_catalog(frame)} | tables
    write_record(
        FrameRecord(key, tables, gallery, notes, frame.dataset.facts()), frame.origin, path
    )
