import numpy as np
import pytest

from pixelpsf.photometry.confusion import companion_variance, elongations

Y, X = np.indices((21, 21)) - 10
WIDTH, SIGMA, FLUX = 4.0, 1.7, np.array([1e5])
CROWD = np.geomspace(100, 1e5, 1000), 1e5, WIDTH


def star(x=0.0, y=0.0):
    return np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * SIGMA**2)) / (2 * np.pi * SIGMA**2)


def error_of(image, noise, crowd=CROWD):
    design = elongations(star()[None])[0] / noise
    scores = design @ (image - FLUX * star()).ravel() / noise
    return np.sqrt(companion_variance(FLUX, scores[None], (design @ design.T)[None], *crowd))[0]


def test_elongations_are_the_second_order_difference_of_a_pair_from_one_star():
    dx, dy = 0.6, -0.4
    pair = (star(dx / 2, dy / 2) + star(-dx / 2, -dy / 2)) / 2
    expected = np.array([dx * dx, 2 * dx * dy, dy * dy]) / 4 @ elongations(star()[None])[0]
    assert np.linalg.norm((pair - star()).ravel() - expected) < 0.06 * np.linalg.norm(expected)


def test_without_data_the_variance_is_that_of_the_counts():
    fluxes, area, _ = CROWD
    fainter = fluxes[(fluxes > FLUX / 512) & (fluxes < FLUX / 2)]
    chance = np.pi * (WIDTH / 2) ** 2 / area
    odds = chance * len(fainter)
    expected = np.square(fainter).mean() * odds / (1 + odds)
    assert error_of(FLUX * star(), 1e9) == pytest.approx(np.sqrt(expected), rel=0.06)


def test_a_pair_gets_an_error_like_its_companion_and_a_round_star_does_not():
    pair = FLUX * (0.75 * star(-0.4) + 0.25 * star(1.2))
    assert 0.15 < error_of(pair, 30) / FLUX < 0.45
    assert error_of(FLUX * star(), 30) / FLUX < 0.01
    assert error_of(pair, 30, (FLUX, 1e5, WIDTH)) == 0
