"""A camera's prior as a mixture, with a component for each template and each scale about it.

A Gaussian base knows nothing of single templates. So a PSF's coefficients are
`sqrt(1 - t²) template + t c`, where `t` is the prior's scale and `c` a draw of the prior. That has
a place on the detector of its own, so the two parts add in quadrature.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from pixelpsf.inference.linear import LinearProblem
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.prior.prior import Prior

# Each is as likely as the others.
_PRIOR_SCALES = (0.25, 0.4, 0.65, 1.0, 1.5)


@dataclass(frozen=True, eq=False)
class MixtureComponents:
    """A draw's coefficients are `centres` (n, rank) plus `prior_scales` (n,) times the prior's."""

    centres: Tensor
    prior_scales: Tensor

    @classmethod
    def central(cls, prior: Prior, n: int) -> "MixtureComponents":
        centres = torch.zeros(n, prior.base.rank, device=prior.device)
        return cls(centres, torch.ones_like(centres[:, 0]))

    def of(self, drawn: Tensor) -> Tensor:
        return self.centres + self.prior_scales[:, None] * drawn


def draw_components(
    prior: Prior, problem: LinearProblem | None, n: int, random: RandomGenerator
) -> MixtureComponents:
    """From their posterior under the Gaussian base; with no `problem`, from their prior."""
    if (templates := prior.field_coefficients) is None or not prior.placed:
        return MixtureComponents.central(prior, n)
    prior_scales = torch.tensor(_PRIOR_SCALES, device=prior.device)
    centres = (1 - prior_scales**2).clamp(min=0).sqrt()[:, None, None] * templates.to(prior_scales)
    odds = torch.zeros(centres.shape[:2])
    if problem is not None:
        odds = torch.stack(list(map(problem.log_evidence, centres, _PRIOR_SCALES))).cpu()
    chances = odds.double().flatten().softmax(0).numpy()
    chosen = torch.from_numpy(random.rng.choice(len(chances), n, p=chances))
    return MixtureComponents(centres.flatten(0, 1)[chosen], prior_scales[chosen // len(templates)])
