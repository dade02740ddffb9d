"""Simulated series with the faults of real nights: trails, movers, wrong solutions and filters."""

import json
import re
import warnings
from dataclasses import dataclass

import galsim
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from astropy.utils import iers
from astropy.wcs import WCS

from pixelpsf import Fields, PixelPSFWarning, fit_images
from pixelpsf.images.dataset import read_dataset, write_dataset
from pixelpsf.prior.auto import choice
from tests.helpers import drawn

SIDE, GAIN = 128, 3.0
# The stars on the first frame, and their electrons.
STARS = np.array(
    [(27.4, 24.8), (68.1, 31.3), (101.7, 22.5), (25.2, 92.6), (59.8, 66.1), (96.5, 95.9)]
)
ELECTRONS = np.array([7e4, 2.4e5, 1.9e5, 3e5, 6e4, 1.2e5])
CROSSED, MOVER, VARIABLE = 0, 4, 5
DRIFT, MOTION = np.array([3.3, 2.1]), np.array([-1.1, 1.7])
LIGHT_CURVE = np.array([1, 1, 0.85, 1])
OPTIONS = {"diagnostics": False, "sampler": "gaussian", "n_samples": 8, "max_stars": 3}


@dataclass
class Night:
    """A series' fit, its true `places` (frames, stars, 2) and its true `flux` (frames, stars)."""

    fields: Fields | None
    places: np.ndarray
    flux: np.ndarray

    def assert_is_star(self, rows, star):
        """The rows, one for each frame, have a star's true positions and fluxes."""
        assert rows["status"].tolist() == ["ok"] * len(self.flux), rows["note"].tolist()
        assert np.c_[rows["x"], rows["y"]] == pytest.approx(self.places[:, star], abs=0.1)
        assert rows["flux"].value == pytest.approx(self.flux[:, star], rel=0.03)


@pytest.fixture(scope="module", autouse=True)
def small_priors_throughout(small_build):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "prior_for", small_build)
        yield


def drifting(count, step=DRIFT):
    """The places and fluxes of steady stars on frames that drift."""
    return STARS + np.arange(count)[:, None, None] * step, np.tile(ELECTRONS, (count, 1))


def expose(places, flux, rng):
    return drawn(lambda *_: galsim.Moffat(4.5, fwhm=2.7), places, flux, SIDE, rng)


def with_cards(image, n, *more):
    header = fits.Header({"DATE-OBS": f"2021-03-09T04:{10 * n:02}:00", "EXPTIME": 40.0})
    for cards in more:
        header.update(cards)
    return fits.HDUList([fits.PrimaryHDU(image, header)])


def solution(shift):
    """The WCS of a frame whose stars are `shift` pixels from those of the first."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [171.3, 24.6]
    wcs.wcs.crpix, wcs.wcs.cdelt = np.add(SIDE / 2, shift), [-2e-4, 2e-4]
    return wcs


def with_warnings(function, *arguments):
    """Call a function, and also return the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PixelPSFWarning)
        return function(*arguments), [str(each.message) for each in caught]


@pytest.fixture(scope="module")
def eventful():
    """Frames in counts, with no WCS or gain. A trail crosses a star, one moves and one dims."""
    (places, flux), rng = drifting(4), np.random.default_rng(1)
    places[:, MOVER] += np.arange(4)[:, None] * MOTION
    flux[:, VARIABLE] *= LIGHT_CURVE
    images = [expose(*truth, rng) for truth in zip(places, flux, strict=True)]
    y, x = np.indices((SIDE, SIDE)) - places[1, CROSSED, ::-1, None, None]
    across = x * np.cos(0.6) + y * np.sin(0.6) - 0.7
    images[1] += rng.poisson(450 * np.exp(-0.5 * (across / 1.2) ** 2))
    frames = [with_cards(image / GAIN, n) for n, image in enumerate(images)]
    return Night(fit_images(frames, **OPTIONS), places, flux / GAIN)


