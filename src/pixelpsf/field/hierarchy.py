"""The linear-Gaussian model of a whole exposure, and the evidence for its three scales.

In units of the base's standard deviations, star i at position p has the PSF deviation

    shared * u  +  smooth * sum_j f_j(p) modes @ w_j  +  rough * e_i,     u, w, e ~ N(0, 1).

Each star's own `e_i` is integrated out, which leaves one system for (u, w) to which every star
adds a term. So the cost is linear in stars.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

# The values that the shared, smooth and rough scales can take.
_LADDERS = (
    (0.25, 0.5, 1.0, 2.0, 4.0),
    (0.02, 0.04, 0.07, 0.11, 0.17, 0.26, 0.4, 0.7),
    (0.02, 0.04, 0.07, 0.11, 0.17, 0.26, 0.4, 0.7),
)
# Their log-normal priors. One star cannot tell them apart, and most of a change is shared.
_TYPICAL = (1.0, 0.11, 0.07)
_LOG_WIDTH = 0.8
_STRAY_WIDTHS = (1.5, 5.0)
_ROWS_AT_ONCE = 16


class Scales(NamedTuple):
    shared: float
    smooth: float
    rough: float


@dataclass(frozen=True, eq=False)
class StarData:
    """One star's pixels, reduced to `data = rows @ deviation + unit noise` with orthogonal rows."""

    rows: Tensor
    strengths: Tensor
    data: Tensor
    functions: Tensor

    @classmethod
    def reduce(cls, design: Tensor, data: Tensor, functions: Tensor) -> "StarData":
        strengths, vectors = torch.linalg.eigh(design.T @ design)
        # Directions that the star measures to worse than 10 prior sigma add only cost.
        kept = strengths > 0.01
        strengths, vectors = strengths[kept], vectors[:, kept]
        rows = (vectors * strengths.sqrt()).T.float()
        return cls(rows, strengths, data @ design @ vectors / strengths.sqrt(), functions)

    def whitened(self, modes: Tensor, rough: float) -> tuple[Tensor, Tensor, Tensor]:
        """Design for the unscaled (u, w), data, and the noise they were divided by."""
        noise = (1 + rough**2 * self.strengths).sqrt()
        rows = self.rows.double() / noise[:, None]
        smooth = (self.functions[:, None] * (rows @ modes)[:, None]).flatten(1)
        return torch.cat([rows, smooth], 1), self.data / noise, noise


@dataclass(frozen=True, eq=False)
class Solution:
    """The posterior of the scaled (u, w) at fixed scales."""

    scales: Scales
    cholesky: Tensor
    mean: Tensor
    log_evidence: float


class Hierarchy:
    def __init__(self, stars: Sequence[StarData], modes: Tensor, n_functions: int) -> None:
        self.stars, self.modes = list(stars), modes
        self.sizes = torch.tensor([len(modes), n_functions * modes.shape[1]])
        self._sums: dict[float, tuple[Tensor, Tensor, float]] = {}
        self._evidences: dict[Scales, float] = {}

    def _terms(self, stars: Sequence[StarData], rough: float) -> tuple[Tensor, Tensor, float]:
        size = int(self.sizes.sum())
        matrix, vector = torch.zeros(size, size).double(), torch.zeros(size).double()
        constant = 0.0
        for start in range(0, len(stars), _ROWS_AT_ONCE):
            parts = (
                star.whitened(self.modes, rough) for star in stars[start : start + _ROWS_AT_ONCE]
            )
            design, data, noise = map(torch.cat, zip(*parts, strict=True))
            matrix.addmm_(design.T, design)
            vector += data @ design
            constant -= float(0.5 * data @ data + noise.log().sum())
        return matrix, vector, constant

    def remove(self, stars: Sequence[StarData]) -> None:
        self.stars = [star for star in self.stars if star not in stars]
        self._evidences.clear()
        for rough, (matrix, vector, constant) in self._sums.items():
            part = self._terms(stars, rough)
            self._sums[rough] = (matrix - part[0], vector - part[1], constant - part[2])

    def solve(self, scales: Scales) -> Solution:
        if scales.rough not in self._sums:
            self._sums[scales.rough] = self._terms(self.stars, scales.rough)
        matrix, vector, constant = self._sums[scales.rough]
        widths = torch.tensor(scales[:2]).double().repeat_interleave(self.sizes)
        precision = matrix.clone()
        precision.diagonal().add_(widths**-2)
        cholesky = torch.linalg.cholesky(precision)
        mean = torch.cholesky_solve(vector[:, None], cholesky)[:, 0]
        evidence = 0.5 * vector @ mean - (cholesky.diagonal() * widths).log().sum()
        return Solution(scales, cholesky, mean, constant + float(evidence))

    def _log_probability(self, scales: Scales) -> float:
        distance = sum(math.log(a / b) ** 2 for a, b in zip(scales, _TYPICAL, strict=True))
        if scales not in self._evidences:
            self._evidences[scales] = self.solve(scales).log_evidence if self.stars else 0.0
        return self._evidences[scales] - 0.5 * distance / _LOG_WIDTH**2

    def likely_scales(self, start: Scales | None, depth: float) -> dict[Scales, float]:
        """Log posterior of the scales, explored from `start` down to `depth` below the best."""
        start = start or Scales(*_TYPICAL)
        found, unexplored = {start: self._log_probability(start)}, {start}
        while unexplored:
            scales = max(unexplored, key=lambda candidate: (found[candidate], candidate))
            unexplored.remove(scales)
            if found[scales] < max(found.values()) - depth:
                break
            for (axis, ladder), step in itertools.product(enumerate(_LADDERS), (-1, 1)):
                rung = ladder.index(scales[axis]) + step
                if 0 <= rung < len(ladder):
                    neighbour = scales._replace(**{Scales._fields[axis]: ladder[rung]})
                    if neighbour not in found:
                        found[neighbour] = self._log_probability(neighbour)
                        unexplored.add(neighbour)
        return dict(sorted(found.items()))

    def _left_out(
        self, star: StarData, solution: Solution
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A star's residual and its covariance had it been left out; its noise; and the gain."""
        design, data, noise = star.whitened(self.modes, solution.scales.rough)
        gain = torch.linalg.solve_triangular(solution.cholesky, design.T, upper=False)
        covariance = torch.linalg.inv(torch.eye(len(data)) - gain.T @ gain)
        return covariance @ (data - design @ solution.mean), covariance, noise, gain

    def mean_without(self, star: StarData, solution: Solution) -> Tensor:
        if star not in self.stars:
            return solution.mean
        residual, _, _, gain = self._left_out(star, solution)
        pull = torch.linalg.solve_triangular(
            solution.cholesky.T, gain @ residual[:, None], upper=True
        )
        return solution.mean - pull[:, 0]

    def strayness(self, star: StarData, solution: Solution) -> float:
        """Log odds that a source has a far wider deviation of its own than the others allow."""
        residual, covariance, noise, _ = self._left_out(star, solution)

        def log_density(width: float) -> float:
            root = torch.linalg.cholesky(
                covariance + torch.diag(width**2 * star.strengths / noise**2)
            )
            unit = torch.linalg.solve_triangular(root, residual[:, None], upper=False)
            return -float(0.5 * unit.square().sum() + root.diagonal().log().sum())

        # A prior that the whole frame strains is no narrower for one of its stars.
        widths = [width * max(1, solution.scales.shared) for width in _STRAY_WIDTHS]
        return max(map(log_density, widths)) - log_density(0)
