"""Automatically built priors, tested against independent PSFs."""

from dataclasses import replace

import galsim
import numpy as np
import pytest
import torch
from astropy.io import fits
from scipy import ndimage
from threadpoolctl import threadpool_limits

from pixelpsf import Cutout, sample_posterior, sample_prior
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.instruments import instrument_named
from pixelpsf.prior.auto import recipes
from pixelpsf.prior.auto.cache import prior_for
from pixelpsf.prior.auto.matching import camera_recipe
from pixelpsf.prior.auto.recipes import GenericRecipe, build
from pixelpsf.prior.storage import prior_bytes
from pixelpsf.prior.templates.pack import shipped_grids, unpack_grid
from pixelpsf.prior.templates.resampling import Resampling
from pixelpsf.psf.grid import FINE, embed
from tests.helpers import threads

# The wide prior has the FWHM of other tests' wide images, so that it is built only once.
SHARP, WIDE = GenericRecipe(1.611), GenericRecipe(8.954)
PROFILES = (
    galsim.Gaussian(fwhm=1),
    galsim.Moffat(2.5, fwhm=1),
    galsim.Moffat(5, fwhm=1),
    galsim.Kolmogorov(fwhm=1),
)


def recipe_of(detector, filter, nm, library=None):
    exposure = Exposure(1.0, detector, filter, wavelength_nm=nm)
    return camera_recipe(instrument_named(detector), exposure, Geometry((9, 9)), library)


INFRARED = recipe_of("WFC3/IR", "F160W", 1537)


@pytest.fixture
def few_templates(monkeypatch):
    """Reduce the build sizes for tests of templates. Tests of priors need the full sizes."""
    monkeypatch.setattr(recipes, "N_TEMPLATES", 128)
    monkeypatch.setattr(recipes, "N_OPTICAL_MODELS", 12)


def core(psfs):
    return FINE.normalise(FINE.recentre(psfs), 5)[..., FINE.radii <= 5]


