from dataclasses import replace

import numpy as np
import pytest
import torch
from astropy import units
from scipy import fft

from pixelpsf import InputError, PixelPSFWarning, Sampler, infer_field, sample_posterior
from pixelpsf.field.fitting import ExposureStars
from pixelpsf.field.interpolation import StarPSF, interpolate, plane_weights, weighted_mean_weights
from pixelpsf.field.joint import joint_field, joint_fields
from pixelpsf.field.spatial import Effect
from pixelpsf.images.geometry import Geometry
from pixelpsf.prior.options import Architecture
from pixelpsf.psf.grid import FINE, embed
from pixelpsf.psf.layout import Position
from pixelpsf.psf.rendering import render
from pixelpsf.training.simulation.frames import add_defocus
from pixelpsf.training.simulation.stars import simulate_star
from tests.helpers import analytic_psf, assert_within

POSITIONS = [
    (1, 300, 400),
    (1, 3500, 1500),
    (1, 2000, 900),
    (2, 700, 1600),
    (2, 3800, 300),
    (2, 2100, 1000),
]


@pytest.fixture(scope="module")
def truth(prior):
    return add_defocus(prior.mean_at, 0.08)


def stars(truth, positions, rng, shift=None):
    return [
        replace(simulate_star(truth(c, x, y), 6e4, rng, shift)[0], chip=c, corner=(x - 16, y - 16))
        for c, x, y in positions
    ]


@pytest.fixture(scope="module")
def cutouts(truth):
    return stars(truth, POSITIONS, np.random.default_rng(0))


@pytest.fixture(scope="module")
def field(cutouts, prior):
    return infer_field(cutouts, prior, shape=(2048, 4096))


@pytest.fixture(scope="module")
def small_field(cutouts, small_prior):
    return infer_field(cutouts, small_prior, shape=(2048, 4096))


def error(psf, truth):
    return np.linalg.norm(psf[-127:, -127:] - truth[1:, 1:]) / np.linalg.norm(truth)


def test_the_joint_field_finds_the_focus_and_knows_its_error(field, truth, prior):
    assert field.outliers == []
    for chip, x, y in ((1, 1200, 1700), (2, 3000, 1300)):
        draws, expected = field.at(x, y, chip), truth(chip, x, y)
        actual = error(draws.image(), expected)
        assert actual < 0.3 * error(prior.mean_at(chip, x, y), expected)
        assert 0.4 < actual / (np.linalg.norm(draws.psf.std(0)) / np.linalg.norm(expected)) < 1.7


def test_exposures_share_their_detail_and_keep_their_focus(small_prior, rng):
    waves = 1 + 0.06 * np.cos(2.4 * FINE.radii) * np.cos(1.7 * FINE.offsets)
    shares = (0, 0.05, 0.12, 0.03, 0.07, 0.09)
    truths = [
        add_defocus(lambda *position: small_prior.mean_at(*position) * waves, s) for s in shares
    ]
    chips, position = {1: Geometry((2048, 4096))}, POSITIONS[2]
    members = [ExposureStars(stars(truth, [position], rng), chips) for truth in truths]
    options = {"n_samples": 2, "sampler": Sampler("gaussian")}
    together = [f.means([position])[0] for f in joint_fields(members, small_prior, **options)]
    alone = joint_fields(members[1:2], small_prior, **options)[0].means([position])[0]
    assert error(together[1], truths[1](*position)) < 0.85 * error(alone, truths[1](*position))
    assert error(together[2], truths[2](*position)) < 0.4 * error(together[0], truths[2](*position))


def test_a_trend_with_colour_carries_on_to_a_bluer_target(gaussian_prior, rng):
    def truth(colour):
        return analytic_psf(0.78 + 0.015 * colour)

    colours = np.linspace(0.5, 2.5, 6)
    cutouts = [stars(lambda *_, c=c: truth(c), [(1, 300, 400)], rng)[0] for c in colours]
    coloured = [replace(c, colour=k) for c, k in zip(cutouts, colours, strict=True)]
    plain, field = (infer_field(each, gaussian_prior) for each in (cutouts, coloured))
    blue, unknown = field.at(300, 400, colour=-0.5), field.at(300, 400, colour=np.nan)
    actual = error(blue.image(), truth(-0.5))
    assert actual < 0.35 * error(plain.at(300, 400).image(), truth(-0.5))
    assert actual < 1.6 * np.linalg.norm(blue.modes) / np.linalg.norm(blue.image())
    assert np.linalg.norm(unknown.modes) > 1.5 * np.linalg.norm(
        field.at(300, 400, colour=1.5).modes
    )
    with pytest.warns(PixelPSFWarning, match="no star has a colour"):
        plain.at(300, 400, colour=1)


