import numpy as np
import pytest
import torch
from scipy import stats

from pixelpsf.inference.discrepancy import SCALES, draw_discrepancy
from pixelpsf.numerics.random import RandomGenerator


@pytest.mark.parametrize("size", [0.3, 1.5, 6])
def test_the_mean_is_that_of_the_mixtures_posterior(rng, size):
    """The expected value comes from Gaussian conditioning in the space of the data."""
    design, variances = 4 * rng.normal(size=(8, 3)), np.array([2.0, 0.5, 0.1])
    residuals = size * design @ np.array([0.1, -0.1, 0.05]) + rng.normal(size=8)
    evidences, means, spreads = [], [], []
    for scale in SCALES:
        prior = np.diag(scale**2 * variances)
        total = np.eye(8) + design @ prior @ design.T
        gain = prior @ design.T @ np.linalg.inv(total)
        evidences.append(stats.multivariate_normal.pdf(residuals, cov=total))
        means.append(gain @ residuals)
        spreads.append(np.diag(prior - gain @ design @ prior))
    gradients = np.tile(residuals @ design, (40_000, 1))
    given = map(torch.from_numpy, (design.T @ design, gradients, variances))
    draws = draw_discrepancy(*given, RandomGenerator(0)).numpy()
    assert draws.mean(0) == pytest.approx(np.average(means, 0, evidences), abs=2e-3)
    assert draws.var(0) == pytest.approx(np.average(spreads, 0, evidences), rel=0.03)
