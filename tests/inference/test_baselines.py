from dataclasses import replace

import numpy as np
import pytest
from astropy.modeling.models import Moffat2D
from photutils.aperture import CircularAperture

from pixelpsf import Cutout, InputError
from pixelpsf.inference.baselines import fit_aperture, fit_fixed_psf, fit_moffat
from pixelpsf.inference.goodness import goodness
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.psfex import programs_are_installed, run_psfex
from pixelpsf.prior.templates.stdpsf import LibraryPSF, read_grid
from pixelpsf.training.simulation.stars import SKY, add_noise, simulate_star
from tests.helpers import analytic_psf

needs_psfex = pytest.mark.skipif(
    not programs_are_installed(), reason="SExtractor or PSFEx is missing"
)


def assert_errors_are_honest(fits, truth):
    for name, value in truth.items():
        pulls = np.array([(fit.values[name] - value) / fit.errors[name] for fit in fits])
        assert abs(pulls.mean()) < 3.5 / np.sqrt(len(fits)), name
        assert pulls.std() == pytest.approx(1, abs=0.35), name


def test_moffat_recovers_a_moffat(rng):
    points = (np.arange(640) + 0.5) / 20 - 0.5
    fine = Moffat2D(1, 16.3, 15.8, gamma=1.3, alpha=2.4)(points, points[:, None])
    inside = CircularAperture((16.8 * 20 - 0.5, 16.3 * 20 - 0.5), 200).do_photometry(fine)[0][0]
    star = 5e4 * fine.reshape(32, 20, 32, 20).sum((1, 3)) / inside
    fits = [fit_moffat(Likelihood(Cutout(*add_noise(star + SKY, rng))), 10) for _ in range(40)]
    truth = {"x": 16.3, "y": 15.8, "flux": 5e4, "sky": SKY, "alpha": 1.3, "beta": 2.4}
    assert_errors_are_honest(fits, truth)


def test_the_template_fit_recovers_a_library_star(rng, grid_file):
    psf, shift = LibraryPSF(read_grid(grid_file), 10)(2, 3000, 500), np.array([0.4, -0.2])
    fits = [
        fit_fixed_psf(Likelihood(simulate_star(psf, 2e4, rng, shift)[0]), psf) for _ in range(40)
    ]
    assert_errors_are_honest(fits, {"x": 16.4, "y": 15.8, "flux": 2e4, "sky": SKY})


def test_the_aperture_gives_the_flux_within_the_same_radius(rng):
    psf = analytic_psf()
    stars = [simulate_star(psf, 2e5, rng, np.array([0.4, -0.2]))[0] for _ in range(40)]
    assert_errors_are_honest(
        [fit_aperture(star, 16.4, 15.8, 10, psf) for star in stars], {"flux": 2e5}
    )


@needs_psfex
def test_psfex_recovers_a_psf_that_changes_linearly(rng):
    def truth(x):
        return (1 - x / 4000) * analytic_psf(0.9) + x / 4000 * analytic_psf(1.1)

    def star(x, y):
        cutout = replace(simulate_star(truth(x), 1e5, rng)[0], corner=(x - 16, y - 16), chip=2)
        hit = np.zeros((32, 32), bool)
        hit[13, 18] = True
        return replace(cutout, data=cutout.data + 1e5 * hit, mask=hit)

    stars = [star(int(x), int(y)) for x, y in rng.uniform(20, (4000, 2000), (40, 2))]
    # The model has just enough samples to cover the normalisation radius of 10 pixels.
    model = run_psfex(stars, analytic_psf(), 10, 1, {"PSF_SIZE": "91,91"})
    for x in (600, 3400):
        assert model(2, x, 1000)[64, 64] == pytest.approx(truth(x)[64, 64], rel=0.04)
        fit = fit_fixed_psf(Likelihood(cutout := star(x, 1000)), model(2, x, 1000))
        assert fit.values["flux"] == pytest.approx(1e5, rel=0.02)
        assert goodness(cutout, fit.model)["chi2"] < 1.3 * 1024


@needs_psfex
def test_psfex_says_when_it_accepts_no_star(rng):
    faint, _ = simulate_star(analytic_psf(), 500, rng)
    # Use a small model: at full size, the diagnostic fit that PSFEx runs takes seconds.
    with pytest.raises(InputError, match="accepted no star"):
        run_psfex([faint], analytic_psf(), 10, 1, {"PSF_SIZE": "25,25"})
