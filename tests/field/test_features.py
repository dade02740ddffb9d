import torch

from pixelpsf.field.features import Family, prior_features


def test_the_base_family_holds_each_of_the_priors_modes(prior):
    features = prior_features(prior)
    (members,) = torch.where(features.family == Family.BASE)
    # Row k makes one standard deviation of the base's mode k.
    spreads = prior.base.variances.sqrt()
    by_rank = torch.linalg.solve(features.to_base.double(), spreads.double().diag(), left=False)
    weights = torch.zeros(prior.base.rank, len(features.family))
    weights[:, members] = by_rank[:, features.rank[members]].float()
    modes = spreads[:, None, None] * prior.mode_images
    misses = (features.combine(weights) - modes).norm(dim=(1, 2)) / modes.norm(dim=(1, 2))
    assert misses.square().mean().sqrt() < 0.01
