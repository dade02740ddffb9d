"""Fields of more stars than are fitted alone. The stars are drawn from formulae."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from astropy.io import fits
from scipy import ndimage, signal

from pixelpsf import Cutout, Sampler
from pixelpsf.field import compression
from pixelpsf.field.features import prior_features
from pixelpsf.field.joint import joint_field
from pixelpsf.field.spatial import Observation, SpatialBasis, StarScatter
from pixelpsf.field.validation.misfit import measure_misfit
from pixelpsf.images.dataset import read_dataset, write_dataset
from pixelpsf.images.geometry import Geometry
from pixelpsf.psf.grid import FINE
from pixelpsf.psf.layout import Position
from pixelpsf.psf.rendering import render
from tests.photometry.moffat_frames import FWHM, SKY, fitted, lattice, moffat, starlight

CHIPS = {1: Geometry((2000, 2000))}
# Resampling by this kernel correlates the noise and keeps its variance.
RESAMPLING = np.outer([1, 4, 1], [1, 4, 1]) / 18


@pytest.fixture(autouse=True)
def few_leading_stars(monkeypatch):
    monkeypatch.setattr(compression, "_N_LEADING", 4)


def cutout_of(light, rng, corner=(0, 0), kernel=None, extra=0):
    kernel = np.ones((1, 1)) if kernel is None else kernel
    noise = ndimage.convolve(rng.normal(size=light.shape), kernel, mode="wrap")
    correlation = signal.correlate(kernel, kernel, method="direct")
    data = light + extra + np.sqrt(SKY + light) * noise
    return Cutout(data, SKY + light, corner=corner, correlation=correlation / correlation.max())


@pytest.mark.parametrize("noise", ["white", "correlated", "confused"])
def test_batched_stars_measure_known_weights_with_unit_errors(small_prior, rng, noise):
    features = prior_features(small_prior)
    weights = torch.zeros(len(features.rank))
    weights[:3], weights[10:30] = torch.tensor([0.03, -0.02, 0.01]), 0.002
    truth = small_prior.mean_psf + features.combine(weights).numpy()

    def star(flux):
        faint = 0
        if noise == "confused":
            faint = signal.fftconvolve(rng.normal(0, 100, (32, 32)), truth[4::4, 4::4], "same")
        kernel = RESAMPLING if noise == "correlated" else None
        return cutout_of(flux * render(truth, *rng.uniform(-1, 1, 2)), rng, (0, 0), kernel, faint)

    cutouts = [star(flux) for flux in [1e6] * 4 + [2e4] * 48]
    seen = [Observation(cutout.detector_position) for cutout in cutouts]
    basis, means = SpatialBasis(small_prior, CHIPS, 1, seen), [lambda *_: small_prior.mean_psf]
    batches = compression.StarCompressor(
        cutouts, seen, means, features, basis, small_prior, Sampler("gaussian")
    ).batches()[4:]
    assert [len(batch) for batch in batches] == [16, 16, 16]
    residuals = torch.cat([(batch.data - batch.design @ weights).ravel() for batch in batches])
    signals = torch.cat([(batch.design @ weights).ravel() for batch in batches])
    assert residuals.std() == pytest.approx(1, abs=0.12)
    assert abs(residuals @ signals / signals.norm()) < 3.5
    assert signals.norm() > 12


def test_faint_stars_that_are_wider_do_not_bias_the_field(small_prior, rng):
    wider = ndimage.gaussian_filter(small_prior.mean_psf, 1.2)
    cutouts = [
        cutout_of(flux * render(psf, *rng.uniform(-0.5, 0.5, 2)), rng, tuple(corner))
        for (flux, psf), corner in zip(
            [(5e4, small_prior.mean_psf)] * 4 + [(2e4, wider)] * 96,
            rng.integers(0, 1960, (100, 2)),
            strict=True,
        )
    ]
    (psf,) = joint_field(cutouts, small_prior, CHIPS, 2, 0, Sampler("gaussian")).means([(1, 9, 9)])
    assert np.linalg.norm(psf - small_prior.mean_psf) < 0.4 * np.linalg.norm(psf - wider)


def test_a_chip_without_bright_stars_may_have_a_very_different_psf(small_prior, rng, monkeypatch):
    usual = small_prior.mean_psf
    tailed = FINE.normalise(0.7 * usual + 0.3 * np.roll(usual, 6, 1), 10)
    cutouts = [
        replace(cutout_of(flux * render(psf, *rng.uniform(-0.5, 0.5, 2)), rng, at), chip=chip)
        for chip, flux, psf, count in ((1, 1e6, usual, 8), (2, 2e5, tailed, 32))
        for at in map(tuple, rng.integers(0, 1960, (count, 2)))
    ]

    def error():
        field = joint_field(cutouts, small_prior, CHIPS | {2: CHIPS[1]}, 2, 0, Sampler("gaussian"))
        star = Cutout(1e7 * render(tailed, 0.2, 0.1), np.ones((32, 32)))
        return measure_misfit(star, field.means([(2, 900, 900)])[0]).squared ** 0.5

    linearised_again = error()
    monkeypatch.setattr(compression, "_MAX_DISTANCE", np.inf)
    assert linearised_again < 0.025 < 0.04 < error()


def test_draws_are_wider_where_the_stars_scatter_more(rng):
    places = lattice(10, 10, 200, rng)
    stars = [Observation(Position(1, x, y)) for x, y in places]
    factors = torch.from_numpy(np.where(np.abs(places[:, 0] - 500) < 50, 20.0, 1.0))
    scatter = StarScatter(stars, factors, CHIPS, 7, rng)
    on_seam, far = (scatter(Observation(Position(1, x, 1000))).mean() for x in (500, 1500))
    assert on_seam > 5 * far
    everywhere = np.mean([scatter(star).mean() for star in stars])
    assert everywhere == pytest.approx(float(factors.mean()), rel=0.05)


def width(chip, x):
    """Three chips of different widths. The first also has four waves along its length."""
    return FWHM * (1 + [0.05 * np.sin(np.pi * x / 120), 0.08, -0.05][chip - 1])


@pytest.fixture(scope="module")
def camera():
    rng, hdus = np.random.default_rng(3), [fits.PrimaryHDU()]
    for chip in (1, 2, 3):
        light = np.zeros((200, 960))
        for x, y in lattice(*((24, 4) if chip == 1 else (6, 2)), 40, rng, jitter=8):
            light += starlight(light.shape, [(x, y)], rng.uniform(4e4, 2e5), width(chip, x))
        image = rng.poisson(SKY + light).astype("f4")
        hdus.append(fits.ImageHDU(image, fits.Header({"CCDNUM": chip}), "SCI", ver=chip))
    return fits.HDUList(hdus)


@pytest.fixture(scope="module")
def wide_field(camera, small_build):
    return fitted(camera, small_build, leave_one_out=False)


def test_the_field_uses_all_stars_and_follows_each_chip(wide_field):
    catalog = wide_field.catalog
    assert (catalog["status"] == "ok").sum() == 80
    assert catalog["in_field"].sum() == wide_field.n_stars > 110
    assert set(catalog["status"][catalog["in_field"]]) == {"ok", "not_selected"}
    for chip, x in ((1, 300), (1, 420), (1, 660), (2, 100), (3, 100)):
        truth = moffat(FINE.offsets, FINE.offsets[:, None], width(chip, x))
        error = wide_field.means([(chip, x, 80)])[0] - FINE.normalise(truth, 10)
        assert np.linalg.norm(error) < 0.015 * np.linalg.norm(truth)


def test_an_explicit_limit_applies_to_the_field(camera, small_build):
    field = fitted(camera, small_build, leave_one_out=False, max_stars=3)
    assert field.n_stars == field.catalog["in_field"].sum() == 3


def test_further_stars_are_stored_with_the_dataset(wide_field, camera, tmp_path):
    dataset = wide_field.source.image.dataset
    write_dataset(dataset, tmp_path / "stars.fits")
    again = read_dataset(tmp_path / "stars.fits")
    assert again.field_rows == dataset.field_rows
    assert len(again.further) > 30
    for row in again.further:
        before, after = dataset.star(row), again.star(row)
        assert (after.chip, after.corner) == (before.chip, before.corner)
        assert np.array_equal(after.light, before.light)
        assert np.array_equal(after.inverse_error, before.inverse_error)
        x, y = after.centre
        assert after.data[16, 16] == pytest.approx(camera[after.chip].data[y, x], rel=0.01)
