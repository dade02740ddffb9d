"""The samplers against the closed-form posterior of a Gaussian prior, worked out in data space."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import linalg, special, stats

from pixelpsf import Sampler, sample_posterior
from pixelpsf.inference import moment
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.linear import LinearProblem
from pixelpsf.inference.linearisation import fit_in_cycles, linearise
from pixelpsf.inference.moment import (
    GaussianLikelihood,
    MixtureComponents,
    draw_components,
    sample_moment,
)
from pixelpsf.inference.paper import guidance_score, integrate_sde
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.numerics.threads import inference_context
from pixelpsf.prior.denoiser import Denoiser
from pixelpsf.prior.options import MLP, Architecture, Target
from pixelpsf.psf.rendering import axis_matrix, render, star_model
from pixelpsf.training.simulation.stars import simulate_star
from tests.helpers import analytic_psf, assert_within, leading


@pytest.fixture(scope="module")
def star():
    rng = np.random.default_rng(1)
    cutout, _ = simulate_star(analytic_psf(0.8, 1.03), 5e4, rng)
    return Likelihood(cutout.masking(rng.random((32, 32)) < 0.2), debias_sky=False)


@pytest.fixture(scope="module")
def oracle(star, gaussian_prior):
    """The problem, and the mean and covariance of (coefficients, dx, dy, flux, sky)."""
    psf, parameters, _ = fit_in_cycles(star, gaussian_prior, 2)
    good, steps = star.cutout.good, 1e-4 * np.eye(4)
    modes = parameters[2] * render(gaussian_prior.mode_images.double().numpy(), *parameters[:2])
    slopes = (star_model(psf, parameters + steps) - star_model(psf, parameters - steps)) / 2e-4
    design = np.concatenate([modes, slopes])[:, good].T
    before = np.diag([*gaussian_prior.base.variances.tolist(), 1.5**2, 1.5**2, 1e10, 1e6])
    start = np.array([*[0] * len(modes), *-parameters[:2], 0, 0])
    model = star_model(gaussian_prior.base.mean.double().numpy(), parameters)
    data = (star.cutout.data - model)[good]
    gain = linalg.solve(
        design @ before @ design.T + np.diag(star.cutout.variance[good]), design @ before
    ).T
    mean = start + gain @ (data - design @ start)
    mean[-4:] += parameters
    problem = LinearProblem.around(star, gaussian_prior, psf, parameters)
    return problem, mean, before - gain @ design @ before


def assert_distributed_as(draws, mean, covariance):
    unit = linalg.solve_triangular(
        linalg.cholesky(covariance, lower=True), (draws - mean).T, lower=True
    )
    noise = len(draws) ** -0.5
    assert np.abs(unit.mean(1)).max() < 4 * noise
    assert np.abs(np.cov(unit) - np.eye(len(unit))).max() < 5 * noise
    assert unit.var() == pytest.approx(1, abs=6 * unit.size**-0.5)


class WienerOnImages(Denoiser):
    """Takes the path of a plain score model, with an exact score."""

    def __init__(self, base):
        super().__init__(base)
        self.plain = True

    def _plain(self, x, sigma):
        return self.base.expand(self.denoise_coefficients(self.base.project(x), sigma))


def test_gaussian_draws_match_the_closed_form(oracle):
    problem, mean, covariance = oracle
    draws = problem.draw(RandomGenerator(0)(2000, problem.rank))
    assert_distributed_as(draws.numpy(), mean[:-4], covariance[:-4, :-4])


class TwoPeaks(Denoiser):
    """The exact denoiser of an equal mixture of Gaussians at ±`centre`, with the base's variances.

    The peaks are `separation` of the first mode's standard deviation from the mean.
    """

    def __init__(self, base, separation):
        super().__init__(base)
        self.network, self.centre = torch.nn.Identity(), torch.zeros(base.rank)
        self.centre[0] = separation * base.variances[0].sqrt()
        self.within = base.variances - self.centre**2

    def moments(self, noisy, sigma):
        total = self.within + sigma**2
        gain, side = self.within / total, torch.tanh(noisy @ (self.centre / total))[:, None]
        offset = (1 - gain) * self.centre
        return gain * noisy + side * offset, gain * sigma**2 + (1 - side**2) * offset**2


@pytest.mark.parametrize("levels", [None, 2])
def test_moment_matches_the_closed_form(oracle, gaussian_prior, levels):
    """With `levels`, a Wiener filter stands in for a network, so that the diffusion runs."""
    (problem, mean, covariance), prior = oracle, gaussian_prior
    if levels:
        prior = replace(prior, denoiser=TwoPeaks(prior.base, 0))
    components = MixtureComponents.single(prior, 2000)
    draws = sample_moment(prior, problem, components, levels or 1, RandomGenerator(levels))
    assert_distributed_as(draws.numpy(), mean[:-4], covariance[:-4, :-4])


@pytest.mark.parametrize("mixing", [0.0, 0.7])
def test_moment_finds_both_peaks_of_a_mixtures_posterior(gaussian_prior, mixing):
    base, components = gaussian_prior.base, MixtureComponents.single(gaussian_prior, 6000)
    sigmas = base.variances.double().sqrt().numpy()
    # One datum of unit noise, on the first two modes in units of their standard deviations.
    design, datum = np.zeros(base.rank), 0.6
    design[:2] = np.array([1, mixing]) / sigmas[:2]
    likelihood = GaussianLikelihood(*map(torch.tensor, (np.outer(design, design), datum * design)))

    peaks, within = np.array([-0.97, 0.97]), 1 - 0.97**2
    spread = within + mixing**2 + 1
    weights = special.softmax(-((datum - peaks) ** 2) / 2 / spread)
    means, width = peaks + within * (datum - peaks) / spread, np.sqrt(within - within**2 / spread)

    def distance(prior):
        """The Kolmogorov-Smirnov distance of the first mode's draws from its exact posterior."""
        draws = sample_moment(prior, likelihood, components, Sampler().levels, RandomGenerator(1))
        values = draws[:, 0].numpy() / sigmas[0]
        return stats.kstest(values, lambda x: stats.norm.cdf(x[:, None], means, width) @ weights)[0]

    assert distance(replace(gaussian_prior, denoiser=TwoPeaks(base, 0.97))) < 0.05
    assert distance(gaussian_prior) > 0.15


