"""Whole runs with `measure=`, on two distorted exposures and their mosaic."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from pixelpsf import PixelPSFWarning, Sampler
from pixelpsf.field.options import Drizzling
from pixelpsf.prior.storage import save_prior
from pixelpsf.results.job import Job
from pixelpsf.results.run import run
from pixelpsf.training.simulation.frames import EXPOSURE_TIME
from tests.field.mosaic.dithers import POINTINGS, distorted, dithered, sources
from tests.field.mosaic.drizzled import drizzled, expose, grid_around

FRAMES = ["jsim01a0q_flt", "jsim01a1q_flt"]
# Two stars, and then the targets: a source, an empty place, and a place off the frames.
X, Y = [45.2, 50.4, 140.3, 100.5, 400], [42.6, 110.8, 120.4, 60.2, 70]
ELECTRONS = [9e4, 5e4, 3e4, 0, 0]
# One electron a second is 26.4 AB.
PHOTFNU = 1e-7


@pytest.fixture(scope="module")
def job(gaussian_prior, tmp_path_factory):
    """One that has been run as two shards."""
    folder, template = tmp_path_factory.mktemp("measure"), distorted(gaussian_prior)
    template[0].header["PHOTFNU"] = PHOTFNU
    sky, rng = sources(template, X, Y, ELECTRONS), np.random.default_rng(0)
    exposures = dithered(template, POINTINGS[:2])
    exposures = [expose(hdus, gaussian_prior.mean_at, sky, rng) for hdus in exposures]
    for name, hdus in zip(FRAMES, exposures, strict=True):
        hdus.writeto(folder / f"{name}.fits")
    grid = grid_around(template, 0.04)
    drizzled(exposures, grid, Drizzling("square", 0.8)).writeto(folder / "m_drz.fits")
    fits.writeto(folder / "mask.fits", (np.indices((150, 170))[1] < 3).astype(np.uint8))
    save_prior(gaussian_prior, folder / "prior.safetensors")
    sky["ra", "dec"][:2].write(folder / "stars.csv")
    sky["dec"][2] += 0.03 / 3600
    sky["ra", "dec"][2:].write(folder / "targets.csv")
    job = Job(
        folder / "*_flt.fits",
        folder / "out",
        stars=folder / "stars.csv",
        prior=folder / "prior.safetensors",
        sampler=Sampler("gaussian"),
        n_samples=8,
        measure=folder / "targets.csv",
        diagnostics=False,
    )
    job = replace(job, calibration=replace(job.calibration, mask=folder / "mask.fits"))
    assert not run(replace(job, shard=1, n_shards=2)).measured
    assert not (job.output / "measurements.ecsv").exists()
    assert run(replace(job, shard=0, n_shards=2)).measured == {"ok": 4, "off_frame": 2}
    return job


@pytest.fixture
def results(job, tmp_path):
    return shutil.copytree(job.output, tmp_path / "results")


def assert_is_the_source(row, gaussian_prior):
    truth = sources(distorted(gaussian_prior), X, Y, ELECTRONS)[2]
    magnitude = 26.4 - 2.5 * np.log10(truth["electrons"] / EXPOSURE_TIME / row["enclosed"])
    assert abs(row["mag"] - magnitude) < 3 * row["mag_err"] < 0.05
    for axis in ("ra", "dec"):
        assert abs(row[axis] - truth[axis]) < 4 * row[f"{axis}_err"] < 0.005 / 3600


def test_shards_leave_one_table_with_every_row_on_every_frame(job, gaussian_prior):
    table = Table.read(job.output / "measurements.ecsv")
    assert table["row", "frame"].as_array().tolist() == [(r, f) for r in range(3) for f in FRAMES]
    assert table["status"].tolist() == ["ok"] * 4 + ["off_frame"] * 2
    assert table["flux"].unit == "electron / s"
    for row in table[:2]:
        assert_is_the_source(row, gaussian_prior)
    for row in table[2:4]:
        assert row["held"]
        assert abs(row["flux"]) < 3 * row["flux_err"]
        assert np.isnan(row["mag"]) == (row["flux"] <= 0)


@pytest.mark.filterwarnings("always::pixelpsf.PixelPSFWarning")
def test_a_folder_is_measured_later_and_keeps_the_earlier_table(job, results, command):
    earlier = (results / "measurements.ecsv").read_text()
    rows = [(140, 120, FRAMES[0]), (-9, 20, FRAMES[0]), (50, 50, "other")]
    Table(rows=rows, names=("x", "y", "frame")).write(results.parent / "später.csv")
    status, out, errors = command("sample", f"input={results}", "measure=später.csv")
    assert (status, "Measurements (1 ok" in out + errors) == (0, True)
    assert (results / "measurements.1.ecsv").read_text() == earlier
    table = Table.read(results / "measurements.ecsv")
    assert table["status"].tolist() == ["ok", "off_frame", "not_measured"]
    first = Table.read(earlier, format="ascii.ecsv")[0]
    assert table["flux"][0] == pytest.approx(first["flux"], abs=0.3 * first["flux_err"])


@pytest.mark.parametrize("lost", [f"{FRAMES[0]}.fits", "mask.fits"])
def test_a_file_that_is_gone_is_named_and_costs_no_earlier_rows(job, results, lost):
    path, earlier = job.output.parent / lost, Table.read(results / "measurements.ecsv")
    path.rename(moved := results / "moved")
    try:
        failures = run(Job(results, results, measure=job.measure, shard=0, n_shards=2)).failures
    finally:
        moved.rename(path)
    assert [("measure= needs" in line, "is gone" in line) for line in failures] == [(True, True)]
    assert Table.read(results / "measurements.ecsv")["flux"][0] == earlier["flux"][0]


def test_a_mosaic_is_measured_in_place_of_its_exposures(job, results, gaussian_prior):
    mosaic = job.output.parent / "m_drz.fits"
    with pytest.warns(PixelPSFWarning, match="answered another request"):
        assert not run(Job(results, results, measure=job.measure, mosaic=mosaic)).failures
    table = Table.read(results / "measurements.ecsv")
    assert table["frame"].tolist() == ["m_drz"] * 3
    assert table["status"].tolist() == ["ok", "ok", "off_frame"]
    assert_is_the_source(table[0], gaussian_prior)


def test_a_run_warns_of_zero_points_that_disagree(job, tmp_path):
    with fits.open(job.output.parent / f"{FRAMES[0]}.fits") as hdus:
        hdus[0].header["MAGZP"] = 20.0
        hdus.writeto(tmp_path / "a_flt.fits")
    with pytest.warns(PixelPSFWarning, match="a_flt: .* by PHOTFNU, 20.00 by MAGZP"):
        run(replace(job, input=tmp_path / "a_flt.fits", output=tmp_path / "out"))
