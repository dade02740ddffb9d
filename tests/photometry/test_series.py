"""A series of frames that drift, turn and flip, with a known light curve."""

import galsim
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from astropy.utils import iers

from pixelpsf import fit_images
from pixelpsf.images.dates import barycentric_dates
from pixelpsf.images.exposure import read_band
from pixelpsf.images.header import Cards
from pixelpsf.photometry.registration import apply_affine, find_affine
from pixelpsf.photometry.relative import relative_fluxes
from tests.helpers import drawn

SIDE = 170
QUICK = "experiment=quick", "sampler=gaussian", "n_samples=8", "leave_one_out=false", "output=out"


def turned(degrees, mirror, shift):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    linear = np.array([[mirror * cos, mirror * sin], [-sin, cos]])
    return np.vstack([linear, SIDE / 2 - np.full(2, SIDE / 2) @ linear + shift])


@pytest.mark.parametrize("mirror", [1, -1])
def test_stars_are_registered_though_some_are_missing_and_others_are_not(rng, mirror):
    stars, matrix = rng.uniform(0, 1000, (80, 2)), turned(115, mirror, (40, -70))
    seen = apply_affine(stars, matrix)[rng.random(80) < 0.8]
    found = find_affine(stars, seen + rng.normal(0, 0.05, seen.shape))
    assert apply_affine(stars, found) == pytest.approx(apply_affine(stars, matrix), abs=0.1)
    assert find_affine(stars[:20], rng.uniform(0, 1000, (20, 2))) is None


@pytest.mark.parametrize("count", range(5, 9))
def test_a_few_shifted_stars_are_registered_and_unrelated_ones_are_not(rng, count):
    for stars in rng.uniform(0, 300, (60, count, 2)):
        shifted = stars + rng.uniform(-25, 25, 2)
        found = find_affine(stars, rng.permutation(rng.normal(shifted, 0.08)))
        assert found is not None
        assert apply_affine(stars, found) == pytest.approx(shifted, abs=0.4)
    for stars, unrelated in rng.uniform(0, 300, (20, 2, count, 2)):
        assert find_affine(stars, unrelated) is None


@pytest.mark.parametrize(("count", "scale"), [(5, 1), (12, 1.3), (300, 0.5)])
def test_turned_stars_are_registered_at_any_scale(rng, count, scale):
    for stars in rng.uniform(0, 1000, (20, count, 2)):
        truth = apply_affine(
            stars, scale * turned(rng.uniform(0, 360), rng.choice([1, -1]), (9, 9))
        )
        seen = rng.normal(truth, 0.15)[np.argsort(np.arange(count) + rng.normal(0, 4, count))]
        assert apply_affine(stars, find_affine(stars, seen)) == pytest.approx(truth, abs=0.7)


def test_relative_fluxes_ignore_a_variable_and_state_their_scatter(rng):
    brightness, clouds = np.geomspace(1e6, 3e3, 40)[:, None], rng.uniform(0.5, 1, 30)
    curve = 1 + 0.1 * np.sin(np.arange(30))
    expected = brightness * clouds * np.vstack([curve, np.ones((39, 30))])
    flux = rng.normal(expected, np.hypot(expected**0.5, 0.004 * expected))
    relative, error, transparency = relative_fluxes(flux, expected**0.5, np.ones(40, bool))
    assert transparency == pytest.approx(clouds / np.median(clouds), rel=0.005)
    assert relative[0] == pytest.approx(curve / np.median(curve), abs=0.015)
    for half in (slice(1, 20), slice(20, 40)):
        assert np.std((relative[half] - 1) / error[half]) == pytest.approx(1, abs=0.15)


def test_a_cloud_over_one_side_and_a_noisy_frame_are_allowed_for(rng):
    places = np.repeat(rng.uniform(0, 500, (60, 1, 2)), 20, axis=1)
    expected = np.full((60, 20), 1e6)
    expected[:, 3] *= 1 - 0.1 * places[:, 3, 0] / 500
    noise = np.full((60, 20), 2e3)
    flux = rng.normal(expected, noise * np.where(np.arange(20) == 7, 3, 1))
    relative, error, _ = relative_fluxes(flux, noise, np.ones(60, bool), places)
    assert np.std(relative[:, 3]) < 0.003
    assert np.median(error[:, 7]) > 1.8 * np.median(error[:, 8])
    assert np.std((relative - 1) / error) == pytest.approx(1, abs=0.15)


def test_an_untrusted_flux_moves_neither_the_other_stars_nor_its_own_median(rng):
    flux = rng.normal(1e6, 1e3, (3, 4))
    flux[0, 2:] *= 1.3
    trusted = flux < 1.2e6
    relative, _, _ = relative_fluxes(flux, np.full((3, 4), 1e3), np.ones(3, bool), None, trusted)
    assert relative == pytest.approx(np.where(trusted, 1, 1.3), abs=0.005)


@pytest.mark.usefixtures("small_builds")
def test_a_blend_that_a_sharper_frame_divided_stays_divided(rng):
    stars = np.array([(55.2, 58), (57.7, 58), (22, 90.4), (95, 22), (24.6, 25), (92.3, 94)])
    flux = np.array([5e4, 1.5e4, 2e5, 2e5, 2e5, 2e5])
    frames = [
        drawn(lambda *_, fwhm=fwhm: galsim.Moffat(4, fwhm=fwhm), stars, flux, 120, rng)
        for fwhm in (2.2, 5.0)
    ]
    fields = fit_images(frames, gain=1, sampler="gaussian", n_samples=8, diagnostics=False)
    assert fields.measure(stars[:1])["flux"].value == pytest.approx(5e4, rel=0.05)
    assert fields[1].measure(stars[:1])["flux"][0] > 5.5e4


