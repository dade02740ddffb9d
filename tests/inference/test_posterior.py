from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pixelpsf import Cutout, InputError, Sampler, sample_posterior
from pixelpsf.inference.goodness import goodness
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.prior.auto.recipes import GenericRecipe
from pixelpsf.psf.grid import FINE
from pixelpsf.psf.rendering import render
from pixelpsf.training.simulation.frames import add_defocus
from pixelpsf.training.simulation.stars import SKY, simulate_star


@pytest.fixture(scope="module")
def truth(prior):
    return add_defocus(prior.mean_at, 0.03)(2, 3000, 900)


def test_a_bright_star_is_recovered_within_its_errors(prior, truth, rng):
    cutout, shift = simulate_star(truth, 1e5, rng)
    posterior = sample_posterior(cutout, prior)
    fit = posterior.summary()
    for name, value in {"x": 16 + shift[0], "y": 16 + shift[1], "flux": 1e5, "sky": SKY}.items():
        assert abs(fit[name] - value) < 3.5 * fit[f"{name}_err"]
    assert fit["flux_err"] < 1500
    assert fit["chi2"] / fit["n_pixels"] == pytest.approx(1, abs=0.12)
    assert FINE.enclosed_flux(posterior.psf, 10) == pytest.approx(1, abs=1e-5)
    pulls = (posterior.psf.mean(0) - truth) / posterior.psf.std(0)
    assert np.mean(np.abs(pulls[FINE.radii <= 3]) < 2) > 0.85


def test_a_masked_core_widens_the_posterior_and_still_covers(small_prior, truth, rng):
    cutout, _ = simulate_star(truth, 1e5, rng)
    core = np.pad(np.ones((3, 3), bool), (15, 14))
    whole, holed = (
        sample_posterior(c, small_prior, n_samples=24) for c in (cutout, cutout.masking(core))
    )
    assert holed.flux.std() > 2 * whole.flux.std()
    assert abs(holed.flux.mean() - 1e5) < 3 * holed.flux.std()
    assert abs(holed.psf[:, 64, 64].mean() - truth[64, 64]) < 3 * holed.psf[:, 64, 64].std()


def test_ten_cycles_do_not_drift(prior, truth, rng):
    cutout, _ = simulate_star(truth, 3e4, rng)
    two, ten = (
        sample_posterior(cutout, prior, sampler=Sampler("gaussian", cycles=n)) for n in (2, 10)
    )
    for name in ("x", "y", "flux", "sky"):
        assert getattr(ten, name) == pytest.approx(
            getattr(two, name), abs=0.1 * getattr(two, name).std()
        )


def test_draws_depend_on_the_seed_and_the_star_only(gaussian_prior, truth, rng):
    cutout, _ = simulate_star(truth, 3e4, rng)
    first = sample_posterior(cutout, gaussian_prior).flux
    elsewhere = sample_posterior(replace(cutout, corner=(50, 0)), gaussian_prior).flux
    assert (sample_posterior(cutout, gaussian_prior).flux == first).all()
    assert (sample_posterior(cutout, gaussian_prior, seed=1).flux != first).all()
    assert (elsewhere != first).all()


def test_masked_values_do_not_matter(gaussian_prior, truth, rng):
    cutout, _ = simulate_star(truth, 3e4, rng)
    bad = rng.random((32, 32)) < 0.1
    broken = Cutout(np.where(bad, np.nan, cutout.data), np.where(bad, np.inf, cutout.variance))
    expected = sample_posterior(cutout.masking(bad), gaussian_prior).psf
    np.testing.assert_allclose(
        sample_posterior(broken, gaussian_prior).psf, expected, rtol=1e-6, equal_nan=False
    )


def test_the_sky_is_unbiased_whichever_way_the_variance_was_made(truth, rng):
    stars = [simulate_star(truth, 1e4, rng, np.zeros(2))[0] for _ in range(20)]
    exact = [replace(star, variance=1e4 * render(truth, 0, 0) + SKY + 25) for star in stars]

    def bias(cutouts, **options):
        return np.mean([Likelihood(cutout, **options).fit(truth)[3] for cutout in cutouts]) - SKY

    assert bias(stars, debias_sky=False) == pytest.approx(-1, abs=0.25)
    assert bias(stars) == pytest.approx(0, abs=0.25)
    assert bias(exact) == pytest.approx(0, abs=0.25)


def test_a_crowd_does_not_turn_a_wide_star_into_background(small_build, rng):
    prior = small_build(GenericRecipe(8.1))

    def stars(dx, dy):
        return render(prior.mean_psf, dx, dy, psf_grid=prior.psf_grid)

    for _ in range(4):
        crowd = np.tensordot(rng.exponential(6e3, 60), stars(*rng.uniform(-34, 34, (2, 60))), 1)
        light = 2000 + 1e6 * stars(0.2, -0.1) + crowd
        cutout = Cutout(rng.normal(light, light**0.5), light)
        assert sample_posterior(cutout, prior, sampler="gaussian").flux.mean() == pytest.approx(
            1e6, rel=0.2
        )


def test_hopeless_cutouts_are_refused(small_prior, truth, rng):
    cutout, _ = simulate_star(truth, 1e4, rng)
    three = np.ones((32, 32), bool)
    three[16, 15:18] = False
    with pytest.raises(InputError, match="too few pixels: 3 "):
        sample_posterior(cutout.masking(three), small_prior)
    with pytest.raises(InputError, match="no star"):
        sample_posterior(Cutout(np.full((32, 32), 5.0), np.ones((32, 32))), small_prior)
    with pytest.raises(InputError, match="n_samples must be a whole number from 1 to 1024"):
        sample_posterior(cutout, small_prior, n_samples=10**9)


def test_goodness_matches_scipy(rng):
    cutout = Cutout(
        rng.normal(3, 2.2, (32, 32)), np.full((32, 32), 4.0), rng.random((32, 32)) < 0.1
    )
    fit = goodness(cutout, np.full((32, 32), 3.0))
    assert fit["log_likelihood"] == pytest.approx(
        stats.norm(3, 2).logpdf(cutout.data[cutout.good]).sum()
    )
    central = cutout.data[cutout.good & cutout.psf_grid.central]
    assert fit["ks_p"] == pytest.approx(stats.kstest(central, stats.norm(3, 2).cdf).pvalue)
