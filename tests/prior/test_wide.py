"""The wide family, against GalSim's PSFs, which it was not trained on."""

import galsim
import numpy as np
import pytest

from pixelpsf import Cutout, fit_image, sample_posterior
from pixelpsf.prior.auto.choice import wide_prior
from pixelpsf.prior.storage import load_prior, save_prior
from pixelpsf.prior.templates import scale_free
from pixelpsf.psf.grid import FINE, PSFGrid
from pixelpsf.psf.rendering import render
from pixelpsf.training.metrics import psf_error
from pixelpsf.training.simulation.stars import simulate_star
from pixelpsf.training.simulation.wide_family import draw_wide_psfs

SEEING = galsim.Kolmogorov(fwhm=2.2)
SHAPES = [
    galsim.Convolve(SEEING, galsim.Box(7, 0.01).rotate(0.5 * galsim.radians)),
    (SEEING.shift(-1.5, -1) + SEEING.shift(1.5, 1)) / 2,
    galsim.Convolve(SEEING, (galsim.TopHat(3.5, flux=1.16) - galsim.TopHat(1.3, flux=0.16))),
]


def epsf(profile, psf_grid=FINE):
    image = galsim.ImageD(128, 128, scale=1 / psf_grid.oversampling, xmin=0, ymin=0)
    blurred = galsim.Convolve(profile, galsim.Pixel(1))
    return blurred.drawImage(image, center=(64, 64), method="no_pixel").array


@pytest.mark.parametrize(("size", "psf_grid"), [(0.5, FINE), (1.7, FINE), (4.0, PSFGrid(2))])
def test_a_scale_free_gaussian_becomes_galsims_epsf(size, psf_grid):
    profile, matrix = np.exp(-(scale_free.AXIS**2) / 2), scale_free.pixel_matrix(size, psf_grid)
    ours, theirs = (
        np.outer(matrix @ profile, matrix @ profile),
        epsf(galsim.Gaussian(sigma=size), psf_grid),
    )
    np.testing.assert_allclose(ours / ours.max(), theirs / theirs.max(), atol=1e-3)
    assert scale_free.intrinsic_size(theirs, psf_grid) == pytest.approx(size, rel=0.02)


def test_the_family_has_unit_flux_and_size_and_many_shapes(rng):
    matrix = scale_free.pixel_matrix(2.0, FINE)
    psfs = matrix @ draw_wide_psfs(rng, 100) @ matrix.T
    assert np.median(psfs.sum((1, 2))) / 16 == pytest.approx(1, abs=0.05)
    sizes = [scale_free.intrinsic_size(psf, FINE) for psf in psfs]
    assert np.median(sizes) == pytest.approx(2, rel=0.06)
    hollow = psfs[:, 64, 64] < 0.7 * psfs.max((1, 2))
    assert 0.1 < hollow.mean() < 0.5


def test_the_network_cuts_a_faint_stars_error(rng, tmp_path):
    errors = []
    for truth in (FINE.normalise(epsf(shape), 10) for shape in SHAPES):
        save_prior(wide_prior(truth[None], FINE, "").prior, tmp_path / "prior.safetensors")
        prior = load_prior(tmp_path)
        cutout, _ = simulate_star(truth, 50 * 85**0.5 * 4 / np.linalg.norm(truth), rng)
        draws = [sample_posterior(cutout, prior, sampler=s).psf for s in ("moment", "gaussian")]
        errors.append([psf_error(each.mean(0), truth, FINE) for each in draws])
    ours, base = np.mean(errors, 0)
    assert ours < 0.8 * base


SHARP = galsim.Moffat(3.5, fwhm=2.4, flux=0.5)
WIDE_DOUBLE = SHARP.shift(1.5, 2.6) + SHARP.shift(-1.5, -2.6)


@pytest.mark.filterwarnings("ignore::pixelpsf.errors.PixelPSFWarning")
@pytest.mark.parametrize("shape", [SHAPES[0], WIDE_DOUBLE], ids=["trail", "double image"])
def test_two_faint_stars_give_the_field_the_networks_knowledge(rng, shape):
    image, places = galsim.ImageD(160, 160, scale=1, xmin=0, ymin=0), [(45.3, 50.8), (110.6, 115.1)]
    for place in places:
        stamp = shape.drawImage(nx=64, ny=64, scale=1, center=place)
        image[stamp.bounds] += stamp * (45 * 1000**0.5 / np.linalg.norm(stamp.array))
    pixels, errors = rng.poisson(image.array + 1000), []
    for sampler in ("moment", "gaussian"):
        field = fit_image(pixels, stars=places, sampler=sampler)
        assert "wide family" in field.prior_reason
        mean = field.on_detector(1, 80, 80).mean(0)
        errors.append(psf_error(mean, epsf(shape, field.psf_grid), field.psf_grid))
    assert errors[0] < min(0.08, 0.85 * errors[1])


@pytest.mark.parametrize("on_a_galaxy", [False, True])
def test_a_thin_trail_is_not_mistaken_for_a_background(rng, on_a_galaxy):
    trail = galsim.Convolve(SEEING, galsim.Box(21, 0.01).rotate(1.2 * galsim.radians))
    psf_grid = PSFGrid(2)
    truth = epsf(trail, psf_grid)
    prior = wide_prior(truth[None], psf_grid, "").prior
    star = render(truth, 0, 0, psf_grid=psf_grid)
    y, x = np.indices(star.shape)
    galaxy = 1.5 * np.exp(-np.hypot(x - 50, y - 20) / 14) * on_a_galaxy
    data = 45 * star / np.linalg.norm(star) + galaxy + rng.normal(size=star.shape)
    posterior = sample_posterior(Cutout(data, np.ones_like(data)), prior)
    assert (posterior.background is not None) == on_a_galaxy
    assert psf_error(posterior.psf.mean(0), truth, psf_grid) < (0.33 if on_a_galaxy else 0.15)


def test_the_family_trains_and_shows_itself(command, tmp_path):
    tiny = ["model.n_templates=128", "model.rank=24", "model.n_frequencies=32", "source.draws=8"]
    tiny += ["model.network.width=8", "schedule.batch_size=4", "schedule.steps_per_epoch=3"]
    tiny += ["schedule.validation_templates=8", "schedule.validation_stars=1"]
    status, _, errors = command(
        "train", "experiment=wide", *tiny, "schedule.epochs=1", "output=out"
    )
    assert status == 0, errors
    assert load_prior(tmp_path / "out").denoiser.network.head.weight.abs().max() > 0
    logged = next((tmp_path / "out/logs").glob("*/metrics.csv")).read_text()
    assert "val/psf_error_over_base" in logged
    assert "val/loss_lowest_noise" in logged
    assert (tmp_path / "out/family.safetensors").exists()
    for name in ("prior_draws", "validation_star"):
        assert list(tmp_path.glob(f"out/wandb/offline-run-*/files/media/images/{name}*.png"))