@pytest.mark.parametrize("mjd", [51700.3, 57203.99, 59488.6])
def test_barycentric_dates_agree_with_astropy(rng, mjd):
    sky = SkyCoord(rng.uniform(0, 360, 20), rng.uniform(-90, 90, 20), unit="deg")
    time = Time(mjd, format="mjd", location=EarthLocation(0, 0, 0, unit="m"))
    with iers.conf.set_temp("auto_download", False):
        expected = (time.tdb + time.light_travel_time(sky)).jd
    dates = barycentric_dates(mjd, sky.ra.deg, sky.dec.deg)
    assert (dates - expected) * 86400 == pytest.approx(0, abs=0.001)
    assert np.isnan(barycentric_dates(None, sky.ra.deg, sky.dec.deg)).all()


@pytest.mark.parametrize(
    ("cards", "band"),
    [
        ({"FAFLTNM": "g_SDSS", "FBFLTNM": "Open"}, "g_SDSS"),
        ({"FILTNAM": "Rc"}, "Rc"),
        ({"FILTER": "r"}, "r"),
        ({"FILTER": "R"}, "R"),
        ({"HIERARCH ESO INS FILT1 NAME": "Ks"}, "Ks"),
        ({"FILTER1": "clear", "FILTER2": "r"}, "r"),
        ({"FILTER1": "V", "FILTER2": "ND2"}, "V+ND2"),
        ({"FILTER": "Clear"}, "Clear"),
        ({"OBJECT": "M67"}, ""),
    ],
)
def test_the_filter_is_read_in_each_observatorys_spelling(cards, band):
    assert read_band(Cards(fits.Header(cards))) == band


@pytest.mark.usefixtures("small_builds")
@pytest.mark.filterwarnings("always::pixelpsf.errors.PixelPSFWarning")
def test_one_command_gives_a_light_curve_and_says_what_became_of_each_frame(command, tmp_path, rng):
    stars = 40 + 45 * np.indices((3, 3)).reshape(2, -1).T + rng.uniform(-9, 9, (9, 2))
    maps = [turned(0, 1, (0, 0)), turned(20, 1, (6, -4)), turned(180, -1, (-5, 3))]
    places = [apply_affine(stars, matrix) for matrix in maps] + [
        stars,
        rng.uniform(20, 150, (9, 2)),
    ]
    for n, (here, dip, clear) in enumerate(
        zip(places, (1, 0.9, 1, 1, 1), (1, 0.7, 1.2, 0, 1), strict=True)
    ):
        flux = clear * np.append(2e5 * dip, np.geomspace(8e4, 3e5, 8))
        image = drawn(lambda *_, n=n: galsim.Moffat(3.5, fwhm=2.5 + 0.2 * n), here, flux, SIDE, rng)
        cards = {"DATE-OBS": f"2020-01-01T0{n}:00:00", "EXPTIME": 0.1}
        fits.writeto(tmp_path / f"night{n}.fits", image, fits.Header(cards))
    (tmp_path / "at.csv").write_text("x,y\n{},{}\n900,900\n".format(*places[1][0]))
    options = "measure=at.csv", "reference=night1.fits", "max_stars=3"
    status, _, errors = command("sample", "night*.fits", *options, *QUICK)
    assert "night3 was not measured" in errors
    assert status == 0, errors
    target, outside = Table.read(tmp_path / "out/measurements.ecsv").group_by("row").groups
    assert target["status"].tolist() == ["ok"] * 3 + ["clouded", "not_registered"]
    assert "night1" in target["note"][4]
    assert outside["status"][:3].tolist() == ["off_frame"] * 3
    assert target["relative_flux"][:3].value == pytest.approx([1, 0.9, 1], abs=0.012)
    assert target["transparency"][:3].value == pytest.approx([1, 0.7, 1.2], rel=0.03)
    assert target["mjd"].value == pytest.approx(58849 + np.arange(5) / 24, abs=1e-5)
    assert target["x"][:3].value == pytest.approx([here[0, 0] for here in places[:3]], abs=0.05)
    assert [path.name for path in (tmp_path / "out/figures").iterdir()] == ["light_curve_0.png"]
    assert "none of the frames" in command("sample", "night*.fits", "reference=other.fits")[2]


@pytest.mark.usefixtures("small_builds")
def test_hundreds_of_targets_are_measured_together_with_honest_errors(command, tmp_path, rng):
    stars = 14 + 14 * np.indices((15, 15)).reshape(2, -1).T + rng.uniform(-3, 3, (225, 2))
    flux = rng.permutation(np.geomspace(1e3, 1e5, 225))
    image = drawn(lambda *_: galsim.Gaussian(fwhm=2.2), stars, flux, 225, rng)
    fits.writeto(tmp_path / "a.fits", image)
    Table(stars + rng.uniform(-0.5, 0.5, stars.shape), names=("x", "y")).write(tmp_path / "at.csv")
    assert command("sample", "a.fits", "measure=at.csv", "max_stars=8", *QUICK)[0] == 0
    table = Table.read(tmp_path / "out/measurements.ecsv")
    ratios = table["flux"].value / flux
    assert np.median(ratios) == pytest.approx(1, abs=0.03)
    assert 0.6 < np.std((ratios - np.median(ratios)) * flux / table["flux_err"].value) < 1.3
    assert 0.7 < np.std((table["x"].value - stars[:, 0]) / table["x_err"].value) < 1.4