def test_modes_are_the_posterior_and_not_its_few_draws(cutouts, gaussian_prior):
    few, many = (
        infer_field(cutouts[:2], gaussian_prior, n_samples=n).at(900, 700) for n in (2, 600)
    )
    assert len(few.modes) == len(many.modes) >= 36
    flat, core = many.psf.reshape(600, -1), FINE.radii[1:, 1:].ravel() < 2
    for direction in (core, *many.modes[[0, 5]].reshape(2, -1)):
        by_modes = np.linalg.norm(many.modes.reshape(len(many.modes), -1) @ direction)
        assert by_modes == pytest.approx(np.std(flat @ direction), rel=0.12)
    assert np.linalg.norm(few.modes) == pytest.approx(np.linalg.norm(many.modes), rel=0.3)
    assert np.abs(FINE.enclosed_flux(embed(many.modes), 10)).max() < 1e-5


def test_draws_are_coherent_and_centred(field):
    here, beside, far = (field.at(x, 900.5, 1).psf for x in (1000.0, 1000.49, 3000))
    assert np.abs(here - beside).max() < 0.02 * here.std(0).max()
    assert np.corrcoef((here - here.mean(0)).ravel(), (far - far.mean(0)).ravel())[0, 1] > 0.15
    assert np.abs(FINE.centre_offset(embed(beside))).max() < 0.004
    with pytest.raises(InputError, match="lies off chip 1"):
        field.at(5000, 10, 1)
    with pytest.raises(InputError, match=r"chip must be one of \[1, 2\]"):
        field.at(10, 10)


def test_detail_that_the_prior_lacks_is_taken_up_with_honest_errors(gaussian_prior, rng):
    waves = 1 + 0.08 * np.cos(2.4 * FINE.radii) * np.cos(1.7 * FINE.offsets)

    def truth(*position):
        return FINE.normalise(FINE.recentre(gaussian_prior.mean_at(*position) * waves), 10)

    cutouts, expected = stars(truth, 2 * POSITIONS, rng), truth(1, 1200, 1700)
    base = gaussian_prior.base
    nearest = gaussian_prior.psf_from(
        base.project(base.standardise(torch.tensor(expected).float()))
    )
    draws = infer_field(cutouts, gaussian_prior, shape=(2048, 4096)).at(1200, 1700, 1)
    actual = error(draws.image(), expected)
    assert actual < 0.5 * error(nearest, expected)
    assert 0.5 < actual / (np.linalg.norm(draws.psf.std(0)) / np.linalg.norm(expected)) < 1.5


def test_a_network_that_knows_nothing_leaves_the_field_as_it_was(cutouts, gaussian_prior):
    untrained = gaussian_prior.with_network(Architecture(width=1, depth=1))
    posteriors = [
        infer_field(cutouts[:2], prior, n_samples=300).posterior
        for prior in (gaussian_prior, untrained)
    ]
    assert [posterior.uses_network for posterior in posteriors] == [False, True]
    plain, reshaped = (posterior.draws.numpy() for posterior in posteriors)
    assert not np.array_equal(plain, reshaped)
    assert np.abs((reshaped.mean(0) - plain.mean(0)) / plain.std(0)).max() < 0.35
    assert np.abs(np.log(reshaped.std(0) / plain.std(0))).max() < 0.25


def test_the_gaussian_sampler_does_not_use_the_network(cutouts, prior):
    field = joint_field(cutouts[:1], prior, {1: Geometry((2048, 4096))}, 2, 0, Sampler("gaussian"))
    assert field.posterior.uses_network is False


def test_draws_with_a_network_are_nowhere_negative(field):
    assert field.at(10, 10, 1).psf.min() >= 0


@pytest.mark.parametrize("electrons", [1.0, 1e10])
def test_stars_of_any_brightness_on_many_chips_give_a_field(gaussian_prior, rng, electrons):
    truth = gaussian_prior.mean_at(1, 16, 16)
    cutouts = [replace(simulate_star(truth, electrons, rng)[0], chip=n) for n in (1, 1, 1, 60)]
    chips = {number: Geometry((2048, 4096)) for number in range(1, 61)}
    psf = joint_field(cutouts, gaussian_prior, chips).at(16, 16, 1).image()
    assert error(psf, truth) < (0.003 if electrons > 1 else 0.05)


def test_positions_may_be_quantities_or_arrays(small_field):
    given = small_field.at(1000 * units.pix, np.array(900.5), np.array(1))
    assert np.array_equal(given.psf, small_field.at(1000, 900.5, 1).psf)


