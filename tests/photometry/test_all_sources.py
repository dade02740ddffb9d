"""Measuring every source, residual images and artificial stars, in memory and in a run."""

import base64
import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.spatial import KDTree

import pixelpsf
from pixelpsf import InputError
from tests.photometry.moffat_frames import (
    QUICK,
    SKY,
    exposed,
    fitted,
    lattice,
    moffat,
    places_of,
    pulls,
    quick_fit,
    starlight,
)

SHAPE, N_ADDED, SEED = (160, 200), 3, 5
# The error of a faint star's flux.
NOISE = np.sqrt(SKY / np.square(moffat(*np.indices((21, 21)) - 10)).sum())
SINGLES = lattice(5, 4, 40, np.random.default_rng(7))
# The faintest eight stars each have a fainter companion, which makes no peak of its own.
OFFSETS = 3.7 * np.column_stack([np.cos(2.4 * np.arange(8)), np.sin(2.4 * np.arange(8))])
PLACES = np.vstack([SINGLES, SINGLES[:8] + OFFSETS, SINGLES[:12] + 15])
FLUX = np.concatenate([np.geomspace(2e4, 2e5, 20), np.full(8, 4e3), np.full(12, 9 * NOISE)])
GAP = np.s_[:3, 100:110]
REQUEST = {"measure": "all", "artificial_stars": N_ADDED, "seed": SEED, "max_stars": 4}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    image = exposed(starlight(SHAPE, PLACES, FLUX), np.random.default_rng(8))
    image.data[GAP] = np.nan
    image.writeto(path := tmp_path_factory.mktemp("all") / "night.fits")
    return path


@pytest.fixture(scope="module")
def field(path, small_build):
    return fitted(path, small_build, **REQUEST)


@pytest.fixture(scope="module")
def folder(path, small_build):
    options = QUICK | REQUEST | {"diagnostics": True, "baselines": []}
    with quick_fit(small_build):
        return pixelpsf.run(path, path.parent / "out", **options).folder


@pytest.fixture(scope="module")
def stars(field):
    return field.recover_artificial_stars(40)


def test_every_star_is_found_once_and_nothing_else(field):
    table = field.measurements
    gaps, nearest = KDTree(PLACES).query(places_of(table))
    assert sorted(nearest) == list(range(len(PLACES)))
    assert gaps.max() < 1
    assert table["row"].tolist() == list(range(len(PLACES)))
    assert set(table["status"]) == {"ok"}
    assert np.sqrt(np.mean(pulls(table, FLUX[nearest]) ** 2)) == pytest.approx(1, abs=0.35)


def test_listing_a_source_gives_the_flux_that_it_has_among_all(field):
    among_all = field.measurements[::7]
    listed = field.measure(places_of(among_all).round())
    assert np.abs((listed["flux"] - among_all["flux"]) / among_all["flux_err"]).max() < 0.1


def test_the_residual_is_photon_noise_and_is_nan_without_data(field):
    sigmas = field.residual() / np.sqrt(SKY + (light := starlight(SHAPE, PLACES, FLUX)))
    assert np.isnan(sigmas[GAP]).all()
    assert np.isnan(sigmas).sum() == sigmas[GAP].size
    assert (np.nanmean(sigmas), np.nanstd(sigmas)) == pytest.approx((0, 1), abs=0.03)
    assert np.sqrt(np.mean(sigmas[light > SKY] ** 2)) == pytest.approx(1, abs=0.15)


def test_the_residual_of_a_missing_chip_is_refused(field):
    with pytest.raises(InputError, match=r"chip must be one of \[1\], not 2"):
        field.residual(2)


def test_bright_artificial_stars_are_recovered_and_faint_ones_are_not(stars):
    snr = stars["flux_true"].value / NOISE
    assert len(stars) == 40
    assert 1.9 < snr.min() < 4 < 400 < snr.max() < 1050
    assert stars["recovered"][snr > 15].mean() > 0.85
    assert stars["recovered"][snr < 4].mean() < 0.4
    missed = stars[stars["status"] == "not_found"]
    assert len(missed)
    assert np.isnan(missed["flux"]).all()
    assert not missed["recovered"].any()


