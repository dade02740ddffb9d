"""The diffusion prior in the field: it applies to the part of the PSF that all stars share."""

import torch
from torch import Tensor

from pixelpsf.field.features import Family, Features
from pixelpsf.field.hierarchy import GaussianPosterior
from pixelpsf.inference.moment import GaussianLikelihood, MixtureComponents, sample_moment
from pixelpsf.numerics.algebra import product
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.prior.prior import Prior


def redraw_with_network(
    draws: Tensor,
    posterior: GaussianPosterior,
    features: Features,
    prior: Prior,
    levels: int,
    random: RandomGenerator,
) -> Tensor:
    """Draw the shared weights of the base's modes again, under the diffusion prior.

    Their Gaussian posterior over their Gaussian prior is the stars' likelihood, which
    `sample_moment` takes. The diffusion prior is scaled by the fitted variances, unless it is wide
    enough for any PSF. The other unknowns follow by Gaussian conditioning: for the redrawn part
    `s`, `w += covariance[:, s] inv(covariance[s, s]) (new - w[s])`.

    Parameters
    ----------
    draws : Tensor
        (n, size) of the unknowns `w`, from `posterior`.
    posterior : GaussianPosterior
        Under the Gaussian prior.
    features : Features
        Those that `w` weighs.
    prior : Prior
        With a network.
    levels : int
        The sampler's noise levels.
    random : RandomGenerator
        The source of noise.

    Returns
    -------
    Tensor
        The new draws (n, size).
    """
    shared = (features.family == Family.BASE).nonzero()[:, 0]
    rows, variances = posterior.covariance[shared].double(), posterior.variances[shared].double()
    precision = torch.linalg.inv(rows[:, shared])
    from_base = (features.to_base / features.to_base.square().sum(0)).T  # Orthogonal columns.
    if not prior.is_wide:
        from_base = from_base * variances.sqrt()
    information = product(product(from_base, precision - torch.diag(1 / variances)), from_base.T)
    gradient = from_base @ (precision @ posterior.mean[shared].double())
    likelihood = GaussianLikelihood(information.to(prior.device), gradient.to(prior.device))
    if prior.denoiser.sees_images:
        # A U-Net changes a field so little that more noise levels give the same one.
        levels = (levels + 1) // 2
    components = MixtureComponents.single(prior, len(draws))
    new = sample_moment(prior, likelihood, components, levels, random).cpu().double() @ from_base
    return draws + ((new - draws[:, shared]) @ precision @ rows).float()