def test_moment_with_a_plain_score_model_matches_the_closed_form(oracle, gaussian_prior):
    problem, mean, covariance = oracle
    prior = replace(gaussian_prior, denoiser=WienerOnImages(gaussian_prior.base))
    z = sample_moment(prior, problem, MixtureComponents.single(prior, 2000), 3, RandomGenerator(3))
    assert_distributed_as(prior.base.project(z).numpy(), mean[:-4], covariance[:-4, :-4])


@pytest.mark.parametrize("scale", [0.4, 1.5])
def test_a_mixture_component_has_the_closed_forms_evidence_and_draws(oracle, gaussian_prior, scale):
    problem, centres = oracle[0], gaussian_prior.field_coefficients[[0, 50]]
    design, data = problem.design.numpy(), problem.data.numpy()
    before = scale**2 * np.diag(problem.variances)
    spread = design @ before @ design.T + np.eye(len(data))
    misses = data - centres.numpy() @ design.T
    evidence = stats.multivariate_normal(
        cov=stats.Covariance.from_cholesky(np.linalg.cholesky(spread))
    )
    expected = evidence.logpdf(misses) - stats.norm.logpdf(data).sum()
    assert problem.log_evidence(centres, scale).numpy() == pytest.approx(expected, abs=0.01)

    gain = linalg.solve(spread, design @ before).T
    components = MixtureComponents(centres[:1].expand(2000, -1), torch.full((2000,), scale))
    with inference_context():
        draws = sample_moment(gaussian_prior, problem, components, 3, RandomGenerator(0)).numpy()
    mean = centres[0].numpy() + gain @ misses[0]
    assert_distributed_as(draws, mean, before - gain @ design @ before)


@pytest.mark.parametrize("answer", [1e4, 1e15, np.nan])
def test_a_network_that_runs_away_leaves_the_gaussian_posterior(oracle, gaussian_prior, answer):
    problem, mean, covariance = oracle
    prior = gaussian_prior.with_network(Architecture(4, images=False, backbone=Target(MLP)))
    with inference_context():
        prior.denoiser.network.head.bias[: prior.base.rank] = answer
        draws = sample_moment(
            prior, problem, MixtureComponents.single(prior, 1000), 1, RandomGenerator(0)
        )
    assert_distributed_as(draws.numpy(), mean[:-4], covariance[:-4, :-4])


def test_a_star_finds_its_place_in_the_library(gaussian_prior, rng):
    prior = gaussian_prior.with_network(Architecture(width=1, depth=1, any_base=True))
    plane = prior.field_coefficients[0]
    cutout, _ = simulate_star(prior.psf_from(plane), 1e6, rng)
    components = draw_components(prior, linearise(cutout, prior, Sampler()), 50, RandomGenerator(0))
    assert components.scales.median() == 0.25
    assert (components.centres.median(0).values - plane).norm() < 0.5 * plane.norm()


def test_bfloat16_moves_the_draws_by_a_small_share_of_their_spread(prior, rng, monkeypatch):
    cutout, _ = simulate_star(prior.mean_at(1, 900, 900), 5e4, rng)

    def draws(halved):
        monkeypatch.setattr(moment, "has_bfloat16", lambda: halved)
        return sample_posterior(cutout, prior, n_samples=4, sampler=Sampler(levels=2)).psf

    single, half = draws(False), draws(True)
    assert 0 < np.linalg.norm(half - single) < 0.05 * np.linalg.norm(single - single.mean(0))