def test_a_plain_tuple_is_accepted_as_a_position(small_field):
    plain, named = (1, 1000, 900.5), Position(1, 1000, 900.5)
    assert np.array_equal(small_field.means([plain]), small_field.means([named]))
    assert np.array_equal(*(small_field.with_modes(each, None)[0] for each in (plain, named)))


def test_a_bright_blend_does_not_drag_the_field(small_field, cutouts, truth, small_prior):
    extra = 3e4 * render(truth(*POSITIONS[2]), 1.3, 0.4)
    blend = replace(cutouts[2], data=cutouts[2].data + extra, variance=cutouts[2].variance + extra)
    dragged = infer_field(
        [*cutouts, replace(blend, corner=(1200, 1600))], small_prior, shape=(2048, 4096)
    )
    assert dragged.outliers == [6]
    assert error(dragged.at(1200, 1700, 1).image(), truth(1, 1200, 1700)) < 1.2 * error(
        small_field.at(1200, 1700, 1).image(), truth(1, 1200, 1700)
    )


def test_one_star_helps_and_none_gives_the_prior(small_prior, rng):
    truth, position = add_defocus(small_prior.mean_at, 0.15), (1000, 500, 2)
    with pytest.warns(PixelPSFWarning, match="no stars"):
        empty = infer_field([], small_prior, n_samples=64).at(*position)
    assert error(empty.image(), small_prior.mean_at(2, 1000, 500)) < 0.025
    one = infer_field(stars(truth, POSITIONS[:1], rng), small_prior).at(*position)
    assert error(one.image(), truth(2, 1000, 500)) < 0.6 * error(empty.image(), truth(2, 1000, 500))
    assert one.psf.std(0).sum() < 0.6 * empty.psf.std(0).sum()


def test_stars_at_one_pixel_phase_leave_no_checkerboard(truth, prior, rng):
    psf = infer_field(stars(truth, POSITIONS, rng, np.zeros(2)), prior).at(1500, 800, 1).image()
    left = psf - truth(1, 1500, 800)[1:, 1:]
    phases = np.array([[left[j::4, i::4].sum() for i in range(4)] for j in range(4)])
    assert np.ptp(phases) < 0.01
    assert np.abs(fft.fft2(left, (128, 128))[[0, 32, 32], [32, 0, 32]]).max() < 0.003 * psf.sum()


def test_interpolation_weights_match_their_definitions(rng):
    offsets, variances = rng.normal(0, 1000, (6, 2)), rng.uniform(1, 5, 6)
    values = rng.normal(size=6)
    weights = np.exp(-0.5 * np.hypot(*offsets.T) ** 2 / 1024**2) / variances
    assert weighted_mean_weights(offsets, variances) == pytest.approx(weights / weights.sum())
    design = np.column_stack([np.ones(6), offsets])
    plane = np.linalg.solve(design.T / variances @ design, design.T / variances @ values)
    assert plane_weights(offsets, variances) @ values == pytest.approx(plane[0])
    with pytest.raises(InputError, match="one line"):
        plane_weights(np.outer([1, 2, 3], [100, 50]), np.ones(3))


def test_interpolated_fields_use_the_stars_draws(cutouts, small_prior):
    posteriors = [
        sample_posterior(cutout, small_prior, sampler="gaussian") for cutout in cutouts[:2]
    ]
    stars = [StarPSF.from_posterior(posterior, 32, 0) for posterior in posteriors]
    alone = interpolate("weighted_mean", stars[:1], small_prior).at(5, 5).psf
    assert all(
        np.abs(posteriors[0].psf[:, 1:, 1:] - draw).max((1, 2)).min() < 1e-6 for draw in alone
    )
    both = interpolate("weighted_mean", stars, small_prior)
    assert_within(both.without(0), posteriors[1].psf.mean(0), 1e-6)
    with pytest.raises(InputError, match="too few stars: a plane needs at least 3"):
        interpolate("linear", stars, small_prior)


def test_faint_neighbours_are_not_taken_for_changes_of_the_psf(
    small_field, cutouts, truth, small_prior, rng
):
    def crowded(cutout):
        dx, dy = rng.uniform(-15, 15, (2, 25))
        core = truth(*POSITIONS[0]) * (FINE.radii < 6)
        light = np.tensordot(rng.uniform(0, 600, 25), render(core, dx, dy), 1)
        return replace(cutout, data=cutout.data + light, variance=cutout.variance + light)

    confused = infer_field([crowded(cutout) for cutout in cutouts], small_prior, shape=(2048, 4096))
    own, clean = (
        f.posterior.hyperparameters.variances(Effect.PER_STAR) for f in (confused, small_field)
    )
    assert own.sqrt().mean() <= 2 * clean.sqrt().mean()
    assert error(confused.at(1200, 1700, 1).image(), truth(1, 1200, 1700)) < 0.03
