"""The hierarchy against one dense Gaussian, worked out in data space."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy import linalg, stats

from pixelpsf.field.compression import useful_directions
from pixelpsf.field.hierarchy import (
    GaussianPosterior,
    Layout,
    ReducedPosterior,
    StarBatch,
    StarIndex,
)

LAYOUT = Layout(((1, 5), (3, 2), (2, 1)))
# The stars are in batches of 1, 6 and 3.
BATCHES = slice(0, 1), slice(1, 7), slice(7, 10)
N_STARS, N_PIXELS = 10, 7


@dataclass
class Dense:
    designs: np.ndarray
    functions: list
    data: np.ndarray
    variances: np.ndarray
    own: np.ndarray

    @property
    def joint(self):
        def row(design, values):
            pairs = zip(values, LAYOUT.shapes, strict=True)
            return np.hstack([np.kron(f, design[:, :k]) for f, (_, k) in pairs])

        return np.vstack(list(map(row, self.designs, self.functions)))

    def covariance(self):
        own = [design * v @ design.T for design, v in zip(self.designs, self.own, strict=True)]
        shared = self.joint * self.variances @ self.joint.T
        return shared + linalg.block_diag(*own) + np.eye(self.data.size)

    def mean(self, n_stars):
        n = n_stars * N_PIXELS
        weights = np.linalg.solve(self.covariance()[:n, :n], self.data.ravel()[:n])
        return self.variances * (weights @ self.joint[:n])

    def slope(self, variances, index):
        """Of the log evidence with the log of one variance, by differences."""
        logs, value = [], variances[index]
        for factor in np.exp([1e-4, -1e-4]):
            variances[index] = value * factor
            logs.append(stats.multivariate_normal(cov=self.covariance()).logpdf(self.data.ravel()))
        variances[index] = value
        return (logs[0] - logs[1]) / 2e-4


@pytest.fixture
def both(rng):
    dense = Dense(
        rng.normal(0, 3, (N_STARS, N_PIXELS, 5)),
        [[np.ones(1), rng.normal(size=3), rng.normal(size=2)] for _ in range(N_STARS)],
        rng.normal(0, 4, (N_STARS, N_PIXELS)),
        rng.uniform(0.1, 1, LAYOUT.size),
        rng.uniform(0.01, 0.1, (N_STARS, 5)),
    )
    compressed = [
        useful_directions(*map(torch.tensor, (design.T, data, rng.uniform(0.5, 2, 5))))
        for design, data in zip(dense.designs, dense.data, strict=True)
    ]
    basis = [
        torch.tensor(np.array(effect)).float() for effect in zip(*dense.functions, strict=True)
    ]
    stars = StarBatch(
        *map(torch.stack, zip(*compressed, strict=True)), basis, torch.arange(N_STARS)
    )
    stars = stars.marginalise_per_star(torch.tensor(dense.own).float())
    batches = [stars[part] for part in BATCHES]
    return dense, GaussianPosterior(LAYOUT, torch.tensor(dense.variances).float(), batches)


def without_last(posterior, n):
    return ReducedPosterior(posterior, [StarIndex(2, member) for member in range(3 - n, 3)])


def test_the_mean_with_and_without_some_stars(both):
    dense, posterior = both
    assert posterior.mean.numpy() == pytest.approx(dense.mean(N_STARS), abs=1e-3)
    for n in (1, 3):
        without = without_last(posterior, n).mean
        assert without.numpy() == pytest.approx(dense.mean(N_STARS - n), abs=1e-3)


@pytest.mark.parametrize("n", [1, 2])
def test_leaving_stars_out_gives_the_covariance_of_a_fit_without_them(both, n):
    dense, posterior = both
    *others, last = posterior.batches
    refit = GaussianPosterior(LAYOUT, torch.tensor(dense.variances).float(), [*others, last[:-n]])
    basis = last[-1:].basis
    expected = refit.covariance_with_weights(basis).numpy()
    reduced = without_last(posterior, n)
    assert reduced.covariance_with_weights(basis).numpy() == pytest.approx(expected, abs=1e-4)
    assert posterior.covariance_with_weights(basis).numpy() != pytest.approx(expected, abs=1e-3)


def test_powers_give_the_slope_of_the_evidence(both):
    dense, posterior = both
    # A whole orthogonal set of random numbers makes the simulations' mean exact.
    counts = [LAYOUT.size, *(batch.data.numel() for batch in posterior.batches)]
    unit, *noises = (torch.eye(sum(counts)) * sum(counts) ** 0.5).split(counts, 1)
    noises = [
        noise.unflatten(1, batch.data.shape).transpose(0, 1)
        for noise, batch in zip(noises, posterior.batches, strict=True)
    ]
    shared, own = posterior.powers(torch.tensor(dense.own).float(), unit, noises)
    observed, expected = shared.numpy()
    slopes = [dense.slope(dense.variances, index) for index in range(LAYOUT.size)]
    assert (observed - expected) / 2 == pytest.approx(slopes, abs=2e-3)
    observed, expected = own.numpy()
    slopes = [dense.slope(dense.own, index) for index in np.ndindex(dense.own.shape)]
    assert (observed - expected).ravel() / 2 == pytest.approx(slopes, rel=1e-3, abs=2e-3)
