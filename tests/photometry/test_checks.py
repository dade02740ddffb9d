"""Awkward targets, each in its own part of one frame: they are right, or flagged as poor fits."""

import numpy as np
import pytest
from astropy.table import Table
from scipy.signal import fftconvolve

import pixelpsf
from pixelpsf import InputError
from tests.photometry.moffat_frames import (
    FWHM,
    exposed,
    fitted,
    lattice,
    moffat,
    places_of,
    pulls,
    starlight,
)

SHAPE, FLUX = (200, 250), 2e4
Y, X = np.indices(SHAPE)
CELLS = lattice(5, 4, 50, np.random.default_rng(3))
STARS = CELLS[[0, 3, 5, 10, 13, 16, 19]]
NAMES = "plain", "nucleus", "extended", "sharp", "trailed", "misplaced", "blend", "hosted", "faded"
AT = dict(zip(NAMES, CELLS[[1, 2, 4, 6, 7, 8, 9, 11, 12]], strict=True))
AT |= dict(zip(("struck", "empty", "ray", "masked"), CELLS[[14, 15, 17, 18]], strict=True))
AT["missed"] = np.array([100.3, 149.6])
FORCED = np.array([AT["plain"], AT["missed"]]) + 0.1
BLEND = AT["blend"] + np.array([(0, 0), (3.6, 0.8), (-1.5, 3.9), (-3, -4.5)])
BLEND_FLUX = np.array([6e3, 4e4, 1.5e4, 0])


def source(name, flux=FLUX, offset=(0, 0), fwhm=FWHM):
    return starlight(SHAPE, [AT[name] + offset], flux, fwhm)


def galaxy(name, offset, flux, scale, index):
    """A round Sersic profile, as the telescope sees it."""
    x, y = AT[name] + offset
    radii = np.hypot(np.hypot(X - x, Y - y), 0.3)
    light = np.exp(-((radii / scale) ** (1 / index))) * (radii < 25)
    kernel = moffat(*np.indices((25, 25)) - 12)
    return fftconvolve(flux * light / light.sum(), kernel, "same")


@pytest.fixture(scope="module")
def frame():
    light = starlight(SHAPE, STARS, np.geomspace(8e4, 3e5, 7)) + starlight(SHAPE, BLEND, BLEND_FLUX)
    light += sum(map(source, ("plain", "trailed", "struck", "masked")))
    light += source("extended", fwhm=1.5 * FWHM) + source("sharp", fwhm=0.7 * FWHM)
    light += source("misplaced", offset=(1.56, -1.18)) + source("missed", offset=(2.4, 1.3))
    light += galaxy("nucleus", (-2.5, 1.7), 2e5, 0.01, 3)
    light += galaxy("hosted", (5, -3), 1e5, 5, 1) + source("hosted", 8e3)
    trail = (X + 1j * Y - complex(*AT["trailed"])) * np.exp(-0.3j)
    light += 150 * np.exp(-0.5 * (trail.imag / 1.4) ** 2) * (np.abs(trail.real) < 30)
    light += source("struck", 3e4, (6, 3))
    for name, rows, columns in ("struck", [0, -5, -5], [-1, -3, -2]), ("ray", [1, 1], [1, 2]):
        x, y = AT[name].round().astype(int)
        light[y + np.array(rows), x + np.array(columns)] += 2500
    image = exposed(light, np.random.default_rng(4))
    image.data -= source("faded", 2500)
    return image


@pytest.fixture(scope="module")
def field(frame, small_build):
    mask = np.hypot(X - AT["masked"][0], Y - AT["masked"][1]) < 4
    return fitted(frame, small_build, stars=STARS, mask=mask, measure=FORCED, forced=True)


@pytest.fixture(scope="module")
def table(field):
    return field.measure(np.vstack([*AT.values(), BLEND[1:]]))


@pytest.fixture(scope="module")
def rows(table):
    return {name: table[[n]] for n, name in enumerate(AT)}


