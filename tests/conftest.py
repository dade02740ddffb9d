import gc
import importlib
import os
import shutil
import socket
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings
from threadpoolctl import threadpool_limits

from pixelpsf import load_prior
from pixelpsf.numerics.threads import reuse_freed_memory
from pixelpsf.prior.auto import choice, recipes
from pixelpsf.prior.base_fit import fit_base
from pixelpsf.prior.options import Model, TrainingSettings
from pixelpsf.prior.storage import save_prior
from pixelpsf.prior.templates.sources import read_templates
from tests.helpers import leading, write_grid

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")
# The tests run side by side, one to a core.
torch.set_num_threads(1)
threadpool_limits(1)
os.environ["OMP_NUM_THREADS"] = "1"
reuse_freed_memory()
gc.set_threshold(100_000)

# A star's time goes mostly on its prior's modes, so tests of other things take only this many.
FEW_MODES = 64


def pytest_configure(config):
    """A cache of built priors for this run alone, which workers and subprocesses inherit."""
    if not hasattr(config, "workerinput"):
        folder = os.environ["PIXELPSF_CACHE"] = tempfile.mkdtemp(prefix="pixelpsf-cache-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    resolve = socket.getaddrinfo

    def guarded(host, *arguments, **options):
        assert host in ("127.0.0.1", "localhost", None), f"a test tried to reach {host}"
        return resolve(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def reference():
    """Finds a file of real HST data by its name."""
    folder = os.environ.get("PIXELPSF_REFERENCE_DATA")
    if not folder:
        pytest.skip("PIXELPSF_REFERENCE_DATA is not set")
    return lambda name: next(Path(folder).resolve().glob(f"*/{name}"))


@pytest.fixture(scope="session")
def prior():
    return load_prior()


@pytest.fixture(scope="session")
def small_prior_file(prior, tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "prior.safetensors"
    save_prior(leading(prior, FEW_MODES), path)
    return path


@pytest.fixture(scope="session")
def small_prior(small_prior_file):
    return load_prior(small_prior_file)


@pytest.fixture(scope="session")
def small_build(tmp_path_factory):
    """Builds a recipe's prior with few modes, apart from the cache of the real ones."""

    @cache
    def build(recipe):
        path = tmp_path_factory.mktemp("built") / "prior.safetensors"
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(recipes, "MAX_RANK", FEW_MODES)
            patch.setattr(recipes, "N_TEMPLATES", 2 * FEW_MODES)
            save_prior(recipes.build(recipe), path)
        return load_prior(path)

    return build


@pytest.fixture
def small_builds(monkeypatch, small_build):
    """`prior=auto` chooses as it always does, but what it builds is small."""
    monkeypatch.setattr(choice, "prior_for", small_build)


@pytest.fixture
def small_image_priors(monkeypatch):
    """A prior made from an image's own stars has 64 modes."""
    monkeypatch.setattr(recipes, "MAX_RANK", 192)
    monkeypatch.setattr(recipes, "N_TEMPLATES", 384)


@pytest.fixture
def small_priors(monkeypatch, small_builds, small_prior):
    """And so is the shipped prior."""
    monkeypatch.setattr(choice, "shipped_prior", lambda: small_prior)


@pytest.fixture(scope="session")
def grid_file(tmp_path_factory):
    return write_grid(tmp_path_factory.mktemp("grid") / "grid.fits")


@pytest.fixture(scope="session")
def gaussian_prior(grid_file):
    """A small prior with no network."""
    model = Model(n_templates=256, rank=24, n_frequencies=32)
    return fit_base(read_templates(grid_file), TrainingSettings(model))


@pytest.fixture
def command(monkeypatch, capfd, tmp_path):
    """Runs a command in this process, from an empty folder; returns (status, stdout, stderr)."""

    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [f"pixelpsf-{name}", *map(str, arguments)])
        try:
            importlib.import_module(f"pixelpsf.commands.{name}").main()
            status = 0
        except SystemExit as stop:
            status = stop.code
        return status, *capfd.readouterr()

    return run
