"""Priors, cutout datasets and results that earlier releases stored still open."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from astropy.table import Table

import pixelpsf
from pixelpsf.analysis.stars import reuse_stars
from pixelpsf.images.dataset import read_dataset
from pixelpsf.results.job import Job
from pixelpsf.results.run import run
from tests.helpers import ok_rows

ROOT = Path(__file__).parents[1]
# A run on one simulated star, with a small Gaussian prior. Never regenerate it.
FORMAT_1 = ROOT / "tests" / "format_1"
# Two simulated frames, each with a small prior of its own; one is wide, smoothed, and in MJy/sr on
# a sloping sky. Never regenerate it.
FORMAT_2 = ROOT / "tests" / "format_2"
# One star, with a dated dataset and a prior whose network serves any base; and what that network
# made of one input. Never regenerate it.
FORMAT_3 = ROOT / "tests" / "format_3"
# Two dithers of a star with a colour, their mosaic, a PSF and a measurement: datasets of format 4
# in results of format 3. Never regenerate it.
FORMAT_4 = ROOT / "tests" / "format_4"
# A dataset of three stars, trailed along x, with the PSFs of its scene. Never regenerate it.
FORMAT_5 = ROOT / "tests" / "format_5"
# A dataset with further stars for the field, and the profiles of bright stars. Their simulated PSF
# has 90.7% of its light within 10 pixels. Never regenerate it.
FORMAT_6 = ROOT / "tests" / "format_6"
# A prior that names its backbone, a small MLP, and what that made of one input.
# Never regenerate it.
FORMAT_4_PRIOR = ROOT / "tests" / "format_4_prior"


def test_format_1_results_cutouts_and_priors_still_open(tmp_path):
    results = pixelpsf.open_results(shutil.copytree(FORMAT_1, tmp_path / "old"))
    (star,) = results.catalog
    stored = results.posterior(star["id"]).summary()
    for name in ("x", "y", "flux", "chi2"):
        assert stored[name] == pytest.approx(star[name])
    assert results.field().at(30, 30).psf.shape == (2, 127, 127)
    assert pixelpsf.read_psf(results.folder / "psfs/star_0.fits").psf.shape == (2, 127, 127)
    again = Job(results.folder / "cutouts", tmp_path / "new", prior=results.folder, report=False)
    assert run(again).overview.stars["flux"][0] == pytest.approx(star["flux"], rel=0.02)


def test_a_format_1_run_resumes_under_todays_defaults(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "old")
    before = ok_rows(folder)["flux"].tolist()
    outcome = run(Job(folder / "cutouts", folder, n_samples=2, baselines=(), report=False))
    assert (outcome.failures, outcome.overview.stars["flux"].tolist()) == ([], before)
    assert outcome.overview.stars["flux"].unit == "electron/s"


def test_format_2_results_cutouts_and_priors_still_open(tmp_path):
    results = pixelpsf.open_results(shutil.copytree(FORMAT_2, tmp_path / "old"))
    assert results.catalog["flux_unit"].tolist() == ["electron / s", "MJy / sr"]
    for star, oversampling in zip(results.catalog, (4, 2), strict=True):
        posterior, field = results.posterior(star["id"]), results.field(star["frame"])
        for name in ("x", "y", "flux", "chi2"):
            assert posterior.summary()[name] == pytest.approx(star[name])
        assert results.prior_of(star["frame"]).oversampling == oversampling
        stored = pixelpsf.read_psf(results.folder / f"psfs/{star['frame']}_0.fits")
        assert stored.oversampling == field.at(30, 30).oversampling == oversampling
    assert (posterior.background.shape, posterior.cutout.correlation.ndim) == ((2, 64, 64), 2)
    assert field.noise.correlation > 0.5


@pytest.mark.parametrize("folder", [FORMAT_3, FORMAT_4_PRIOR])
def test_format_3_and_4_priors_still_denoise_as_they_did(folder):
    prior = pixelpsf.load_prior(folder)
    noisy, sigma = prior.base.variances.sqrt()[None], torch.full((1,), 10.0)
    denoised = prior.denoiser.denoise_coefficients(noisy, sigma).numpy()
    assert denoised == pytest.approx(np.load(folder / "denoised.npy"), rel=1e-3, abs=1e-4)


def test_format_3_cutouts_still_open():
    dataset = read_dataset(FORMAT_3 / "cutouts/star_flt.fits")
    assert (int(dataset.exposure.epoch), len(dataset.cutouts)) == (2023, 1)


def test_format_4_cutouts_and_a_mosaic_still_open():
    results = pixelpsf.open_results(FORMAT_4)
    assert (results.mosaics, len(results.catalog)) == (["m_drz"], 2)
    dataset = results.dataset(results.frames[0])
    assert dataset.flags[1].at(np.array([41, 42]), np.array(38), (70, 70)).tolist() == [4, 0]
    assert dataset.star(0).colour == 1.2
    stored = pixelpsf.read_psf(FORMAT_4 / "psfs/m_drz_0.fits")
    again = results.field().at(stored.x, stored.y, size=5)
    assert again.image() == pytest.approx(stored.image(), abs=0.03 * stored.image().max())
    assert (stored.modes.shape, 0.8 < stored.enclosed < 1) == ((60, 19, 19), True)
    (measured,) = Table.read(FORMAT_4 / "measurements.ecsv")
    assert (measured["frame"], measured["status"]) == ("m_drz", "ok")


def test_a_run_of_format_4_cutouts_resumes_with_its_own_draws(tmp_path):
    folder = shutil.copytree(FORMAT_4, tmp_path / "old")
    before = ok_rows(folder)["flux"].tolist()
    (folder / "catalog.ecsv").unlink()
    max((folder / "stars").iterdir()).unlink()
    outcome = run(Job(folder, folder, baselines=(), report=False))
    kept, sampled = outcome.overview.stars["flux"]
    assert (outcome.failures, kept) == ([], before[0])
    assert sampled == pytest.approx(before[1], rel=0.02)


def test_format_5_cutouts_still_give_the_prior_of_their_image():
    dataset, prior = reuse_stars(read_dataset(FORMAT_5 / "trailed.fits"), "auto", None)
    assert (len(dataset.cutouts), dataset.psfs.shape) == (3, (3, 128, 128))
    above_half = prior.mean_psf > prior.mean_psf.max() / 2
    assert above_half[64].sum() > 1.7 * above_half[:, 64].sum()


def test_format_6_cutouts_still_give_all_stars_and_the_measured_wings():
    dataset = read_dataset(FORMAT_6 / "halo.fits")
    assert (len(dataset.cutouts), len(dataset.further), dataset.rolls) == (2, 3, ((31.5, 1),))
    field = pixelpsf.fit_image(FORMAT_6 / "halo.fits", diagnostics=False, sampler="gaussian")
    assert field.n_stars == 2 + 3
    assert field.at(150, 150).encircled_energy(10).mean() == pytest.approx(0.907, abs=0.015)
