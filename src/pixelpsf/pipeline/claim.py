"""Keeping one run's results apart from another's."""

import json
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock

from pixelpsf.errors import InputError, warn
from pixelpsf.io.files import atomic_path, set_aside, sha256, write_text
from pixelpsf.io.fits import open_fits
from pixelpsf.io.inputs import MANIFEST
from pixelpsf.options.priors import AUTOMATIC, DEFAULT_PRIOR, PRIOR_FILE, find_prior
from pixelpsf.pipeline.job import Job
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import save_prior
from pixelpsf.results.folder import Inputs, Run

_OUR_NAMES = ("catalog.ecsv", "comparison.ecsv", "report.html", "stars", "cutouts", PRIOR_FILE)


def lock(folder: Path, name: str = "") -> FileLock:
    """Held while one shard changes what all of them share, or the part of it that has this name."""
    folder.mkdir(parents=True, exist_ok=True)
    return FileLock(folder / f".{name}lock")


def claim_folder(
    job: Job, sources: dict[str, Path], mine: list[str], groups: list[list[str]]
) -> Run:
    """Start a results folder, or resume one that has the same frames, prior and settings."""
    folder, settings = job.output, _settings(job)
    advice = "choose another output=, or delete that folder"
    with lock(folder):
        earlier = Run.open(folder) if (folder / MANIFEST).exists() else None
        if earlier is None and (found := [n for n in _OUR_NAMES if (folder / n).exists()]):
            raise InputError(f"{folder} already holds {found[0]}; {advice}")
        if earlier is not None and earlier.frames:
            if changed := _changed_settings(job, earlier):
                raise InputError(
                    f"{folder} holds results with other {', '.join(changed)}; {advice}"
                )
            if others := sorted(set(earlier.frames) - set(sources)):
                raise InputError(f"{folder} holds results of another input ({others[0]}); {advice}")
            settings = earlier.settings
        else:
            (folder / PRIOR_FILE).unlink(missing_ok=True)
        files = {name: str(path.resolve()) for name, path in sources.items()}
        results = Run(folder, settings, job.device, Inputs(files, groups), job.trust_code)
        if earlier is not None and earlier.frames and not earlier.inputs.files:
            results = replace(results, inputs=Inputs(files))  # Its fields were each fitted alone.
        elif earlier is None or (earlier.settings, earlier.inputs) != (settings, results.inputs):
            results.write_manifest()
        copy = folder / PRIOR_FILE
        if job.prior not in AUTOMATIC and not (copy.exists() and sha256(copy) == settings["prior"]):
            _copy(find_prior(job.prior), copy)
    for name in mine:
        if (stored := results.paths(name).dataset).exists():
            with open_fits(stored) as hdus:
                known = hdus[0].header["SOURCE"]
            if not stored.samefile(sources[name]) and known != sha256(sources[name]):
                raise InputError(f"{sources[name]} has changed since {folder} was made; {advice}")
    return results


def _changed_settings(job: Job, earlier: Run) -> list[str]:
    """Where a job's settings differ from a folder's, which may be older than some options."""
    asked, defaults = (_settings(j) for j in (job, Job(job.input, job.output)))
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


def _settings(job: Job) -> dict[str, Any]:
    """As a manifest holds them."""
    return json.loads(json.dumps(job.sampling_settings()))


def _copy(source: Path, target: Path) -> None:
    with atomic_path(target) as scratch:
        shutil.copyfile(source, scratch)


def keep_prior(results: Run, prior: Prior) -> None:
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


def warn_of_unused_settings(job: Job, results: Run) -> None:
    """A folder that is only read keeps its own settings, whatever else was typed."""
    asked, defaults = _settings(job), _settings(Job(job.input, job.output))
    if unused := [
        name for name in _changed_settings(job, results) if asked[name] != defaults[name]
    ]:
        warn(
            f"{results.folder} keeps its own {', '.join(unused)}; to sample again with yours, "
            f"give input={results.folder / 'cutouts'} and another output="
        )


def claim_subfolder(folder: Path, request: dict[str, Any]) -> None:
    """Make `folder` hold the answers to one request, moving those to an earlier one aside."""
    marker, wanted = folder / ".request", json.dumps(request, sort_keys=True)
    with lock(folder.parent):
        if marker.exists() and marker.read_text() == wanted:
            return
        if folder.exists() and any(folder.glob("[!.]*")):
            set_aside(folder)
        write_text(marker, wanted)
