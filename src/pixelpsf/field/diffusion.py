"""The diffusion prior in the field: it reshapes what all of an exposure's stars share."""

import torch
from torch import Tensor

from pixelpsf.algebra import product
from pixelpsf.field.hierarchy import Solution
from pixelpsf.inference.moment import GaussianPosterior, sample_moment
from pixelpsf.inference.noise import Noise
from pixelpsf.inference.placement import Placement
from pixelpsf.prior.prior import Prior

# The modes whose variance says how far an exposure is from its library.
_TELLING_MODES = 64


def through_network(
    draws: Tensor,
    solution: Solution,
    shared: Tensor,
    to_base: Tensor,
    prior: Prior,
    levels: int,
    noise: Noise,
) -> Tensor:
    """Gaussian draws, with the unknowns at `shared` drawn again by the `moment` sampler.

    Those times `to_base` are the base's coefficients. The other unknowns follow them, as the
    Gaussian posterior's correlations say.
    """
    rows = solution.covariance[shared].double()
    precision = torch.linalg.inv(rows[:, shared])
    from_base = (to_base / to_base.square().sum(0)).T  # Its columns are orthogonal.
    severity = 1.0
    if prior.field_coefficients is not None:
        severity = min(severity, float(solution.variances[shared[:_TELLING_MODES]].mean().sqrt()))
    gaussian = GaussianPosterior(
        (solution.mean[shared].double() @ to_base).to(prior.device),
        product(product(from_base, precision), from_base.T).to(prior.device),
        severity**2 * prior.base.variances.double(),
    )
    placement = Placement.central(prior, len(draws), severity)
    drawn = sample_moment(prior, gaussian, placement, levels, noise).cpu().double() @ from_base
    return draws + ((drawn - draws[:, shared]) @ precision @ rows).float()
