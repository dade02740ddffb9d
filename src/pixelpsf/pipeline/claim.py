"""Keeping one run's results apart from another's."""

import itertools
import json
import re
import shutil
from collections import Counter
from pathlib import Path
from typing import Any

from filelock import FileLock

from pixelpsf import __version__
from pixelpsf.errors import InputError, warn
from pixelpsf.files import atomic_path, fits_stem, open_fits, sha256, write_text
from pixelpsf.pipeline.job import Job
from pixelpsf.prior.storage import PRIOR_FILE, find_prior
from pixelpsf.results.fits_files import FORMAT_VERSION
from pixelpsf.results.folder import MANIFEST, FramePaths, Results, open_results

_OUR_NAMES = ("catalog.ecsv", "comparison.ecsv", "report.html", "stars", "cutouts", PRIOR_FILE)


def lock(folder: Path) -> FileLock:
    """Held while one shard changes what all of them share."""
    folder.mkdir(parents=True, exist_ok=True)
    return FileLock(folder / ".lock")


def name_frames(paths: list[Path]) -> dict[str, Path]:
    """A name for each input: its file's, with its folder's in front if two are alike."""

    def safe(text: str) -> str:
        # ECSV takes a leading # for a comment, and a leading dot hides a file.
        return re.sub(r"^[#. ]", "_", "".join(c if c.isprintable() else "_" for c in text))

    counts = Counter(fits_stem(path).casefold() for path in paths)
    named: dict[str, Path] = {}
    for path in paths:
        stem = fits_stem(path)
        name = safe(
            stem if counts[stem.casefold()] == 1 else f"{path.absolute().parent.name}_{stem}"
        )
        if name in named:
            raise InputError(f"{named[name]} and {path} would share their results; give only one")
        named[name] = path
    return dict(sorted(named.items()))


def claim_folder(job: Job, sources: dict[str, Path], mine: list[str]) -> Results:
    """Start a results folder, or resume one that has the same frames, prior and settings."""
    folder, settings = job.output, json.loads(json.dumps(job.sampling_settings()))
    advice = "choose another output=, or delete that folder"
    with lock(folder):
        earlier = open_results(folder, job.device) if (folder / MANIFEST).exists() else None
        if earlier is None and (found := [n for n in _OUR_NAMES if (folder / n).exists()]):
            raise InputError(f"{folder} already holds {found[0]}; {advice}")
        if earlier is not None and earlier.frames:
            if changed := [
                name for name in settings if earlier.settings.get(name) != settings[name]
            ]:
                raise InputError(
                    f"{folder} holds results with other {', '.join(changed)}; {advice}"
                )
            if others := sorted(set(earlier.frames) - set(sources)):
                raise InputError(f"{folder} holds results of another input ({others[0]}); {advice}")
        else:
            manifest = {
                "format_version": FORMAT_VERSION,
                "version": __version__,
                "settings": settings,
            }
            write_text(folder / MANIFEST, json.dumps(manifest, indent=2))
        copy = folder / PRIOR_FILE
        if not copy.exists() or sha256(copy) != settings["prior"]:
            with atomic_path(copy) as scratch:
                shutil.copyfile(find_prior(job.prior), scratch)
    results = Results(folder, settings, job.device)
    for name in mine:
        if (stored := FramePaths.of(results, name).dataset).exists():
            with open_fits(stored) as hdus:
                known = hdus[0].header["SOURCE"]
            if not stored.samefile(sources[name]) and known != sha256(sources[name]):
                raise InputError(f"{sources[name]} has changed since {folder} was made; {advice}")
    return results


def warn_of_unused_settings(job: Job, results: Results) -> None:
    """A folder that is only read keeps its own settings, whatever else was typed."""
    asked, defaults = job.sampling_settings(), Job(job.input, job.output).sampling_settings()
    if unused := [k for k, v in asked.items() if v not in (defaults[k], results.settings.get(k))]:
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
            names = (folder.with_name(f"{folder.name}.{n}") for n in itertools.count(1))
            aside = folder.rename(next(name for name in names if not name.exists()))
            warn(f"{folder} answered another request; it is now {aside}")
        write_text(marker, wanted)