def test_screening_skips_most_pure_noise_and_no_real_confusion(gaussian_prior, rng):
    psf = gaussian_prior.mean_psf
    sources = render(psf, *rng.uniform(-14, 14, (2, 40)))

    def problem_with(light):
        cutout, _ = simulate_star(psf, 5e4, rng)
        cutout = replace(cutout, data=cutout.data + light)
        return LinearProblem.around(star := Likelihood(cutout), gaussian_prior, psf, star.fit(psf))

    quiet = [problem_with(0).fit_extra_light(sources, min_sigma=1) for _ in range(20)]
    assert quiet.count((0, 0)) > 10
    confused = problem_with(np.tensordot(rng.normal(0, 100, len(sources)), sources, 1))
    variance, gain = confused.fit_extra_light(sources, min_sigma=1)
    assert (variance, gain) == confused.fit_extra_light(sources)
    assert 0.5 < variance / 100**2 < 2


def test_position_flux_and_sky_are_marginalised(oracle, star, gaussian_prior):
    _, mean, covariance = oracle
    sampler = Sampler("gaussian", debias_sky=False)
    posterior = sample_posterior(star.cutout, gaussian_prior, n_samples=1000, sampler=sampler)
    draws = np.column_stack([posterior.x - 16, posterior.y - 16, posterior.flux, posterior.sky])
    assert_distributed_as(draws, mean[-4:], covariance[-4:, -4:])


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("operator", ["bilinear16", "cubic"])
def test_the_guidance_matches_its_analytic_score(star, gaussian_prior, rng, operator, plain):
    # Few pixels keep the dense matrices small.
    star = replace(star, cutout=star.cutout.masking(rng.random((32, 32)) < 0.7), operator=operator)
    base, good, parameters = gaussian_prior.base, star.cutout.good, np.array([0.2, -0.3, 5e4, 60])
    prior = replace(gaussian_prior, denoiser=WienerOnImages(base) if plain else Denoiser(base))
    rows, columns = (axis_matrix(shift, operator) for shift in parameters[1::-1])
    matrix = np.kron(rows, columns)[good.ravel()]
    matrix *= 5e4 * base.scale.double().numpy().ravel()
    modes = base.expand(torch.eye(base.rank)).flatten(1).double().numpy()
    if not plain:
        matrix = matrix @ modes.T
    elif operator == "cubic":
        matrix = matrix @ modes.T @ modes
    convolved, overlaps = guidance_score(prior, star, parameters), matrix @ matrix.T
    for sigma in (0.01, 1.0, 100.0):
        x = rng.normal(0, 1 + sigma, matrix.shape[1])
        model = star_model(base.mean.double().numpy(), parameters, operator)
        variances = base.variances.double().numpy()
        gain = 1 if plain else variances / (variances + sigma**2)
        model[good] += matrix @ (gain * x)
        spread = overlaps if plain else (matrix * gain) @ matrix.T
        covariance = np.diag(star.cutout.variance[good]) + sigma**2 * spread
        expected = gain * (matrix.T @ linalg.solve(covariance, (star.cutout.data - model)[good]))
        score = convolved(torch.tensor(x[None]).float(), sigma)
        assert_within(score.numpy().ravel(), expected, 2e-3 * np.abs(expected).max())


@pytest.mark.parametrize("correctors", [0, 2])
def test_the_sde_reaches_a_known_gaussian(correctors):
    mean, variance, noise = torch.tensor([3.0, -1.0]), torch.tensor([4.0, 0.01]), RandomGenerator(0)
    sigmas = np.geomspace(300, 1e-3, 200).tolist()
    x = integrate_sde(
        lambda x, s: (mean - x) / (variance + s**2),
        300 * noise(20_000, 2),
        sigmas,
        correctors,
        noise,
    )
    assert_distributed_as(x.numpy(), mean.numpy(), np.diag(variance))


@pytest.mark.parametrize("operator", ["bilinear16", "cubic"])
def test_the_paper_sampler_fits_a_star_to_its_noise(prior, rng, operator):
    cutout, _ = simulate_star(prior.mean_at(1, 900, 900), 5e4, rng)
    sampler, base = Sampler("paper", operator, steps=400, cycle_steps=200), leading(prior, 192)
    fit = sample_posterior(cutout, base, n_samples=8, sampler=sampler).summary()
    assert fit["chi2"] / fit["n_pixels"] == pytest.approx(1, abs=0.15)
    assert fit["chi2_central"] / fit["n_central"] == pytest.approx(1, abs=0.3)
    assert fit["flux"] == pytest.approx(5e4, rel=0.03)
    assert np.isnan(fit["flux_err"])
