"""A camera's prior as a mixture, with a component for each template and each of a few scales.

A Gaussian base knows nothing of single templates. So a PSF's coefficients are
`sqrt(1 - t²) template + t c`, where `t` is the component's scale and `c` a draw of the prior. That
draw has the templates' own scatter, so the two parts add in quadrature.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pixelpsf.inference.linear import LinearProblem
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.prior.prior import Prior

# Widths t of the components, over the prior's. Each is as likely as the others.
_SCALES = (0.25, 0.4, 0.65, 1.0, 1.5)


class MixtureComponents(NamedTuple):
    """The components of n draws: their `centres` (n, rank) and `scales` (n,)."""

    centres: Tensor
    scales: Tensor

    @classmethod
    def single(cls, prior: Prior, n: int) -> "MixtureComponents":
        """Give n draws the one component of a prior that is no mixture: centre 0 and scale 1."""
        centres = torch.zeros(n, prior.base.rank, device=prior.device)
        return cls(centres, torch.ones_like(centres[:, 0]))

    def apply(self, coefficients: Tensor) -> Tensor:
        """Shift and scale draws (n, rank) of the prior into draws of the components."""
        return self.centres + self.scales[:, None] * coefficients


def draw_components(
    prior: Prior, problem: LinearProblem | None, n: int, random: RandomGenerator
) -> MixtureComponents:
    """Draw mixture components in proportion to their evidence under the Gaussian base.

    Parameters
    ----------
    prior : Prior
        It is a mixture if it is `placed` and has a grid of templates.
    problem : LinearProblem or None
        The star's. With None, all components are equally likely.
    n : int
        How many to draw.
    random : RandomGenerator
        The source of the choices.

    Returns
    -------
    MixtureComponents
        One for each draw.
    """
    if (templates := prior.field_coefficients) is None or not prior.placed:
        return MixtureComponents.single(prior, n)
    scales = torch.tensor(_SCALES, device=prior.device)
    centres = (1 - scales**2).clamp(min=0).sqrt()[:, None, None] * templates.to(scales)
    log_evidence = torch.zeros(centres.shape[:2])
    if problem is not None:
        log_evidence = torch.stack(list(map(problem.log_evidence, centres, _SCALES))).cpu()
    probabilities = log_evidence.double().flatten().softmax(0).numpy()
    chosen = torch.from_numpy(random.rng.choice(len(probabilities), n, p=probabilities))
    return MixtureComponents(centres.flatten(0, 1)[chosen], scales[chosen // len(templates)])
