"""What was built, kept on disk. Whatever is wrong with the cache costs only the time of a build."""

import hashlib
import json
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

import numpy as np
from filelock import FileLock
from platformdirs import user_cache_path

from pixelpsf import __version__
from pixelpsf.auto_prior.recipes import BUILDER_VERSION, Recipe, build, describe
from pixelpsf.errors import InputError
from pixelpsf.io.files import atomic_path, sha256, write_text
from pixelpsf.options.sources import Telescope
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import hashed, load_prior, save_prior
from pixelpsf.psf.raster import Array
from pixelpsf.templates.halo import diffraction_pattern

# Seconds to wait for another job's build. One that takes longer has probably been suspended.
LOCK_TIMEOUT = 60

Built = TypeVar("Built")


def cache_folder() -> Path:
    chosen = os.environ.get("PIXELPSF_CACHE")
    return Path(chosen).expanduser() if chosen else user_cache_path("pixelpsf")


@lru_cache(maxsize=2)
def prior_for(recipe: Recipe) -> Prior:
    """The recipe's prior: from memory, else from the cache, else built and stored."""
    return _cached(
        describe(recipe), ".safetensors", lambda: hashed(build(recipe)), save_prior, load_prior
    )


@lru_cache(maxsize=2)
def pattern_for(telescope: Telescope) -> Array:
    """The telescope's diffraction pattern, likewise."""
    recipe = [BUILDER_VERSION, asdict(telescope)]
    return _cached(recipe, ".npy", lambda: diffraction_pattern(telescope), _save_array, np.load)


def _cached(
    recipe: object,
    suffix: str,
    make: Callable[[], Built],
    save: Callable[[Built, Path], object],
    load: Callable[[Path], Built],
) -> Built:
    key = json.dumps([__version__, recipe]).encode()
    try:
        path = cache_folder() / f"{hashlib.sha256(key).hexdigest()[:24]}{suffix}"
    except (RuntimeError, OSError):  # An account with no home, as in some containers.
        return make()
    if (built := _read(path, load)) is not None:
        return built
    with ExitStack() as held:
        with suppress(OSError, NotImplementedError):  # Read-only, timed out, or without locks.
            path.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(path.with_suffix(".lock"), timeout=LOCK_TIMEOUT))
        if (built := _read(path, load)) is None:
            built = make()
            with suppress(OSError):
                save(built, path)
                write_text(path.with_suffix(".sha256"), sha256(path))
        return built


def _read(path: Path, load: Callable[[Path], Built]) -> Built | None:
    """What is stored, if it has the hash that was written beside it."""
    with suppress(OSError, InputError):
        if path.with_suffix(".sha256").read_bytes() == sha256(path).encode():
            return load(path)
    return None


def _save_array(array: Array, path: Path) -> None:
    with atomic_path(path) as scratch, scratch.open("wb") as stream:
        np.save(stream, array)
