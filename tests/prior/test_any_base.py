"""The shipped network, on a base that it was not trained with."""

import numpy as np
import pytest
import torch

from pixelpsf import InputError, load_prior, sample_posterior
from pixelpsf.inference.linearisation import linearise
from pixelpsf.inference.moment import MixtureComponents, sample_moment
from pixelpsf.inference.samplers import Sampler
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.prior.auto.cache import prior_for
from pixelpsf.prior.auto.recipes import GenericRecipe, prepare_fit
from pixelpsf.prior.base_fit import draw_augmented
from pixelpsf.prior.storage import NETWORK_FILE, save_network, save_prior, shipped_network
from pixelpsf.training.module import denoising_loss
from pixelpsf.training.simulation.stars import simulate_star

# Use the same prior as other tests' images, so that it is built only once.
RECIPE = GenericRecipe(2.853)


@pytest.fixture(scope="module")
def generic():
    return prior_for(RECIPE)


@pytest.fixture(scope="module")
def psfs():
    return draw_augmented(*prepare_fit(RECIPE), np.random.default_rng(5), 64)


def test_it_denoises_better_than_the_base(generic, psfs):
    noise = torch.randn(psfs.shape, generator=torch.Generator().manual_seed(0))
    examples = torch.from_numpy(psfs), torch.linspace(0, 1, len(psfs)), noise
    wiener = denoising_loss(generic.with_network(None).denoiser, examples)
    assert denoising_loss(generic.denoiser, examples).mean() < 0.95 * wiener.mean()


def test_it_keeps_draws_from_going_negative(generic, psfs, rng):
    cutout, _ = simulate_star(psfs[0], 2e3, rng)
    problem = linearise(cutout, generic, Sampler())
    components = MixtureComponents.single(generic, 16)
    ours, gaussian = (
        generic.psf_from(drawn).clip(max=0).sum()
        for drawn in (
            sample_moment(generic, problem, components, 16, RandomGenerator(0)),
            problem.draw(RandomGenerator(0)(16, problem.rank)),
        )
    )
    assert ours > 0.6 * gaussian
    assert sample_posterior(cutout, generic, n_samples=4).psf.min() >= 0


def test_the_papers_sampler_can_use_it(generic, psfs, rng):
    cutout, _ = simulate_star(psfs[1], 2e4, rng)
    sampler = Sampler("paper", steps=100, correctors=0, cycles=0)
    fit = sample_posterior(cutout, generic, n_samples=2, sampler=sampler).summary()
    assert fit["chi2"] / fit["n_pixels"] == pytest.approx(1, abs=0.2)


def test_it_survives_a_priors_file_and_is_no_prior_itself(gaussian_prior, tmp_path):
    prior = gaussian_prior.with_network(shipped_network())
    save_prior(prior, tmp_path / "prior.safetensors")
    noisy, sigma = torch.ones(1, prior.base.rank), torch.ones(1)
    before, after = (
        p.denoiser.denoise_coefficients(noisy, sigma) for p in (prior, load_prior(tmp_path))
    )
    assert torch.equal(before, after)
    save_network(shipped_network(), {}, tmp_path / NETWORK_FILE)
    with pytest.raises(InputError, match="not a pixelpsf prior"):
        load_prior(tmp_path / NETWORK_FILE)
