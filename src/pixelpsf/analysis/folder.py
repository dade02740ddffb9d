"""Opening a job's results folder, so that the results of different runs are never mixed."""

import json
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock

from pixelpsf.analysis.job import Job
from pixelpsf.errors import InputError, warn
from pixelpsf.images.options import MAP_OPTIONS, Calibration, split_extension
from pixelpsf.io.files import atomic_path, rename_to_backup, sha256, write_text
from pixelpsf.io.fits import primary_value
from pixelpsf.io.inputs import MANIFEST, is_results_folder
from pixelpsf.prior.names import AUTOMATIC_PRIORS, DEFAULT_PRIOR, PRIOR_FILE, find_prior
from pixelpsf.prior.prior import Prior, usable_device
from pixelpsf.prior.storage import load_prior, save_prior
from pixelpsf.results.folder import Inputs, Run

_OUR_NAMES = ("catalog.ecsv", "comparison.ecsv", "report.html", "stars", "cutouts", PRIOR_FILE)
# Where a run's separate maps are. Its settings have only their hashes, so that they may move.
_MAP_FILES = ".maps.json"


def lock(folder: Path, name: str = "") -> FileLock:
    """Make the lock that a shard holds to change a folder, or the part of it with this `name`."""
    folder.mkdir(parents=True, exist_ok=True)
    return FileLock(folder / f".{name}lock")


def reopen_folder(job: Job) -> Run | None:
    """Open the results folder that is a job's input, unless its stars are to be sampled anew.

    The folder keeps its own settings. A warning names any others that the job has.
    """
    if not is_results_folder(job.input):
        return None
    results = Run.open(str(job.input), job.device, trust_code=job.trust_code)
    if not (job.has_requests or job.writes_to(results.folder)):
        return None
    asked, defaults = job.sampling_settings(), Job(job.input, job.output).sampling_settings()
    if unused := [key for key in _changed_settings(job, results) if asked[key] != defaults[key]]:
        warn(
            f"{results.folder} keeps its own {', '.join(unused)}; to sample again with yours, "
            f"give input={results.folder / 'cutouts'} and another output="
        )
    return results


def start_folder(
    job: Job, sources: dict[str, Path], shard: list[str], groups: list[list[str]]
) -> Run:
    """Start a results folder, or resume one that has the same frames, prior and settings.

    Parameters
    ----------
    job : Job
        The options, with the folder as `output`.
    sources : dict[str, Path]
        The file of each of the run's frames, by name.
    shard : list of str
        The frames that this job works on. Their files must be as they were when first read.
    groups : list of list of str
        The exposures that are fitted together.

    Returns
    -------
    Run
        The folder, with its manifest and a copy of any prior that the job names.
    """
    # A bad device or prior is refused before the folder is touched.
    usable_device(job.device)
    if job.prior not in AUTOMATIC_PRIORS:
        load_prior(job.prior, trust_code=job.trust_code)
    folder, settings = job.output, job.sampling_settings()
    advice = "choose another output=, or delete that folder"
    with lock(folder):
        earlier = Run.open(folder) if (folder / MANIFEST).exists() else None
        if earlier is None and (found := [n for n in _OUR_NAMES if (folder / n).exists()]):
            raise InputError(f"{folder} already holds {found[0]}; {advice}")
        prior_copy = folder / PRIOR_FILE
        if earlier is not None and earlier.frames:
            if changed := ", ".join(_changed_settings(job, earlier)):
                raise InputError(f"{folder} holds results with other {changed}; {advice}")
            if others := sorted(set(earlier.frames) - set(sources)):
                raise InputError(f"{folder} holds results of another input ({others[0]}); {advice}")
            settings = earlier.settings
        elif earlier is None or earlier.settings != settings:  # Else another shard is using it.
            prior_copy.unlink(missing_ok=True)
        files = {name: str(path.resolve()) for name, path in sources.items()}
        results = Run(folder, settings, job.device, Inputs(files, groups), job.trust_code)
        if earlier is not None and earlier.frames and not earlier.inputs.files:
            results = replace(results, inputs=Inputs(files))  # Its fields were each fitted alone.
        elif earlier is None or (earlier.settings, earlier.inputs) != (settings, results.inputs):
            results.write_manifest()
        copied = prior_copy.exists() and sha256(prior_copy) == settings["prior"]
        if job.prior not in AUTOMATIC_PRIORS and not copied:
            _copy(find_prior(job.prior), prior_copy)
    for name in shard:
        source, stored = sources[name], results.paths(name).dataset
        was_read = stored.exists() and not stored.samefile(source)
        if was_read and primary_value(stored, "SOURCE") != sha256(source):
            raise InputError(f"{source} has changed since {folder} was made; {advice}")
    if maps := _map_files(job):
        write_text(folder / _MAP_FILES, json.dumps(maps))
    return results


