"""Fluxes of listed targets. The stars are drawn from formulae, and not by the code under test."""

from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.optimize import brentq

from pixelpsf import PixelPSFWarning, PSFDraws
from pixelpsf.images.cutout import FLAGGED, SATURATED
from pixelpsf.photometry.checks import check_fit
from pixelpsf.photometry.fit import GroupFit, Setting, Whitener
from pixelpsf.photometry.psfs import TargetPSFs
from pixelpsf.photometry.stamps import N_MODES, Stamps, spline_coefficients, uncertainty_images
from pixelpsf.psf.grid import FINE
from pixelpsf.psf.rendering import render
from pixelpsf.scene.psf_model import PSF
from tests.helpers import analytic_psf, profile
from tests.photometry.moffat_frames import (
    SKY,
    ZERO_POINT,
    exposed,
    fitted,
    lattice,
    moffat,
    places_of,
    pulls,
    starlight,
)

# The fit alone, on stamps of a sharp PSF.

HALF, STAMP_SKY, WIDTH, WIDTH_ERROR = 10, 80.0, 0.75, 0.02
Y, X = np.indices((2 * HALF + 1,) * 2) - HALF
PLACE = np.array([0.3, -0.2])


def star(place, flux, width=WIDTH):
    norm = FINE.enclosed_flux(profile(FINE.offsets, FINE.offsets[:, None], width), 10)
    return flux * profile(X - place[0], Y - place[1], width) / norm


def noisy(light, rng):
    return rng.normal(light, np.sqrt(STAMP_SKY + light))


@pytest.fixture(scope="module")
def unsure_width():
    widths = WIDTH + WIDTH_ERROR * np.array([-1, 0, 1])
    draws = np.array([analytic_psf(width)[1:, 1:] for width in widths])
    return uncertainty_images(PSFDraws(draws, 10, 1, 0, 0))


def fit_stamps(light, places, flux, uncertainty, slope=1.0, mask=0, drift=()):
    """Fit the same listed sources, which start at `flux`, on each of some stamps."""
    light = np.array(light, np.float32, ndmin=3)
    groups = (len(light), len(places))
    listed = np.broadcast_to(places, (*groups, 2)).astype(float)
    stamps = Stamps(
        psf_grid=FINE,
        centres=np.zeros((len(light), 2)),
        light=light,
        photons=np.full_like(light, STAMP_SKY),
        other_errors=np.zeros_like(light),
        mask=np.broadcast_to(mask, light.shape),
        surroundings=np.zeros_like(light),
        slope=slope,
        listed=listed,
        start=listed,
        flux=np.broadcast_to(flux, groups).astype(float),
        steady=np.zeros(groups, bool),
        present=np.ones(groups, bool),
        movable=np.ones(groups, bool),
        psfs=spline_coefficients(np.array([[analytic_psf(), *drift]])),
        psf_index=np.zeros(groups, int),
        search_radius=2.0,
        uncertainties=[uncertainty] * len(light),
    )
    return GroupFit(stamps, Setting(HALF, 2.0, 4.0, np.ones((1, 1))))


def test_whitening_equals_the_dense_inverse_covariance_of_the_good_pixels(rng):
    noise, error = rng.uniform(1, 3, (2, 14)), rng.uniform(0, 40, (2, 14))
    good = np.array([np.ones(14, bool), np.arange(14) % 4 > 0])
    whiten = Whitener(noise, error, good)
    vectors = whiten(np.array([np.eye(14)] * 2))
    for n, (errors, kept) in enumerate(zip(error, good, strict=True)):
        covariance = np.diag(noise[n] + errors) - np.outer(errors, errors) / errors.sum()
        inverse = np.zeros((14, 14))
        inverse[np.ix_(kept, kept)] = np.linalg.inv(covariance[np.ix_(kept, kept)])
        assert vectors[n] @ vectors[n].T == pytest.approx(inverse, abs=1e-6)
        assert whiten.transpose(vectors[:, 5])[n] == pytest.approx(inverse[5], abs=1e-6)


def test_errors_match_the_scatter_when_the_width_of_the_psf_varies(unsure_width, rng):
    light = [noisy(star(PLACE, 3e4, width), rng) for width in rng.normal(WIDTH, WIDTH_ERROR, 60)]
    fit = fit_stamps(light, [PLACE + 0.3], 2.5e4, unsure_width)
    misses = np.column_stack([fit.flux[:, 0] - 3e4, fit.positions[:, 0] - PLACE])
    errors = np.transpose([fit.errors(unknown)[0] for unknown in range(3)])
    assert np.sqrt(np.mean((misses / errors) ** 2, 0)) == pytest.approx(1, abs=0.3)


