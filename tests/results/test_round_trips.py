import tempfile
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from pixelpsf import Cutout, InputError, Posterior
from pixelpsf.images.dataset import CutoutDataset, read_dataset, write_dataset
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.psf.headers import Origin
from pixelpsf.results.star_files import read_posterior, write_posterior

seeds, texts = st.integers(0, 2**32), st.text(max_size=90).map(str.strip)


def random_cutout(rng, exposure):
    data, variance, neighbours = rng.normal(2, 1, (3, 32, 32))
    data[0, 0] = np.nan
    mask, corner = rng.integers(0, 2, (32, 32), np.uint8) * 16, rng.integers(-16, 4000, 2).tolist()
    return Cutout(data, variance, mask, neighbours, tuple(corner), 2, (374.0, -5.0), exposure)


def assert_same(one, other):
    for name in type(one).__dataclass_fields__.keys() - {"cutout"}:
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name), name)


@given(seeds, st.integers(1, 3), texts)
def test_a_star_file(seed, n, text):
    rng = np.random.default_rng(seed)
    psf, model = rng.random((n, 128, 128), np.float32), rng.random((n, 32, 32), np.float32)
    posterior = Posterior(random_cutout(rng, text), psf, *rng.normal(size=(4, n)), model, 1.25)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "star.fits"
        write_posterior(posterior, Origin(text, "moment", "cubic", seed, "f" * 64, 10.0), path)
        copy = read_posterior(path)
    assert_same(copy, posterior)
    assert_same(copy.cutout, posterior.cutout)


def random_dataset(rng, n, text):
    candidates = Table({"chip": np.full(n, 2), "x": rng.random(n), "status": np.full(n, "ok")})
    return CutoutDataset(
        Exposure(12.5, text, None, text),
        {2: Geometry((40, 50), (374.0, -5.0))},
        {2: rng.random((4, 5))},
        candidates,
        {row: random_cutout(rng, text) for row in range(n)},
    )


@given(seeds, st.integers(0, 3), texts)
def test_a_cutout_dataset(seed, n, text):
    dataset = random_dataset(np.random.default_rng(seed), n, text)
    with tempfile.TemporaryDirectory() as folder:
        write_dataset(dataset, Path(folder) / "cutouts.fits")
        copy = read_dataset(Path(folder) / "cutouts.fits")
    assert copy.exposure == dataset.exposure
    assert copy.candidates.as_array().tolist() == dataset.candidates.as_array().tolist()
    assert_same(copy.geometry[2], dataset.geometry[2])
    assert copy.cutouts.keys() == dataset.cutouts.keys()
    for row, cutout in dataset.cutouts.items():
        assert_same(copy.cutouts[row], cutout)


def test_a_newer_format_is_refused(tmp_path, rng):
    write_dataset(random_dataset(rng, 1, ""), path := tmp_path / "cutouts.fits")
    fits.setval(path, "FORMATV", value=99)
    with pytest.raises(InputError, match="format 99 is newer"):
        read_dataset(path)
