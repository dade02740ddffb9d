from dataclasses import replace

import numpy as np
import pytest
from astropy.wcs import WCS
from scipy import integrate, special

from pixelpsf.field.wings import Wings
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.instruments import instrument_named
from pixelpsf.prior.auto import recipes
from pixelpsf.prior.auto.matching import camera_recipe, model_halos
from pixelpsf.prior.templates.cameras import Scattering
from pixelpsf.prior.templates.halo import Halo, diffraction_pattern
from pixelpsf.prior.templates.options import Telescope
from pixelpsf.psf.grid import FINE, embed

OFFSETS = np.arange(-184, 185) / 4
RADII = np.hypot(OFFSETS, OFFSETS[:, None])


def extended(wings):
    mean = wings.mean[None].astype(np.float32)
    return wings.extend(mean, mean[:0], OFFSETS, OFFSETS)[0][0]


def test_a_moffat_profile_goes_on_as_itself():
    def moffat(radii):
        return 1.5 / (np.pi * 2.0**2) * (1 + (radii / 2.0) ** 2) ** -2.5

    wings = Wings(moffat(FINE.radii), FINE)
    assert wings.total == pytest.approx(1, abs=1e-3)
    ratio = extended(wings) / moffat(RADII)
    assert np.abs(ratio - 1).max() <= 0.25
    assert np.abs(ratio - 1)[RADII < 17].max() <= 0.03


def test_a_round_mirror_has_the_far_light_of_an_airy_pattern():
    pattern = diffraction_pattern(Telescope(obscuration=0, spiders=0, pads=False))
    halo = Halo(pattern, 0.5 * np.eye(2), wavelength_nm=1e6, bandwidth=0.3)
    for radius in (20, 80):
        angle = np.pi * 0.5 * radius
        beyond = integrate.quad(
            lambda r: 2 * np.pi * r * halo.profile(np.array(r)),
            radius,
            np.inf,
            epsrel=1e-3,
            limit=500,
        )
        assert beyond[0] == pytest.approx(special.j0(angle) ** 2 + special.j1(angle) ** 2, rel=0.1)
    assert halo(np.array([30.0]), np.array([40.0])) == pytest.approx(
        halo.profile(np.array(50)), rel=0.1
    )


@pytest.fixture(scope="module")
def wings(prior):
    halos = model_halos(Exposure(1.0, "ACS/WFC", "F814W"), {1: Geometry((2048, 4096))})
    return Wings(prior.mean_psf, FINE, halos[1])


def test_the_priors_spikes_go_on_without_a_seam(wings):
    large = extended(wings)
    assert embed(large)[FINE.radii < 10.5] == pytest.approx(wings.mean[FINE.radii < 10.5], abs=1e-7)
    rings = RADII.round().astype(int).ravel()
    means = np.bincount(rings, large.ravel()) / np.bincount(rings)
    profile = means[10:40] * np.arange(10, 40) ** 3
    assert np.abs(np.diff(np.log(profile))).max() < 0.2
    along, between = large[184 + 120, 184], large[184 + 85, 184 + 85]
    assert along > 3 * between
    assert wings.mean[64 + 52, 64] > wings.mean[64 + 37, 64 + 37]


def test_acs_has_its_published_encircled_energy(wings):
    """Bohlin (2016) has 0.914 within 0.5 arcsec in F814W, and 0.949 within 1 arcsec."""
    large = extended(wings) / wings.total / 16
    assert [large[radius >= RADII].sum() for radius in (10, 20)] == pytest.approx(
        [0.914, 0.949], abs=0.01
    )


def encircled(monkeypatch, exposure, arcsec):
    """By the mean of the templates that the exposure's prior is fitted to."""
    monkeypatch.setattr(recipes, "N_OPTICAL_MODELS", 12)
    monkeypatch.setattr(recipes, "N_TEMPLATES", 48)
    chip = Geometry((1000, 1000))
    recipe = camera_recipe(instrument_named(exposure.detector), exposure, chip)
    mean = recipe.templates().images.mean(0, dtype=float)
    wings = Wings(mean, FINE, model_halos(exposure, {1: chip})[1])
    large = extended(wings) / wings.total / 16
    return np.array([large[RADII * recipe.camera.mean_scale <= each].sum() for each in arcsec])


def test_f850lp_has_its_red_halo(monkeypatch):
    """The figures are Bohlin's (2016)."""
    exposure = Exposure(1.0, "ACS/WFC", "F850LP", wavelength_nm=903, bandwidth=0.2)
    assert encircled(monkeypatch, exposure, (0.2, 0.3, 0.5, 1)) == pytest.approx(
        [0.776, 0.833, 0.893, 0.940], abs=0.008
    )


def test_the_cruciform_takes_its_light_from_miris_core(monkeypatch):
    """JWST's documentation has 0.59 of the light within one FWHM, of that within 5 arcsec."""
    core, whole = encircled(monkeypatch, Exposure(1.0, "MIRI", "F560W"), (0.207, 5))
    assert core / whole == pytest.approx(0.59, abs=0.04)


@pytest.mark.parametrize("cross", [0, 1])
def test_scattering_moves_light_and_makes_none(cross):
    star = np.zeros((161, 161))
    star[80, 80] = 1
    image = Scattering(0.2, 3.0, cross).applied(star, 0.5)
    assert image.sum() == pytest.approx(1, abs=0.004)
    # An exponential disc has 2 / e of its light beyond one scale length.
    far = np.hypot(*np.indices(star.shape) - 80) > 6
    assert image[far].sum() == pytest.approx(0.2 * 2 / np.e, rel=0.02)


def test_the_cruciform_turns_with_the_detector_in_a_mosaic():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-0.06 / 3600, 0.06 / 3600]
    exposure = Exposure(1.0, "MIRI", "F560W", resampled=True, detector_angle=20)
    halo = model_halos(exposure, {1: Geometry((99, 99), wcs=wcs)})[1]
    optics = replace(halo, scattering=Scattering())
    angles = np.radians(np.arange(0, 360, 0.5))
    x, y = -60 * np.sin(angles), 60 * np.cos(angles)
    assert np.degrees(angles[np.argmax(halo(x, y) - optics(x, y))]) % 90 == pytest.approx(20, abs=1)
    assert halo(x, y).mean() == pytest.approx(halo.profile(np.array(60)), rel=0.05)
