"""Opening a job's results folder, so that the results of different runs are never mixed."""

import json
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from pixelpsf.errors import InputError, warn
from pixelpsf.images.options import MAP_OPTIONS, Calibration
from pixelpsf.io.files import atomic_path, file_of, json_hash, rename_to_backup, sha256, write_text
from pixelpsf.io.fits import primary_value
from pixelpsf.io.inputs import MANIFEST, is_results_folder
from pixelpsf.prior.names import AUTOMATIC_PRIORS, DEFAULT_PRIOR, PRIOR_FILE, find_prior
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import save_prior
from pixelpsf.results.folder import Inputs, Run
from pixelpsf.results.job import Job

_OUR_NAMES = ("catalog.ecsv", "comparison.ecsv", "report.html", "stars", "cutouts", PRIOR_FILE)
# This file records the paths of a run's noise maps and mask. The settings have only their hashes,
# so that the files can be moved.
MAP_FILES = ".maps.json"


def lock(folder: Path, name: str = "") -> FileLock:
    """Make the lock that a shard must hold to change a folder, or a named part of the folder."""
    folder.mkdir(parents=True, exist_ok=True)
    return FileLock(folder / f".{name}lock")


@contextmanager
def exclusive_use(job: Job) -> Iterator[None]:
    """Hold a job's output folder. Raise InputError if a run with other options is using it.

    The shards of one run share the folder. Each holds a lock that is named after the run's options,
    and the system releases that lock if the process is killed.
    """
    key = json_hash([repr(replace(job, shard=0, device="")), list(map(sha256, job.tables))])[:32]
    own = FileLock(job.output / ".running" / f"{key}.{uuid.uuid4().hex}")
    with lock(job.output):
        for path in job.output.glob(".running/*"):
            try:
                with FileLock(path, blocking=False):
                    path.unlink(missing_ok=True)
            except Timeout:
                if path.stem != key:
                    raise InputError(
                        f"another run with different options is writing to {job.output}; wait for "
                        "it to finish, or choose another output="
                    ) from None
        own.acquire()
    try:
        yield
    finally:
        with suppress(OSError), lock(job.output):
            own.release()
            Path(own.lock_file).unlink(missing_ok=True)
            Path(own.lock_file).parent.rmdir()


def reopen_folder(job: Job) -> Run | None:
    """Open the results folder that is a job's input, unless its stars are to be sampled anew.

    The folder's own settings are used, with a warning if the job's settings differ.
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

    `sources` has the file of every frame, and `groups` the exposures that are fitted together. The
    files of the frames in this job's `shard` must not have changed since they were first read.
    """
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
        elif earlier is None or earlier.settings != settings:  # Otherwise a shard may need it.
            prior_copy.unlink(missing_ok=True)
        files = {name: str(path.resolve()) for name, path in sources.items()}
        results = Run(folder, settings, job.device, Inputs(files, groups), job.trust_code)
        if earlier is not None and earlier.frames and not earlier.inputs.files:
            results = replace(results, inputs=Inputs(files))  # Older folders fitted frames alone.
        elif earlier is None or (earlier.settings, earlier.inputs) != (settings, results.inputs):
            results.write_manifest()
        copied = prior_copy.exists() and sha256(prior_copy) == settings["prior"]
        if job.prior not in AUTOMATIC_PRIORS and not copied:
            _copy(find_prior(job.prior), prior_copy)
    for name in shard:
        source, stored = file_of(sources[name]), results.paths(name).dataset
        was_read = stored.exists() and not stored.samefile(source)
        if was_read and primary_value(stored, "SOURCE") != sha256(source):
            raise InputError(f"{source} has changed since {folder} was made; {advice}")
    if maps := map_files(job.calibration):
        write_text(folder / MAP_FILES, json.dumps(maps))
    return results


def _changed_settings(job: Job, earlier: Run) -> list[str]:
    """List the settings in which a job differs from a folder, allowing for older formats."""
    asked, defaults = job.sampling_settings(), Job(job.input, job.output).sampling_settings()
    stored = earlier.settings
    if "calibrate_noise" not in stored["calibration"]:  # Format 1 had no automatic settings.
        if asked["prior"] == "auto":
            asked["prior"] = stored["prior"]
        if asked["selection"]["max_stars"] == "auto":
            asked["selection"]["max_stars"] = None
    if not earlier.inputs.files and asked["sampler"]["levels"] == defaults["sampler"]["levels"]:
        asked["sampler"]["levels"] = stored["sampler"]["levels"]  # Before format 3 it was 16.
    stored = stored | {"calibration": defaults["calibration"] | stored["calibration"]}
    # Older folders do not record the star finder. Their stars are kept, whichever is asked for.
    stored = stored | {"selection": {"finder": asked["selection"]["finder"]} | stored["selection"]}
    return [name for name in asked if asked[name] != stored.get(name)]


def map_files(calibration: Calibration) -> dict[str, str]:
    """Return the absolute path of each noise map or mask that was given as a separate file."""
    given = {name: getattr(calibration, name) for name in MAP_OPTIONS}
    return {name: str(Path(file).expanduser().absolute()) for name, file in given.items() if file}


def store_prior(results: Run, prior: Prior) -> None:
    """Store a frame's prior in a results folder, unless the folder already has it."""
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
    """Reserve `folder` for one request. If it holds the files of another request, rename it."""
    marker, wanted = folder / ".request", json.dumps(request, sort_keys=True)
    with lock(folder.parent):
        if marker.exists() and marker.read_text() == wanted:
            return
        if folder.exists() and any(folder.glob("[!.]*")):
            rename_to_backup(folder)
        write_text(marker, wanted)