def error(psf, truth):
    return np.linalg.norm(psf - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("recipe", [SHARP, WIDE, INFRARED], ids=["sharp", "wide", "infrared"])
def test_draws_are_centred_and_normalised_about_a_positive_mean(recipe):
    prior = prior_for(recipe)
    psf_grid, base = prior.psf_grid, prior.base
    normals = torch.randn(32, base.rank, generator=torch.Generator().manual_seed(0))
    draws = prior.psf_from(normals * base.variances.sqrt())
    assert prior.norm_radius * prior.oversampling == 40
    assert psf_grid.enclosed_flux(draws, prior.norm_radius) == pytest.approx(1, abs=0.002)
    assert np.abs(psf_grid.centre_offset(draws, prior.centring_window)).max() < 0.003 * recipe.fwhm
    assert prior.mean_psf.min() > 0
    assert psf_grid.fwhm(prior.mean_psf) == pytest.approx(recipe.fwhm, rel=0.15)


@pytest.mark.parametrize("recipe", [SHARP, WIDE], ids=["sharp", "wide"])
def test_generic_priors_give_honest_errors_for_textbook_psfs(recipe, rng):
    prior, pulls = prior_for(recipe), []
    size, pixels = prior.cutout_size, prior.psf_grid.pixels
    inside = np.hypot(pixels, pixels[:, None]) <= prior.norm_radius
    for profile in PROFILES:
        for flux in np.array([3e3, 2e4, 1e5]) * recipe.fwhm:
            star = profile.dilate(np.sqrt(recipe.fwhm**2 - 0.5) * rng.uniform(0.9, 1.1))
            shift = rng.uniform(-0.5, 0.5, 2)
            image = star.drawImage(nx=size + 1, ny=size + 1, scale=1, offset=shift).array
            light = flux * image[:size, :size].astype(float)
            cutout = Cutout(rng.normal(light + 100, np.sqrt(light + 100)), light + 100)
            fit = sample_posterior(cutout, prior).summary()
            x, y = cutout.centre + shift
            truths = {"flux": light[inside].sum(), "x": x, "y": y}
            pulls.append([(fit[key] - truth) / fit[f"{key}_err"] for key, truth in truths.items()])
    squares = np.square(pulls)
    assert 0.5 < np.sqrt(squares[:, 0].mean()) < 1.5
    # These PSFs are symmetric, while the uncertainties also allow for asymmetric PSFs.
    assert 0.3 < np.sqrt(squares[:, 1:].mean()) < 1.5


def test_a_generic_priors_sizes_spread_by_about_an_eighth(few_templates):
    templates = WIDE.templates()
    widths = [templates.psf_grid.fwhm(psf) for psf in templates.images]
    assert np.log(widths).std() == pytest.approx(0.12, abs=0.02)


def test_a_build_does_not_depend_on_the_threads_or_the_cache(few_templates, monkeypatch, tmp_path):
    monkeypatch.setattr(recipes, "MAX_RANK", 64)
    monkeypatch.setenv("PIXELPSF_CACHE", str(tmp_path))
    with threadpool_limits(2), threads(2):
        again = build(WIDE)
        assert torch.get_num_threads() == 2
    with threadpool_limits(1):  # Bypass the in-memory cache: build, then read from disk.
        built, cached = (prior_for.__wrapped__(WIDE) for _ in range(2))
    assert prior_bytes(again) == prior_bytes(built) == prior_bytes(cached)


def test_a_cameras_prior_follows_its_grid_and_keeps_its_core():
    prior, grid = prior_for(INFRARED), unpack_grid("PSFSTD_WFC3IR_F160W")
    for place in ((1, 0, 0), (1, 1000, 900)):
        truth = core(embed(grid.at(*place)))
        assert error(core(prior.mean_at(*place)), truth) < 0.4 * error(core(prior.mean_psf), truth)
    peaks = sample_prior(prior, 64, levels=4)[:, 64, 64]
    assert peaks.std() / peaks.mean() < 0.07


def test_wings_and_spikes_match_a_real_bright_star(reference):
    image = fits.getdata(reference("iebc16udq_edited_flt.fits")).astype(float)
    y, x = np.unravel_index(ndimage.median_filter(image, 3).argmax(), image.shape)
    star = image[y - 16 : y + 16, x - 16 : x + 16] - np.median(image)
    model = prior_for(INFRARED).mean_psf[::4, ::4]
    across, along = np.abs(np.meshgrid(FINE.pixels, FINE.pixels))
    radius, spikes = np.hypot(across, along), np.abs(across - along) <= 1
    ratio = star / star[radius <= 10].sum() / model
    for region in (spikes, ~spikes):
        assert np.median(ratio[region & (radius > 10)]) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("stem", "detector", "filter", "nm"),
    [
        ("PSFSTD_WFC3UV_F606W", "WFC3/UVIS", "F606W", 589),
        ("PSFSTD_WFC3IR_F160W", "WFC3/IR", "F160W", 1537),
    ],
)
def test_neighbours_predict_a_withheld_grid_better_once_moved(
    few_templates, stem, detector, filter, nm
):
    others = [name for name in shipped_grids() if name.filter != filter]
    recipe = recipe_of(detector, filter, nm, others)
    truth = core(embed(unpack_grid(stem).planes[0])).mean(0)
    nearest = core(embed(unpack_grid(recipe.grids[0].name.stem).planes[0])).mean(0)
    moved = core(recipe.templates().field_planes).mean(0)
    assert error(moved, truth) < min(0.04, 0.6 * error(nearest, truth))


def test_a_mosaics_templates_have_no_grid_and_turn_with_the_detector(few_templates):
    templates = replace(INFRARED, resampling=Resampling(0.09, angle=20)).templates()
    assert templates.layout is None
    plane = FINE.offsets + 1j * FINE.offsets[:, None]
    outer = (FINE.radii > 11) & (FINE.radii < 15)
    spikes = np.angle((templates.images.mean(0) * plane**4)[outer].sum(), deg=True) / 4 % 90
    assert spikes == pytest.approx(45 + 20, abs=2)
