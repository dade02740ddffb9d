"""A term for the difference between a real PSF and every simulated PSF that a network has learnt.

This is the model discrepancy of Kennedy and O'Hagan (2001, J. R. Stat. Soc. B 63, 425). The PSF's
mode coefficients are `c + d`, where `c` follows the network's prior and `d ~ N(0, e² v)`. Here `v`
are the variances of the prior's Gaussian part, and the scale `e` is unknown.
"""

import torch
from torch import Tensor

from pixelpsf.numerics.random import RandomGenerator

# The values of the scale `e`, which have equal prior probability.
SCALES = (0.0, 0.1, 0.2, 0.4)


def draw_discrepancy(
    information: Tensor, gradients: Tensor, variances: Tensor, random: RandomGenerator
) -> Tensor:
    """Draw `d` (n, modes) for each of n draws of `c`, which is one step of Gibbs sampling.

    The log likelihood of `d` is `gradients[i] @ d - d @ information @ d / 2`. In the basis where
    `d` has the prior `N(0, e² I)` and `information` has the eigenvalues `w`, let the gradient be
    `b`. The posterior of `d` then has the variance `u = e² / (1 + e² w)` and the mean `u b`, and
    the log evidence for `e` is `sum(u b² - log(1 + e² w)) / 2`. The draw uses the posterior mean of
    `u`, since a random choice of `e` would add noise to the mean of a few draws.
    """
    sigmas = variances.double().sqrt()
    precisions, axes = torch.linalg.eigh(information * sigmas * sigmas[:, None])
    b, squares = (gradients * sigmas) @ axes, sigmas.new_tensor(SCALES)[:, None] ** 2
    totals = 1 + squares * precisions.clamp(min=0)
    log_evidence = (b**2 @ (squares / totals).T - totals.log().sum(1)) / 2
    u = log_evidence.softmax(1) @ (squares / totals)
    return (u * b + u.sqrt() * random(*b.shape)) @ axes.T * sigmas