def _changed_settings(job: Job, earlier: Run) -> list[str]:
    """Name a job's settings that differ from a folder's, which may be older than some options."""
    asked, defaults = job.sampling_settings(), Job(job.input, job.output).sampling_settings()
    stored = earlier.settings
    if "calibrate_noise" not in stored["calibration"]:  # Format 1: nothing was automatic.
        if asked["prior"] == "auto":
            asked["prior"] = stored["prior"]
        if asked["selection"]["max_stars"] == "auto":
            asked["selection"]["max_stars"] = None
    if not earlier.inputs.files and asked["sampler"]["levels"] == defaults["sampler"]["levels"]:
        asked["sampler"]["levels"] = stored["sampler"]["levels"]  # Before format 3 it was 16.
    stored = stored | {"calibration": defaults["calibration"] | stored["calibration"]}
    # Older folders knew only one finder, and the stars that they hold stay.
    stored = stored | {"selection": {"finder": asked["selection"]["finder"]} | stored["selection"]}
    return [name for name in asked if asked[name] != stored.get(name)]


def _map_files(job: Job) -> dict[str, str]:
    given = {name: getattr(job.calibration, name) for name in MAP_OPTIONS}
    return {name: str(Path(file).expanduser().absolute()) for name, file in given.items() if file}


def stored_calibration(job: Job, results: Run) -> Calibration:
    """Rebuild a folder's calibration, with each map where the job has it, or else where it was."""
    options, record = dict(results.settings["calibration"]), results.folder / _MAP_FILES
    files = (json.loads(record.read_text()) if record.exists() else {}) | _map_files(job)
    for name in filter(options.get, MAP_OPTIONS):
        (known, extension), (path, _) = options[name], split_extension(files.get(name, ""))
        if not Path(path).is_file() or sha256(path) != known:
            raise InputError(
                f"measure= needs the run's {name} map, which is gone or changed; give it as {name}="
            )
        options[name] = path + extension
    return Calibration(**options)


def store_prior(results: Run, prior: Prior) -> None:
    """Store a frame's prior in a results folder, unless it is there."""
    with lock(results.folder):
        path = results.folder / PRIOR_FILE
        if path.exists() and sha256(path) != prior.sha256:
            path = results.prior_path(prior.sha256)
        if path.exists():
            return
        if sha256(shipped := find_prior(DEFAULT_PRIOR)) == prior.sha256:
            _copy(shipped, path)
        else:
            save_prior(prior, path)


def _copy(source: Path, target: Path) -> None:
    with atomic_path(target) as scratch:
        shutil.copyfile(source, scratch)


def reserve_subfolder(folder: Path, request: dict[str, Any]) -> None:
    """Mark `folder` as holding the files of one request, and move those of another one aside."""
    marker, wanted = folder / ".request", json.dumps(request, sort_keys=True)
    with lock(folder.parent):
        if marker.exists() and marker.read_text() == wanted:
            return
        if folder.exists() and any(folder.glob("[!.]*")):
            rename_to_backup(folder)
        write_text(marker, wanted)
