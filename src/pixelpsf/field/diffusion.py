"""The diffusion prior in the field: it reshapes what all of an exposure's stars share."""

import torch
from torch import Tensor

from pixelpsf.field.hierarchy import Solution
from pixelpsf.inference.mixture import MixtureComponents
from pixelpsf.inference.moment import GaussianEvidence, sample_moment
from pixelpsf.numerics.algebra import product
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.prior.prior import Prior


def through_network(
    draws: Tensor,
    solution: Solution,
    shared: Tensor,
    to_base: Tensor,
    prior: Prior,
    levels: int,
    random: RandomGenerator,
) -> Tensor:
    """Gaussian draws, with the unknowns at `shared` drawn again by the `moment` sampler.

    Those times `to_base` are the base's coefficients. Their Gaussian posterior over its prior is
    the stars' likelihood, which now meets the diffusion prior. That is stretched as the evidence
    stretched the base, unless it is wide enough for any PSF. The other unknowns follow, as the
    Gaussian posterior's correlations say.
    """
    rows, variances = solution.covariance[shared].double(), solution.variances[shared].double()
    precision = torch.linalg.inv(rows[:, shared])
    from_base = (to_base / to_base.square().sum(0)).T  # Its columns are orthogonal.
    if not prior.is_wide:
        from_base = from_base * variances.sqrt()
    information = product(product(from_base, precision - torch.diag(1 / variances)), from_base.T)
    gradient = from_base @ (precision @ solution.mean[shared].double())
    evidence = GaussianEvidence(information.to(prior.device), gradient.to(prior.device))
    components = MixtureComponents.central(prior, len(draws))
    drawn = sample_moment(prior, evidence, components, levels, random).cpu().double() @ from_base
    return draws + ((drawn - draws[:, shared]) @ precision @ rows).float()