@pytest.fixture(scope="module")
def curves(eventful):
    """The rows of three targets of the eventful series, each listed by its first position."""
    listed = CROSSED, MOVER, VARIABLE
    table = eventful.fields.measure(STARS[list(listed)])
    return dict(zip(listed, table.group_by("row").groups, strict=True))


def test_a_variable_is_followed_over_drifting_frames(eventful, curves):
    eventful.assert_is_star(curves[VARIABLE], VARIABLE)
    assert curves[VARIABLE]["relative_flux"].value == pytest.approx(LIGHT_CURVE, abs=0.015)
    assert curves[VARIABLE]["fwhm"].value == pytest.approx(2.8, abs=0.15)


def test_a_satellite_trail_is_a_poor_fit_on_its_frame_alone(curves):
    rows = curves[CROSSED]
    assert rows["status"].tolist() == ["ok", "poor_fit", "ok", "ok"]
    assert "trail" in rows["note"][1]
    assert np.isfinite(rows["flux"][1])
    assert rows["relative_flux"][[0, 2, 3]].value == pytest.approx(1, abs=0.02)


def test_a_moving_target_has_its_true_flux_or_is_said_to_move(curves):
    rows = curves[MOVER]
    right = np.isclose(rows["relative_flux"], 1, atol=0.025) & (rows["status"] == "ok")
    assert right[0]
    for row in rows[~right]:
        assert (row["status"], "moves" in row["note"]) == ("poor_fit", True), row["note"]


def test_rows_of_one_name_on_each_frame_make_one_light_curve(eventful):
    rows = [
        (*(eventful.places[n, star] + 0.4), frame, name)
        for n, frame in enumerate(eventful.fields.names)
        for star, name in ((MOVER, "Hebe"), (VARIABLE, "Algol"))
    ]
    table = eventful.fields.measure(Table(rows=rows, names=("x", "y", "frame", "name")))
    assert table["name"].tolist() == ["Hebe", "Algol"] * 4
    eventful.assert_is_star(table[::2], MOVER)
    assert table["relative_flux"][::2].value == pytest.approx(1, abs=0.02)
    assert table["relative_flux"][1::2].value == pytest.approx(LIGHT_CURVE, abs=0.015)


def test_every_source_keeps_its_row_from_frame_to_frame(eventful):
    table = eventful.fields.measure("all")
    assert len(set(table["row", "frame"].as_array().tolist())) == len(table)
    first = table[table["frame"] == "image_0"]
    for star in set(range(len(STARS))) - {CROSSED, MOVER}:
        row = first["row"][np.hypot(*(np.c_[first["x"], first["y"]] - STARS[star]).T).argmin()]
        eventful.assert_is_star(rows := table[table["row"] == row], star)
        expected = LIGHT_CURVE if star == VARIABLE else 1
        assert rows["relative_flux"].value == pytest.approx(expected, abs=0.02)


def test_frames_that_state_no_gain_share_one(curves):
    gains = curves[VARIABLE]["gain"].value
    assert gains == pytest.approx(gains[0], rel=1e-6)
    assert gains[0] == pytest.approx(GAIN, rel=0.15)


def test_the_gain_of_a_frames_stars_survives_writing(eventful, tmp_path):
    dataset = eventful.fields[0].source.image.dataset
    gain, error = dataset.star_gain
    assert abs(np.log(gain / GAIN)) < 3 * error
    write_dataset(dataset, tmp_path / "cutouts.fits")
    assert read_dataset(tmp_path / "cutouts.fits").star_gain == (gain, error)


@pytest.fixture(scope="module", params=[2, 0], ids=["last_is_wrong", "first_is_wrong"])
def solved(request):
    """Drifting frames with a WCS, and the index of the one whose WCS is 6.5 pixels off."""
    (places, flux), rng, frames = drifting(3), np.random.default_rng(2), []
    for n in range(3):
        wcs = solution(n * DRIFT + (n == request.param) * np.array([-2.5, 6.0]))
        frames.append(with_cards(expose(places[n], flux[n], rng), n, wcs.to_header(), {"GAIN": 1}))
    return Night(fit_images(frames, **OPTIONS), places, flux), request.param