@pytest.mark.parametrize(
    ("name", "flux"), [("plain", FLUX), ("hosted", 8e3), ("struck", FLUX), ("faded", -2500)]
)
def test_a_point_source_is_ok_whatever_lies_around_it(rows, name, flux):
    row = rows[name]
    assert (row["status"][0], row["note"][0]) == ("ok", "")
    assert abs(pulls(row, flux)[0]) < 3
    assert row["flux_err"][0] < 0.1 * abs(flux)
    assert np.isnan(row["mag"][0]) == (flux < 0)


@pytest.mark.parametrize("name", ["empty", "ray"])
def test_blank_sky_is_no_detection_even_beside_a_cosmic_ray(rows, name):
    row = rows[name]
    assert row["held"][0]
    assert np.isnan(row["x_err"][0])
    assert places_of(row)[0] == pytest.approx(AT[name], abs=1e-6)
    assert abs(pulls(row, 0)[0]) < 3


def test_a_nucleus_beside_an_empty_position_is_no_confident_detection(rows):
    (row,) = rows["nucleus"]
    flagged = row["status"] == "poor_fit" and row["note"]
    assert flagged or (row["status"] == "ok" and abs(row["flux"]) < 3 * row["flux_err"])


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("extended", "more extended than the PSF"),
        ("sharp", "sharper than the PSF"),
        ("trailed", "a line, such as a satellite trail"),
        ("misplaced", "the position ran to the limit"),
    ],
)
def test_a_poor_fit_gives_its_reason_and_keeps_its_flux(rows, name, reason):
    row = rows[name]
    assert row["status"][0] == "poor_fit"
    assert reason in row["note"][0]
    assert FLUX / 5 < row["flux"][0] < 2 * FLUX  # A point holds only part of an extended source.
    assert np.isfinite([row["flux_err"], row["mag"]]).all()


def test_a_position_that_misses_its_star_is_told_how_far_away_it_is(rows):
    row = rows["missed"]
    assert row["status"][0] == "poor_fit"
    assert "a source lies 2.7 pixels away" in row["note"][0]
    assert abs(pulls(row, 0)[0]) < 3


def test_a_masked_target_has_no_flux(rows):
    (row,) = rows["masked"]
    assert row["status"] == "masked"
    assert np.isnan([row["flux"], row["flux_err"], row["mag"]]).all()


def test_listed_sources_that_overlap_are_fitted_together(table):
    blend = table[[NAMES.index("blend"), -3, -2, -1]]
    assert blend["held"].tolist() == [False, False, False, True]
    assert np.abs(pulls(blend, BLEND_FLUX)).max() < 3
    assert blend["flux_err"][0] < 0.1 * BLEND_FLUX[0]
    assert places_of(blend) == pytest.approx(BLEND, abs=0.2)


def test_the_forced_column_holds_only_its_own_rows(field):
    true = np.array([AT["plain"], STARS[0]])
    x, y = (true + 0.4).T
    table = field.measure(Table({"x": x, "y": y, "forced": [True, False]}))
    assert table["held"].tolist() == [True, False]
    assert places_of(table)[0] == pytest.approx(true[0] + 0.4, abs=1e-6)
    assert places_of(table)[1] == pytest.approx(true[1], abs=0.05)


def test_the_forced_option_holds_every_row(field):
    for table in field.measurements, field.measure(FORCED, forced=True):
        assert table["held"].all()
        assert places_of(table) == pytest.approx(FORCED, abs=1e-6)
        assert np.abs(pulls(table, np.array([FLUX, 0]))).max() < 3
        assert table["status"].tolist() == ["ok", "ok"]


def test_a_forced_column_must_be_true_or_false(field):
    with pytest.raises(InputError, match="forced must be true or false, not 'maybe'"):
        field.measure(Table({"x": [50.0], "y": [50.0], "forced": ["maybe"]}))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"forced": True}, "needs a table in measure="),
        ({"forced": True, "measure": "all"}, "needs a table in measure="),
        ({"forced": "no", "measure": [(50, 50)]}, "forced must be true or false"),
    ],
)
def test_forced_needs_a_boolean_and_listed_positions(frame, given, message):
    with pytest.raises(InputError, match=message):
        pixelpsf.fit_image(frame, **given)
