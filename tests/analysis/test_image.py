import warnings
from functools import cache

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from scipy import ndimage

from pixelpsf import InputError, PixelPSFWarning, fit_image
from pixelpsf.prior.auto import choice
from pixelpsf.prior.auto.cache import prior_for
from pixelpsf.psf.rendering import moffat_pixels
from pixelpsf.training.simulation.frames import add_star
from pixelpsf.training.simulation.stars import SKY, add_noise
from tests.helpers import crowd, nearest
from tests.plain_camera import PlainCamera

pytestmark = pytest.mark.usefixtures("small_priors")

QUICK = {"sampler": "gaussian", "n_samples": 4}
# Where the size of the errors matters.
WITH_ERRORS = QUICK | {"n_samples": 48}
ACS = {"INSTRUME": "ACS", "DETECTOR": "WFC", "FILTER2": "F814W", "EXPTIME": 100.0}
STARS = np.array([(40.3, 45.8, 8e4), (120.6, 38.2, 3e4), (55.1, 121.4, 5e4), (131.8, 116.7, 2e4)])
ROWS, COLUMNS = np.indices((170, 170))


def ok(field):
    return field.catalog[field.catalog["status"] == "ok"]


def flux_errors(field, x, y, flux):
    """Over the true flux, and over `flux_err`."""
    stars = [nearest(ok(field), *place) for place in zip(x, y, strict=True)]
    misses = np.array([star["flux"] for star in stars]) - flux
    return misses / flux, misses / [star["flux_err"] for star in stars]


@pytest.fixture(scope="module")
def light(prior):
    image = np.zeros(ROWS.shape)
    for x, y, electrons in STARS:
        add_star(image, prior.mean_at(1, x, y), x, y, electrons)
    return image


def acs(data, **planes):
    science = fits.ImageHDU(data, fits.Header({"BUNIT": "ELECTRONS"}), name="SCI")
    others = [fits.ImageHDU(plane, name=name) for name, plane in planes.items()]
    return fits.HDUList([fits.PrimaryHDU(header=fits.Header(ACS)), science, *others])


@pytest.mark.parametrize(
    "under",
    [
        sum(25 * np.exp(-np.hypot(COLUMNS - x - 3, ROWS - y + 5) / 11) for x, y, _ in STARS),
        30 * (1 + np.sin(COLUMNS / 8) * np.cos(ROWS / 10)),
        1.0 * COLUMNS,
    ],
    ids=["galaxy", "nebula", "slope"],
)
def test_fluxes_hold_on_a_sky_that_is_not_flat(light, under, prior, rng):
    data, variance = add_noise(SKY + light + under, rng)
    field = fit_image(acs(data, ERR=np.sqrt(variance)), **WITH_ERRORS)
    shares, pulls = flux_errors(field, *(STARS * (1, 1, 0.01)).T)
    assert abs(shares.mean()) < 0.015
    assert np.abs(pulls).max() < 3
    # Nor do the field's wings take the background up.
    radii, truth = prior.psf_grid.radii[1:, 1:], prior.mean_at(1, 85, 85)[1:, 1:]
    wings = (radii > 4) & (radii <= 10)
    assert field.at(85, 85).image()[wings].sum() == pytest.approx(truth[wings].sum(), rel=0.12)


@pytest.fixture(scope="module")
def exposed(light):
    return add_noise(SKY + light, np.random.default_rng(0))


@pytest.fixture(scope="module")
def clean_result(exposed):
    """From ERR and DQ, with or without a bad pixel beside each star; and where those are."""

    @cache
    def fit(damaged):
        (data, variance), bad = exposed, np.zeros(ROWS.shape, bool)
        bad[np.rint(STARS[:, 1]).astype(int), np.rint(STARS[:, 0]).astype(int) + 1] = damaged
        hdus = acs(data, ERR=np.sqrt(variance), DQ=4 * bad.astype("i2"))
        return ok(fit_image(hdus, **WITH_ERRORS)), bad

    return fit


@pytest.mark.parametrize("kind", ["ccddata", "weight", "separate files", "sky subtracted"])
def test_every_way_to_give_the_noise_gives_the_clean_result(exposed, clean_result, kind, tmp_path):
    (data, variance), (clean, bad) = exposed, clean_result(kind != "sky subtracted")
    error, options = np.sqrt(variance), {}
    spoilt = np.where(bad, data / 2, data)
    if kind == "ccddata":
        ccd = CCDData(spoilt, StdDevUncertainty(error), bad, unit="electron", meta=ACS)
        ccd.write(image := tmp_path / "ccd.fits")
    elif kind == "weight":
        image = acs(spoilt, WHT=3 * ~bad / variance)
    elif kind == "separate files":
        image, options = (
            acs(spoilt),
            {name: tmp_path / f"{name}.fits" for name in ("error", "mask")},
        )
        fits.writeto(options["error"], error)
        fits.writeto(options["mask"], bad.astype("u1"))
    else:
        image = acs(data - SKY)
    stars = ok(fit_image(image, **options, **WITH_ERRORS))
    assert stars["flux"].unit == "electron/s"
    assert stars["flux"].value == pytest.approx(clean["flux"].value, rel=0.002)
    assert stars["flux_err"].value == pytest.approx(clean["flux_err"].value, rel=0.05)