@pytest.mark.parametrize("on_sky", [True, False], ids=["ra_dec", "x_y"])
def test_a_wrong_wcs_is_corrected_and_its_offset_is_reported(solved, on_sky):
    (night, wrong), star = solved, 3
    sky = solution((0, 0)).pixel_to_world(*STARS[[star]].T)
    table, messages = with_warnings(night.fields.measure, sky if on_sky else STARS[[star]])
    night.assert_is_star(table, star)
    assert table["relative_flux"].value == pytest.approx(1, abs=0.015)
    assert SkyCoord(table["ra"], table["dec"], unit="deg").separation(sky).arcsec.max() < 0.07
    (message,) = messages
    assert message.startswith(f"image_{wrong}: ")
    offsets = re.search(r"(\S+) pixels \(x (\S+), y (\S+)\)", message).groups()
    assert list(map(float, offsets)) == pytest.approx([6.5, 2.5, -6], abs=0.11)

    middles = Time(["2021-03-09T04:00:20", "2021-03-09T04:10:20", "2021-03-09T04:20:20"])
    with iers.conf.set_temp("auto_download", False):
        delay = middles.light_travel_time(sky, location=EarthLocation(0, 0, 0, unit="m"))
    assert (table["bjd_tdb"].value - (middles.tdb + delay).jd) * 86400 == pytest.approx(0, abs=0.01)


def test_filters_that_differ_only_in_case_each_have_their_own_light_curve(rng):
    places, flux = drifting(4)
    flux[1::2, VARIABLE] *= 1.4
    frames = [
        with_cards(expose(places[n], flux[n], rng), n, {"FAFLTNM": "iI"[n % 2], "GAIN": 1})
        for n in range(4)
    ]
    table = fit_images(frames, **OPTIONS).measure(STARS[[VARIABLE]])
    assert table["filter"].tolist() == ["i", "I", "i", "I"]
    assert table["flux"].value == pytest.approx(flux[:, VARIABLE], rel=0.03)
    assert table["relative_flux"].value == pytest.approx(1, abs=0.015)


@pytest.fixture(scope="module")
def numbered(tmp_path_factory):
    """Two files, of which the earlier sorts last, with their true places and fluxes."""
    folder, rng = tmp_path_factory.mktemp("numbered"), np.random.default_rng(3)
    places, flux = drifting(2, np.array([-11.0, 13.0]))
    paths = [folder / "shot_99.fits", folder / "shot_100.fits"]
    for n, path in enumerate(paths):
        with_cards(expose(places[n], flux[n], rng), n, {"GAIN": 1, "FILTNAM": "V"}).writeto(path)
    return paths, places, flux


def test_listed_files_keep_their_order_and_the_run_names_its_reference(numbered, command, tmp_path):
    paths, places, flux = numbered
    Table(STARS[[4]], names=("x", "y")).write(tmp_path / "at.csv")
    options = [f"{name}={value}" for name, value in OPTIONS.items()]
    status, out, errors = command("sample", *paths, "measure=at.csv", "output=out", *options)
    assert status == 0, errors
    table = Table.read(tmp_path / "out/measurements.ecsv")
    assert table["frame"].tolist() == ["shot_99", "shot_100"]
    assert table["filter"].tolist() == ["V", "V"]
    Night(None, places, flux).assert_is_star(table, 4)
    assert table.meta["reference"] == "shot_99"
    assert json.loads((tmp_path / "out/summary.json").read_text())["reference"] == "shot_99"
    assert re.search("reference.*shot_99|shot_99.*reference", out + errors, re.IGNORECASE)


def test_a_glob_is_sorted_and_warns_if_the_targets_are_on_blank_sky(numbered):
    paths, places, _ = numbered
    fields = fit_images(paths[0].with_name("shot_*.fits"), **OPTIONS)
    assert (fields.names, fields.reference) == (["shot_100", "shot_99"], "shot_100")
    with pytest.warns(PixelPSFWarning, match="no target is detected .* shot_100, the reference"):
        assert fields.measure(places[0, [4]]).meta["reference"] == "shot_100"