def test_what_the_pixels_cannot_tell_from_flux_goes_into_its_error():
    uncertainty = np.zeros((N_MODES + 1, 128, 128), np.float32)
    uncertainty[0] = 0.05 * analytic_psf()
    place = np.array([0.25, -0.5])  # On a sample of the PSF, so that the mode is rendered exactly.
    fit = fit_stamps(star(place, 1e5), [place], 1e5, uncertainty, slope=0)
    assert fit.errors(0)[0] == pytest.approx(5e3, rel=0.02)


@pytest.mark.parametrize("flux", [-60, 60])
def test_a_faint_source_is_held_and_has_the_flux_and_error_of_a_matched_filter(unsure_width, flux):
    # A noise peak beside it would attract a free position.
    light, shape = star(PLACE, flux) + star(PLACE + 1.2, 70), star(PLACE, 1)
    fit, shape = fit_stamps(light, [PLACE], 0, unsure_width, slope=0), shape - shape.mean()
    assert (fit.free[0, 0], *fit.positions[0, 0]) == (False, *PLACE)
    assert fit.flux[0, 0] == pytest.approx((shape * light).sum() / (shape**2).sum(), abs=0.5)
    assert fit.errors(0)[0] == pytest.approx(np.sqrt(STAMP_SKY / (shape**2).sum()), rel=0.01)


def test_a_psf_that_drifts_with_the_source_is_followed_and_widens_its_position_error(unsure_width):
    # As in a mosaic: the array moves with the source, but half of its pattern stays behind.
    slopes = 0.5 * np.array(np.gradient(analytic_psf(), 1 / 4)[::-1])
    rigid, drifting = (
        fit_stamps(star(PLACE + 0.05, 1e4), [PLACE], 1e4, unsure_width, slope=0, drift=drift)
        for drift in ((), slopes)
    )
    assert drifting.positions[0, 0] - PLACE == pytest.approx(0.1, abs=0.01)
    for axis in (1, 2):
        assert drifting.errors(axis)[0] / rigid.errors(axis)[0] == pytest.approx(2, rel=0.08)


def test_a_core_unlike_the_psf_has_a_larger_error(unsure_width, rng):
    light = 2e5 * profile(X - PLACE[0], Y - PLACE[1], stretch=1.1)
    stamps = [noisy(each, rng) for each in (light, star(PLACE, light.sum()))]
    unlike, like = fit_stamps(stamps, [PLACE], light.sum(), unsure_width).errors(0)[0]
    assert unlike > 1.5 * like


@pytest.mark.parametrize(
    ("radius", "bit", "status"),
    [(0.5, FLAGGED, "ok"), (2, FLAGGED, "masked"), (0.5, SATURATED, "saturated")],
)
def test_the_status_follows_the_core(unsure_width, radius, bit, status):
    mask = bit * (np.hypot(X, Y) < radius)
    fit = fit_stamps(star(PLACE, 1e4), [PLACE], 1e4, unsure_width, mask=mask)
    assert check_fit(fit, [""])[0].tolist() == [status]


# Whole frames.

LIMIT = ZERO_POINT - 2.5 * np.log10(5 * np.sqrt(SKY / np.square(moffat(X, Y)).sum()))


@pytest.fixture(scope="module")
def chips(small_build):
    """The field of two chips, the places of the first's 210 stars, and their fluxes."""
    rng = np.random.default_rng(11)
    places, few = lattice(15, 14, 17, rng), lattice(2, 2, 44, rng, jitter=0.5)
    flux = rng.permutation(np.append(np.geomspace(1500, 1.5e4, 200), np.geomspace(8e4, 2e5, 10)))
    hdus = fits.HDUList([fits.PrimaryHDU(header=fits.Header({"MAGZERO": ZERO_POINT}))])
    for chip, sources in enumerate([(places, flux), (few, 1e5)], 1):
        pixels = exposed(starlight((238, 255), *sources), rng).data
        hdus.append(fits.ImageHDU(pixels, fits.Header({"CCDCHIP": chip}), "SCI", ver=chip))
    return fitted(hdus, small_build, max_stars=8), places, flux


def on_chip(places, chip=1):
    return Table({"x": places[:, 0], "y": places[:, 1], "chip": np.full(len(places), chip)})


@pytest.fixture(scope="module")
def long_table(chips):
    field, places, _ = chips
    return field.measure(on_chip(places.round()))


def test_hundreds_of_targets_can_all_lie_on_the_first_chip_of_two(chips, long_table):
    field, places, flux = chips
    assert sorted(field.chips) == [1, 2]
    assert long_table["row", "chip"].as_array().tolist() == [(row, 1) for row in range(210)]
    assert np.abs(pulls(long_table, flux)).max() < 4
    assert np.abs(places_of(long_table) - places).max() < 0.4