def test_recovered_stars_have_their_true_fluxes_and_positions(stars):
    apart = KDTree(PLACES).query(np.column_stack([stars["x_true"], stars["y_true"]]))[0] > 5
    stars = stars[apart & (stars["flux_true"].value > 10 * NOISE)]
    misses = ((stars["flux"] - stars["flux_true"]) / stars["flux_err"]).value
    assert abs(np.median(misses)) < 0.6
    assert np.sqrt(np.mean(misses**2)) == pytest.approx(1, abs=0.4)
    assert np.median(np.hypot(stars["x"] - stars["x_true"], stars["y"] - stars["y_true"])) < 0.1


def assert_same_table(table, expected):
    assert table.colnames == expected.colnames
    for name, column in expected.columns.items():
        assert table[name].unit == column.unit
        if column.dtype.kind == "f":
            assert table[name].value == pytest.approx(column.value, rel=1e-3, nan_ok=True), name
        else:
            assert np.ma.filled(table[name], "").tolist() == column.tolist(), name


def test_the_method_gives_the_stars_of_the_option(field):
    assert_same_table(field.recover_artificial_stars(N_ADDED, SEED), field.artificial_stars)


def test_another_seed_gives_other_stars_and_leaves_the_image_as_it_was(field):
    other = field.recover_artificial_stars(N_ADDED, SEED + 1)
    assert not np.isin(other["x_true"], field.artificial_stars["x_true"]).any()
    assert_same_table(field.measure("all"), field.measurements)


def test_a_run_writes_the_tables_that_python_returns(folder, field):
    assert_same_table(Table.read(folder / "measurements.ecsv"), field.measurements)
    assert_same_table(Table.read(folder / "artificial_stars.ecsv"), field.artificial_stars)


def test_a_run_writes_the_residual_that_python_returns(folder, field):
    pixels, header = fits.getdata(folder / "night_residual.fits", "RESIDUAL", header=True)
    assert header["CCDCHIP"] == 1
    np.testing.assert_allclose(pixels, field.residual(), atol=0.1)


def test_the_report_shows_the_figure_of_the_artificial_stars(folder):
    figure = (folder / "figures/artificial_stars.png").read_bytes()
    section = (folder / "report.html").read_text("utf-8").split("<h2>Artificial stars</h2>")[1]
    assert figure.startswith(b"\x89PNG")
    assert base64.b64encode(figure).decode() in section
    assert 'href="artificial_stars.ecsv"' in section


def test_a_residual_replaces_its_own_file_but_never_a_users(folder, tmp_path, small_build):
    copy = shutil.copytree(folder, tmp_path / "out")
    users, own = copy / "night_residual.fits", copy / "night_residual.1.fits"
    fits.setval(users.rename(own), "STALE", value=True)
    fits.writeto(users, np.ones((4, 4)))
    before = users.read_bytes()
    with quick_fit(small_build):
        pixelpsf.run(copy, copy, measure="all", diagnostics=False)
    assert set(copy.glob("*residual*")) == {users, own}
    assert users.read_bytes() == before
    assert "STALE" not in fits.getheader(own)


@pytest.mark.parametrize("count", [-1, 2.5, "many", True, 10**7])
def test_a_bad_number_of_artificial_stars_is_refused_before_any_work(path, tmp_path, count):
    with pytest.raises(InputError, match="artificial_stars must be a whole number"):
        pixelpsf.fit_image(path, artificial_stars=count)
    with pytest.raises(InputError, match="artificial_stars must be a whole number"):
        pixelpsf.run(path, tmp_path / "out", artificial_stars=count)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("count", "seed", "name"), [(0, 0, "count"), (1.5, 0, "count"), (3, -1, "seed")]
)
def test_the_method_refuses_a_bad_count_or_seed(field, count, seed, name):
    with pytest.raises(InputError, match=f"{name} must be a whole number"):
        field.recover_artificial_stars(count, seed)


def test_a_word_other_than_all_is_taken_for_a_missing_table(path, tmp_path):
    with pytest.raises(InputError, match="everything"):
        pixelpsf.run(path, tmp_path / "out", measure="everything")
