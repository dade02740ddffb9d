"""Star shapes against GalSim's adaptive moments, and the rho statistics against a plain sum."""

from dataclasses import replace
from itertools import permutations

import galsim
import numpy as np
import pytest
from astropy.table import Table

from pixelpsf.field.validation.rho import rho_statistics
from pixelpsf.field.validation.shapes import SHAPE_NAMES, adaptive_moments, compare_shapes
from pixelpsf.training.simulation.stars import simulate_star
from tests.helpers import analytic_psf


@pytest.mark.parametrize(("fwhm", "e1", "e2"), [(3.5, 0.1, -0.2), (6, -0.5, 0.3)])
def test_the_moments_are_those_of_galsim(fwhm, e1, e2):
    star = galsim.Moffat(3, fwhm=fwhm).shear(e1=e1, e2=e2)
    image = star.drawImage(nx=41, ny=37, scale=1, offset=(0.3, -0.2), dtype=float)
    theirs = image.FindAdaptiveMom()
    shape = theirs.observed_shape
    size = 2 * theirs.moments_sigma**2 / np.sqrt(1 - shape.e**2)
    ours = adaptive_moments(image.array, 20, 18, 3).shape
    assert ours == pytest.approx([size, shape.e1, shape.e2], rel=1e-3)


def test_the_errors_are_the_scatter_and_masked_pixels_do_not_bias_the_shape(rng):
    psf, hole = analytic_psf(1.2, 1.1), np.zeros((32, 32), bool)
    hole[15, 17] = True
    stars = [simulate_star(psf, 2e4, rng)[0] for _ in range(120)]
    rows = Table(
        [compare_shapes(replace(s, data=s.data + 1e5 * hole, mask=hole), psf) for s in stars]
    )
    for name in SHAPE_NAMES:
        pulls = (rows[name] - rows[f"{name}_psf"]) / rows[f"{name}_err"]
        assert (pulls.mean(), pulls.std()) == pytest.approx((0, 1), abs=0.25), name


def test_the_psfs_spread_and_width_are_those_of_its_draws(rng):
    offsets, variances = np.arange(-64, 64) / 4, rng.normal(3, 0.1, 20)
    draws = np.array([np.exp(-(offsets**2 + offsets[:, None] ** 2) / v / 2) / v for v in variances])
    draws /= 2 * np.pi
    row = compare_shapes(simulate_star(draws.mean(0), 1e5, rng)[0], draws.mean(0), draws)
    assert row["T_psf_err"] == pytest.approx(2 * variances.std(ddof=1), rel=0.02)
    assert row["fwhm_psf"] == pytest.approx(2.355 * variances.mean() ** 0.5, rel=0.005)


def random_shapes(n, rng):
    columns = {name: rng.normal(0.05, 0.05, n) for name in ("e1_psf", "e2_psf")}
    columns |= {name: columns[f"{name}_psf"] + rng.normal(0, 0.02, n) for name in ("e1", "e2")}
    columns |= {name: rng.normal(5, 0.2, n) for name in ("T", "T_psf")}
    columns |= {name: rng.uniform(0, 100, n) for name in "xy"}
    return Table(columns | {"chip": rng.integers(1, 3, n), "e1_err": rng.uniform(0.01, 0.05, n)})


def test_the_rho_statistics_are_weighted_means_over_the_pairs_of_each_chip(rng):
    stars, edges = random_shapes(30, rng), np.array([1e-3, 2e-3, 30, 90])
    seen, g = (
        np.array([galsim.Shear(e1=e1, e2=e2).shear for e1, e2 in stars.iterrows(*names)])
        for names in (("e1", "e2"), ("e1_psf", "e2_psf"))
    )
    d, q = seen - g, g * np.array((stars["T"] - stars["T_psf"]) / stars["T"])
    w = 1 / (stars["e1_err"] ** 2 + np.median(stars["e1_err"] ** 2))
    chip, places, sums = stars["chip"], stars["x"] + 1j * stars["y"], np.zeros((4, 6))
    for i, j in permutations(range(30), 2):
        terms = [(a[i].conj() * b[j]).real for a, b in ((d, d), (g, d), (q, q), (d, q), (g, q))]
        index = np.searchsorted(edges, abs(places[i] - places[j])) - 1
        sums[index] += (chip[i] == chip[j]) * w[i] * w[j] * np.array([*terms, 1])
    values = rho_statistics(stars, edges).values
    assert np.isnan(values[:, 0]).all()
    assert values[:, 1:] == pytest.approx((sums[1:3, :5] / sums[1:3, 5:]).T, rel=1e-9)


def test_uncorrelated_residuals_scatter_by_the_stated_errors(rng):
    edges = np.array([5.0, 12, 20])
    pulls = [np.divide(*rho_statistics(random_shapes(60, rng), edges)) for _ in range(60)]
    assert np.std(pulls, (0, 2))[[0, 2, 3]] == pytest.approx(1, abs=0.25)