def test_a_clean_frame_has_honest_errors_and_hardly_any_poor_fits(chips, long_table):
    _, places, flux = chips
    assert np.mean(long_table["status"] != "ok") < 0.01
    errors = np.column_stack([long_table["x_err"], long_table["y_err"]])
    misses = np.column_stack([pulls(long_table, flux), (places_of(long_table) - places) / errors])
    assert misses.std(0)[1:] == pytest.approx(1, abs=0.15)
    # At this density, the flux errors allow for close pairs, which a grid of stars does not have.
    assert 0.75 < misses.std(0)[0] < 1.05
    assert misses.mean(0) == pytest.approx(0, abs=0.3)


def assert_same_results(table, expected, sigmas):
    assert table["status"].tolist() == expected["status"].tolist()
    for name in ("flux", "x", "y"):
        assert np.abs((table[name] - expected[name]) / expected[f"{name}_err"]).max() < sigmas
    for name in ("flux_err", "enclosed", "fwhm"):
        assert table[name].value == pytest.approx(expected[name].value, rel=sigmas / 10)


@pytest.mark.parametrize("rank", [0, 209])
def test_a_target_has_the_same_result_alone_and_in_a_long_table(chips, long_table, rank):
    field, places, flux = chips
    row = np.argsort(flux)[[rank]]
    assert_same_results(field.measure(on_chip(places[row].round())), long_table[row], 0.05)


def test_the_order_of_the_rows_does_not_matter(chips, long_table, rng):
    field, places, _ = chips
    order = rng.permutation(50)
    assert_same_results(field.measure(on_chip(places[order].round())), long_table[order], 0.05)


def test_the_limiting_magnitude_is_five_sigma_of_a_matched_filter(chips):
    table = chips[0].measure(on_chip(np.array([(180.2, 170.4), (22, 22)]), chip=2))
    assert table["held"].tolist() == [True, False]
    assert table["limiting_mag"].value == pytest.approx(LIMIT, abs=0.06)


def test_many_stars_barely_change_the_typical_limiting_magnitude(long_table):
    # The map of the sky's variance rises among the stars, so single rows can be 0.3 too shallow.
    assert np.median(long_table["limiting_mag"].value) == pytest.approx(LIMIT, abs=0.1)


def test_the_fwhm_is_that_of_the_stars_on_their_pixels(long_table):
    radius = brentq(lambda r: moffat(r, 0) - moffat(0, 0) / 2, 0, 5)
    assert long_table["fwhm"].value == pytest.approx(2 * radius, rel=0.02)


def test_the_best_psf_star_does_not_absorb_its_companion(small_build, rng):
    places = np.array([(40.4, 38.7), (38.3, 41.3), (101.2, 35.5)])
    flux = np.array([8e5, 8e4, 1.6e5])
    image = exposed(starlight((80, 140), places, flux), rng)
    field = fitted(image, small_build, stars=places[[0, 2]])
    table = field.measure(places[:2])
    assert field.n_stars == 2
    assert table["status"].tolist() == ["ok", "ok"]
    assert np.abs(pulls(table, flux[:2])).max() < 3
    assert table["flux_err"][1] < 0.05 * flux[1]


def test_the_only_star_of_an_unknown_camera_is_measured_with_a_warning(small_build, rng):
    place = [(41.3, 37.6)]
    field = fitted(exposed(starlight((80, 80), place, 2e5), rng), small_build)
    with pytest.warns(PixelPSFWarning, match="is the only star.*companion.*absorbed"):
        table = field.measure(place)
    assert abs(pulls(table, 2e5)[0]) < 3


@pytest.mark.parametrize(("own_prior", "expected"), [(True, [1.03, 1, 0.97]), (False, [1, 1, 1])])
def test_only_a_cameras_prior_may_change_the_total_flux_with_the_subpixel_offset(
    own_prior, expected
):
    smooth = analytic_psf(1.0)
    rippled = smooth * (1 + 0.03 * np.cos(2 * np.pi * FINE.offsets))
    psfs = TargetPSFs(SimpleNamespace(psf_grid=FINE), PSF(FINE, smooth[None]), False, own_prior)
    shifts = np.array([0, 0.25, 0.5])
    stars = render(rippled, shifts, 0 * shifts).reshape(3, -1)
    radii = np.hypot(FINE.pixels - shifts[:, None, None], FINE.pixels[:, None]).reshape(3, -1)
    factors = psfs.phase_factors(stars, radii, psfs._summarise(rippled[None]).in_aperture)
    assert factors == pytest.approx(expected, abs=0.002)
