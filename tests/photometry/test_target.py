"""One target on a cutout. The stars are drawn from a formula, and not by the code under test."""

from dataclasses import replace

import numpy as np
import pytest
from pixelpsf.photometry.cutout_fit import measure_on_cutout
from pixelpsf.photometry.sources import UncertainPSF

from pixelpsf import Cutout, PSFDraws
from pixelpsf.images.cutout import FLAGGED, SATURATED
from pixelpsf.psf.grid import FINE
from tests.helpers import analytic_psf, profile

Y, X = np.indices((32, 32))
SKY, WIDTH, WIDTH_ERROR = 80.0, 0.75, 0.02
PLACE = np.array([16.3, 15.8])


def star(place, flux, width=WIDTH):
    norm = FINE.enclosed_flux(profile(FINE.offsets, FINE.offsets[:, None], width), 10)
    return flux * profile(X - place[0], Y - place[1], width) / norm


def observed(light, rng=None):
    variance = SKY + light
    return Cutout(variance if rng is None else rng.normal(variance, np.sqrt(variance)), variance)


def exact(light):
    """With no noise, and a variance that does not follow the light."""
    return Cutout(SKY + light, np.full(light.shape, SKY))


@pytest.fixture(scope="module")
def psf():
    """Its width is uncertain."""
    widths = WIDTH + WIDTH_ERROR * np.array([-1, 0, 1])
    draws = np.array([analytic_psf(width)[1:, 1:] for width in widths])
    return UncertainPSF.from_draws(PSFDraws(draws, 10, 1, 0, 0))


def test_a_bright_source_is_found_from_a_pixel_away_whatever_its_width(psf, rng):
    misses = []
    for width in rng.normal(WIDTH, WIDTH_ERROR, 30):
        cutout = observed(star(PLACE, 3e4, width), rng)
        found = measure_on_cutout(cutout, np.array([[17.2, 15.1]]), [psf])
        errors = np.sqrt([found.flux_err**2, *found.covariance.diagonal()])
        misses.append(np.append(found.flux - 3e4, found.place - PLACE) / errors)
    assert np.sqrt(np.mean(np.square(misses), 0)) == pytest.approx(1, abs=0.3)


def test_what_the_pixels_cannot_tell_from_flux_goes_into_its_error():
    mean = analytic_psf()
    doubtful = UncertainPSF(mean, 0.05 * mean[None], np.zeros_like(mean))
    found = measure_on_cutout(exact(star(PLACE, 1e5)), PLACE[None], [doubtful])
    assert found.flux_err == pytest.approx(5e3, rel=0.01)


@pytest.mark.parametrize("flux", [-60, 60])
def test_a_faint_source_is_held_and_has_the_flux_and_error_of_a_matched_filter(psf, flux):
    # A noise peak beside it would attract a free position.
    light, shape = star(PLACE, flux) + star(PLACE + 1.2, 70), star(PLACE, 1)
    found, shape = measure_on_cutout(exact(light), PLACE[None], [psf]), shape - shape.mean()
    assert (found.status, found.covariance, *found.place) == ("ok", None, *PLACE)
    assert found.flux == pytest.approx((shape * light).sum() / (shape**2).sum(), abs=0.5)
    assert found.flux_err == pytest.approx(np.sqrt(SKY / (shape**2).sum()), rel=0.01)


def test_a_psf_that_drifts_with_the_source_is_followed_and_widens_its_position_error(psf):
    # As in a mosaic: the array moves with the source, but half of its pattern stays behind.
    slopes = np.gradient(psf.mean, 1 / 4)[::-1]
    drifting = replace(psf, drift=0.5 * np.array(slopes), anchor=tuple(PLACE))
    cutout = exact(star(PLACE + 0.05, 1e4))
    rigid, found = (measure_on_cutout(cutout, PLACE[None], [each]) for each in (psf, drifting))
    assert found.place - PLACE == pytest.approx(0.1, abs=0.01)
    assert (found.covariance / rigid.covariance).diagonal() == pytest.approx(4, rel=0.15)


def test_a_core_unlike_the_psf_has_a_larger_error(psf, rng):
    light = 2e5 * profile(X - PLACE[0], Y - PLACE[1], stretch=1.1)
    unlike, like = (
        measure_on_cutout(observed(each, rng), PLACE[None], [psf])
        for each in (light, star(PLACE, light.sum()))
    )
    assert unlike.flux_err > 2 * like.flux_err


def test_listed_sources_that_overlap_are_fitted_together(psf, rng):
    places = PLACE + np.array([(0, 0), (2.4, 0.5), (-1, 2.6), (3, -3)])
    light = sum(map(star, places, (3e3, 3e4, 1e4, 0), [0.78] * 4))
    found = measure_on_cutout(observed(light, rng), places + 0.5, [psf] * 4)
    assert found.blend.sources.free.tolist() == [True, True, True, False]
    assert abs(found.flux - 3e3) < 3 * found.flux_err < 500
    assert found.place == pytest.approx(PLACE, abs=0.1)


def test_a_galaxy_under_a_source_is_neither_masked_nor_counted(psf, rng):
    galaxy = 400 * np.exp(-np.hypot(np.hypot(X - 20, 1.4 * (Y - 14)), 2) / 4)
    found = measure_on_cutout(observed(galaxy + star(PLACE, 1500), rng), PLACE[None], [psf])
    assert abs(found.flux - 1500) < 3 * found.flux_err < 400
    assert found.blend.cutout.good.all()


def test_cosmic_rays_and_an_unlisted_neighbour_are_kept_out(psf, rng):
    light = star(PLACE, 2e4) + star(PLACE + np.array([4, 2]), 3e4)
    light[[16, 11, 11, 12], [15, 13, 14, 15]] += 1500
    found = measure_on_cutout(observed(light, rng), PLACE[None], [psf])
    assert abs(found.flux - 2e4) < 3 * found.flux_err < 800
    assert not found.blend.cutout.good[[16, 11], [15, 14]].any()
    assert found.blend.sources.flux[1:] == pytest.approx([3e4], rel=0.03)


def test_a_cosmic_ray_beside_an_empty_place_is_no_detection(psf, rng):
    light = np.zeros((32, 32))
    light[17, 17:19] = 900
    found = measure_on_cutout(observed(light, rng), PLACE[None], [psf])
    assert found.covariance is None
    assert abs(found.flux) < 3 * found.flux_err


@pytest.mark.parametrize(
    ("radius", "bit", "status"),
    [(0.5, FLAGGED, "ok"), (2, FLAGGED, "masked"), (0.5, SATURATED, "saturated")],
)
def test_the_status_follows_the_core(psf, radius, bit, status):
    cutout = exact(star(PLACE, 1e4)).masking(np.hypot(X - 16, Y - 16) < radius, bit)
    found = measure_on_cutout(cutout, PLACE[None], [psf])
    assert (found.status, np.isfinite(found.flux)) == (status, status == "ok")