@pytest.mark.parametrize("smoothed", [False, True])
def test_an_unknown_camera_gets_honest_errors_its_gain_and_its_psf(smoothed, rng, monkeypatch):
    monkeypatch.setattr(choice, "prior_for", prior_for)  # At the size that users get.
    camera = PlainCamera(2.3 if smoothed else 2.8, snr=(100, 1500))
    truth, side = camera.stars(16, rng)
    # Smoothing leaves the stars too few independent pixels to tell the gain without the sky.
    image = camera.expose(truth, side, rng) - (not smoothed) * camera.sky / camera.gain
    kernel = np.outer([1, 2, 1], [1, 2, 1]) / 16 if smoothed else np.ones((1, 1))
    field = fit_image(ndimage.convolve(image, kernel), **WITH_ERRORS)
    assert len(ok(field)) == 16
    assert field.catalog["flux"].unit is None
    assert field.prior_reason.startswith("generic")
    _, pulls = flux_errors(field, truth["x"], truth["y"], truth["flux"] * camera.enclosed(10))
    assert 0.5 < np.sqrt(np.mean(pulls**2)) < 1.5
    assert field.noise.gain == pytest.approx(camera.gain, rel=0.25)
    pixels = np.arange(-15.0, 16)
    star = ndimage.convolve(moffat_pixels(pixels, pixels, camera.alpha, camera.beta, 10), kernel)
    assert field.at(90, 90).image()[3::4, 3::4] == pytest.approx(star, abs=0.01 * star.max())


def test_the_unit_changes_nothing_else():
    image, _ = crowd(2.7, stars=4)
    plain = ok(fit_image(image, **QUICK))
    for unit in (1e-12, 1e6):
        scaled = ok(fit_image(image * unit, **QUICK))
        assert scaled["x"].value == pytest.approx(plain["x"].value, abs=1e-3)
        for name in ("flux", "flux_err"):
            assert scaled[name].value / unit == pytest.approx(plain[name].value, rel=5e-3)


def test_a_floor_in_proportion_to_the_light_is_inferred(rng):
    camera = PlainCamera(2.8, snr=(300, 3000))
    image = camera.expose(*camera.stars(12, rng), rng) - camera.sky / camera.gain
    field = fit_image(image * rng.normal(1, 0.02, image.shape), **QUICK)
    assert field.noise.floor == pytest.approx(0.02, rel=0.2)
    assert np.median(ok(field)["chi2_central"] / 121) == pytest.approx(1, abs=0.2)


def test_a_wide_psf_has_fewer_samples_a_pixel_in_every_export():
    image, truth = crowd(9.0, stars=4)
    field = fit_image(image, stars=truth["x", "y"], **QUICK)
    draws = field.at(100, 100)
    assert (draws.oversampling, draws.norm_radius, draws.kernel()[0].shape) == (2, 20, (63, 63))
    pixels = np.arange(-15.0, 16)
    star = moffat_pixels(pixels, pixels, PlainCamera(9.0, 3.0).alpha, 3.0, 20)
    drawn = [
        draws.to_photutils()(*np.meshgrid(pixels, pixels)),
        field.to_photutils().evaluate(*np.meshgrid(100 + pixels, 100 + pixels), 1, 100, 100),
        draws.to_galsim().drawImage(nx=31, ny=31, scale=1).array,
    ]
    for image in drawn:
        assert image == pytest.approx(star, abs=0.02 * star.max())


def test_stars_are_told_from_galaxies_and_cosmic_rays_without_a_header():
    image, truth = crowd(2.7, stars=8, galaxies=12, rays=100, seed=1)
    stars = ok(fit_image(image, **QUICK))
    gaps = np.hypot(*(np.subtract.outer(stars[a].value, truth[a][:8].value) for a in "xy"))
    assert gaps.min(1).max() < 0.3
    assert len(stars) >= 7


def test_without_stars_only_a_known_camera_has_a_psf(prior):
    image, _ = crowd(2.0, galaxies=16)
    with pytest.raises(InputError, match="no stars were found"):
        fit_image(image)
    with pytest.warns(PixelPSFWarning, match="no stars"):
        field = fit_image(acs(image), n_samples=64)
    assert (len(ok(field)), field.n_stars) == (0, 0)
    truth = prior.mean_at(1, 50, 50)[1:, 1:]
    assert field.at(50, 50).image() == pytest.approx(truth, abs=0.05 * truth.max())


def test_a_frame_that_is_not_as_its_camera_should_be_gets_a_generic_prior():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PixelPSFWarning)
        field = fit_image(acs(crowd(2.7 * 3.3, stars=6)[0]), **QUICK)
    assert "do not fit acs_wfc_f814w" in field.prior_reason
    assert len(ok(field)) == 6


@pytest.mark.parametrize("stars", [[(1, 2, 3)], "x", [], {"a": [1.0]}])
def test_bad_star_lists_are_refused(stars):
    with pytest.raises(InputError):
        fit_image(np.eye(50), stars=stars)


def test_a_given_gain_is_kept_with_a_warning_if_the_stars_disagree():
    with pytest.warns(PixelPSFWarning) as caught:
        field = fit_image(crowd(2.7, stars=9)[0], gain=8, **QUICK)
    assert "times the variance that gain= gives" in str(caught[0].message)
    assert (field.noise.gain, field.noise.gain_source) == (pytest.approx(8), "gain=")


@pytest.mark.parametrize("with_errors", [True, False])
def test_a_wrong_bunit_changes_only_the_unit(light, with_errors, rng):
    data, variance = add_noise(SKY + light, rng)
    hdus = acs(data, **({"ERR": np.sqrt(variance)} if with_errors else {}))
    hdus["SCI"].header["BUNIT"] = "ELECTRONS/S"
    with pytest.warns(PixelPSFWarning, match="the unit may be wrong"):
        field = fit_image(hdus, **WITH_ERRORS)
    assert ok(field)["n_central"].tolist() == [121] * 4
    assert np.abs(flux_errors(field, *STARS.T)[1]).max() < 3
