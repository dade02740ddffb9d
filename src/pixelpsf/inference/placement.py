"""Where in its library a star's PSF lies, and how far from it the exposure is.

A Gaussian base, or a network that serves any, knows nothing of a camera's single templates. So a
PSF's coefficients are `sqrt(1 - t²) plane + t c`: `plane` is one of the library's, `t` the
exposure's severity, and `c` a draw of the prior. That has a place on the detector of its own, so
the two shares add in quadrature.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from pixelpsf.inference.linear import LinearProblem
from pixelpsf.inference.noise import Noise
from pixelpsf.prior.prior import Prior

# Each is as likely as the others.
_SEVERITIES = (0.25, 0.4, 0.65, 1.0, 1.5)


@dataclass(frozen=True, eq=False)
class Placement:
    """Each draw's coefficients are `centres` (n, rank) plus `severities` (n,) times the prior's."""

    centres: Tensor
    severities: Tensor

    @classmethod
    def central(cls, prior: Prior, n: int) -> "Placement":
        centres = torch.zeros(n, prior.base.rank, device=prior.device)
        return cls(centres, torch.ones_like(centres[:, 0]))

    def of(self, drawn: Tensor) -> Tensor:
        return self.centres + self.severities[:, None] * drawn


def draw_placement(prior: Prior, problem: LinearProblem | None, n: int, noise: Noise) -> Placement:
    """From their posterior under the Gaussian base; with no `problem`, from their prior."""
    if (planes := prior.field_coefficients) is None or not prior.placed:
        return Placement.central(prior, n)
    severities = torch.tensor(_SEVERITIES, device=prior.device)
    centres = (1 - severities**2).clamp(min=0).sqrt()[:, None, None] * planes.to(severities)
    odds = torch.zeros(centres.shape[:2])
    if problem is not None:
        odds = torch.stack(list(map(problem.log_evidence, centres, _SEVERITIES))).cpu()
    chances = odds.double().flatten().softmax(0).numpy()
    chosen = torch.from_numpy(noise.rng.choice(len(chances), n, p=chances))
    return Placement(centres.flatten(0, 1)[chosen], severities[chosen // len(planes)])
