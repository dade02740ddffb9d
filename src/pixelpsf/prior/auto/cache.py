"""The disk cache of built priors. If the cache is unusable, the prior is simply rebuilt."""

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

from pixelpsf.errors import InputError
from pixelpsf.io.files import atomic_path, sha256, write_text
from pixelpsf.prior.auto.recipes import BUILDER_VERSION, Recipe, build, describe
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import load_prior, save_prior, with_hash
from pixelpsf.prior.templates.halo import diffraction_pattern
from pixelpsf.prior.templates.options import Telescope
from pixelpsf.psf.grid import Array
from pixelpsf.version import __version__

# Seconds to wait for another process to finish a build. A slower process is probably suspended.
LOCK_TIMEOUT = 60

Built = TypeVar("Built")


@lru_cache(maxsize=2)
def prior_for(recipe: Recipe) -> Prior:
    """Load from the cache, or build, the prior that `recipe` specifies, with its file hash set."""
    return _load_or_build(
        describe(recipe), ".safetensors", lambda: with_hash(build(recipe)), save_prior, load_prior
    )


@lru_cache(maxsize=2)
def pattern_for(telescope: Telescope) -> Array:
    """Return a telescope's `diffraction_pattern`, from memory or the disk cache, or compute it."""
    recipe = [BUILDER_VERSION, asdict(telescope)]
    return _load_or_build(
        recipe, ".npy", lambda: diffraction_pattern(telescope), save_array, np.load
    )


def _load_or_build(
    recipe: object,
    suffix: str,
    make: Callable[[], Built],
    save: Callable[[Built, Path], object],
    load: Callable[[Path], Built],
) -> Built:
    """Load the cache entry keyed by `recipe`, or build and save it under a file lock."""
    key = json.dumps([__version__, recipe]).encode()
    try:
        folder = Path(os.environ.get("PIXELPSF_CACHE") or user_cache_path("pixelpsf")).expanduser()
    except (RuntimeError, OSError):  # The account has no home directory, as in some containers.
        return make()
    path = folder / f"{hashlib.sha256(key).hexdigest()[:24]}{suffix}"
    if (built := _load_if_intact(path, load)) is not None:
        return built
    with ExitStack() as held:
        with suppress(OSError, NotImplementedError):  # Go on unlocked if locking fails.
            path.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(path.with_suffix(".lock"), timeout=LOCK_TIMEOUT))
        if (built := _load_if_intact(path, load)) is None:
            built = make()
            with suppress(OSError):
                save(built, path)
                write_text(path.with_suffix(".sha256"), sha256(path))
        return built


def _load_if_intact(path: Path, load: Callable[[Path], Built]) -> Built | None:
    """Load a cache entry, or return None if it is unreadable or differs from its stored hash."""
    with suppress(OSError, InputError):
        if path.with_suffix(".sha256").read_bytes() == sha256(path).encode():
            return load(path)
    return None


def save_array(array: Array, path: Path) -> None:
    """Write a .npy file atomically."""
    with atomic_path(path) as scratch, scratch.open("wb") as stream:
        np.save(stream, array)
