"""A PSF's error, from stars whose true error has a closed form."""

import numpy as np
import pytest

from pixelpsf import Cutout
from pixelpsf.field.validation.misfit import measure_misfit, typical_error
from pixelpsf.psf.grid import FINE

SIGMA = 1.4


def gaussian(x, y, sigma):
    return np.exp(-0.5 * (x**2 + y**2) / sigma**2) / (2 * np.pi * sigma**2)


def misfits(wider, flux, rng, count=30):
    psf, found = gaussian(FINE.offsets, FINE.offsets[:, None], SIGMA), []
    for dx, dy in rng.uniform(-0.5, 0.5, (count, 2)):
        mean = 200 + flux * gaussian(FINE.pixels - dx, FINE.pixels[:, None] - dy, wider * SIGMA)
        star = Cutout.from_image(rng.normal(mean, mean**0.5), mean, x=16, y=16)
        found.append(measure_misfit(star, psf))
    return found


@pytest.mark.parametrize(("wider", "flux"), [(1.03, 1e6), (1.08, 2e4), (1.15, 5e3)])
def test_the_error_of_a_gaussian_of_the_wrong_width_is_found_under_the_noise(wider, flux, rng):
    found = misfits(wider, flux, rng)
    # One less the square of two normalised Gaussians' overlap.
    assert typical_error(found) == pytest.approx((wider**2 - 1) / (wider**2 + 1), rel=0.2)
    assert np.median([each.width_excess for each in found]) == pytest.approx(wider - 1, rel=0.2)


def test_photon_noise_is_no_error_and_has_the_scatter_that_is_stated(rng):
    found = misfits(1, 2e4, rng, 100)
    pulls = [each.squared / each.squared_err for each in found]
    assert abs(np.mean(pulls)) < 0.35
    assert 0.7 < np.std(pulls) < 1.4
    changes = np.array([(each.width_excess, each.flux_excess) for each in found])
    assert (np.abs(changes.mean(0)) < 0.35 * changes.std(0)).all()
    assert typical_error(found) < 0.5 * np.sqrt(found[0].noise)


def test_faint_stars_rule_out_little_and_one_odd_star_changes_little(rng):
    assert typical_error(misfits(1, 600, rng, 3), quantile=0.9) > 0.1
    assert typical_error(misfits(1.02, 1e6, rng, 8) + misfits(1.4, 1e6, rng, 1)) < 0.03
