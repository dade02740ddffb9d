import errno
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from pixelpsf.io.files import sha256
from pixelpsf.prior.auto import cache, recipes
from pixelpsf.prior.auto.recipes import GenericRecipe
from pixelpsf.prior.storage import save_prior

RECIPE = GenericRecipe(3.0)
# Bypass the in-memory cache, to behave as a new process does.
fetch = cache.prior_for.__wrapped__


@pytest.fixture
def builds(monkeypatch, tmp_path, gaussian_prior):
    """Use an empty cache in `tmp_path` and a fast builder, and list the recipes it builds."""
    asked = []

    def build(recipe):
        asked.append(recipe)
        time.sleep(0.1)  # Long enough for concurrent jobs to overlap.
        return gaussian_prior

    monkeypatch.setenv("PIXELPSF_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "build", build)
    return asked


def test_a_recipe_is_built_once_until_the_builder_changes(builds, monkeypatch):
    fetch(RECIPE), fetch(RECIPE), fetch(GenericRecipe(4.0))
    assert builds == [RECIPE, GenericRecipe(4.0)]
    monkeypatch.setattr(recipes, "BUILDER_VERSION", recipes.BUILDER_VERSION + 1)
    fetch(RECIPE)
    assert len(builds) == 3


def test_built_and_cached_priors_have_the_hash_of_their_saved_file(builds, tmp_path):
    for prior in (fetch(RECIPE), fetch(RECIPE)):
        save_prior(prior, tmp_path / "copy")
        assert prior.sha256 == sha256(tmp_path / "copy")


def test_concurrent_jobs_build_once(builds):
    with ThreadPoolExecutor(4) as jobs:
        hashes = {prior.sha256 for prior in jobs.map(fetch, [RECIPE] * 4)}
    assert len(builds) == len(hashes) == 1


@pytest.mark.parametrize("ending", ["safetensors", "sha256"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[: len(data) // 2],
        lambda data: data[:-3] + bytes([data[-3] ^ 1]) + data[-2:],
    ],
    ids=["cut", "one bit"],
)
def test_a_damaged_entry_is_built_again_and_mended(builds, tmp_path, ending, damage):
    whole = fetch(RECIPE).sha256
    (path,) = tmp_path.glob(f"cache/*.{ending}")
    path.write_bytes(damage(path.read_bytes()))
    assert fetch(RECIPE).sha256 == fetch(RECIPE).sha256 == whole
    assert len(builds) == 2


def test_a_cache_that_cannot_be_made_costs_only_time(builds, tmp_path):
    (tmp_path / "cache").write_text("a file, where the folder should be")
    assert fetch(RECIPE).sha256 == fetch(RECIPE).sha256
    assert len(builds) == 2


def test_an_account_with_no_home_costs_only_time(builds, monkeypatch):
    monkeypatch.setenv("PIXELPSF_CACHE", "~no-such-account/cache")
    assert fetch(RECIPE).sha256 == fetch(RECIPE).sha256
    assert len(builds) == 2


def test_a_full_disk_leaves_no_partial_entry(builds, tmp_path, monkeypatch):
    def fail(path, data):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fail)
    assert fetch(RECIPE).sha256
    assert {path.suffix for path in (tmp_path / "cache").iterdir()} <= {".lock"}


def test_a_job_that_holds_the_lock_for_too_long_is_not_waited_for(builds, tmp_path, monkeypatch):
    fetch(RECIPE)
    (path,) = tmp_path.glob("cache/*.safetensors")
    path.unlink()
    monkeypatch.setattr(cache, "LOCK_TIMEOUT", 0.1)
    with cache.FileLock(path.with_suffix(".lock")), ThreadPoolExecutor(1) as job:
        job.submit(fetch, RECIPE).result(timeout=20)
    assert len(builds) == 2
