"""One posterior for the PSF over a whole exposure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pixelpsf.conventions import Array
from pixelpsf.errors import InputError, require_range, warn
from pixelpsf.field.base import Field
from pixelpsf.field.confusion import with_confusion
from pixelpsf.field.diffusion import through_network
from pixelpsf.field.features import Family, features_of
from pixelpsf.field.hierarchy import Solution, StarData
from pixelpsf.field.scales import Cells, Scales, choose_layout
from pixelpsf.field.spatial import Functions, Level, rough_noise
from pixelpsf.frames.cutout import Cutout
from pixelpsf.frames.geometry import Geometry
from pixelpsf.inference.noise import BalancedNoise, balanced
from pixelpsf.inference.posterior import MAX_DRAWS, Sampler
from pixelpsf.machine import torch_has_the_cores
from pixelpsf.prior.prior import Prior

# The expected ePSF (128, 128) at a detector (chip, x, y), before any star is seen.
MeanField = Callable[[int, float, float], Array]


@dataclass(eq=False, kw_only=True)
class JointField(Field):
    """Draw k at every position is one possible frame.

    Attributes:
        strays: indices of the cutouts that were left out as unlike the others.
        draws: (n, unknowns) of the hierarchy.
        rough: (n, features) in each draw, the size of what a star has of its own.
        lowest: what no sample is below: zero, unless the draws are exactly Gaussian.
    """

    prior: Prior
    mean: MeanField
    images: Tensor
    functions: Functions
    solution: Solution
    places: list[tuple[int, float, float]]
    draws: Tensor
    rough: Tensor
    lowest: float
    key: str
    strays: list[int]

    def _psfs(self, unknowns: Tensor, extra: Tensor | float, *place: float) -> Array:
        at = int(place[0]), place[1], place[2]
        weights = self.solution.layout.weights(unknowns, [*self.functions(*at).values()]) + extra
        change = torch.tensordot(weights.to(self.images), self.images, 1)
        return self.mean(*at) + change.cpu().numpy()

    @torch_has_the_cores()
    def on_detector(self, chip: int, x: float, y: float) -> Array:
        noise = rough_noise(self.key, chip, x, y, (len(self.rough), self.rough.shape[1]))
        psfs = self._psfs(self.draws, balanced(self.rough * noise), chip, x, y)
        return psfs.clip(min=self.lowest)

    @torch_has_the_cores()
    def expected(self, chip: int, x: float, y: float) -> Array:
        """The mean PSF (128, 128) under the Gaussian base."""
        return self._psfs(self.solution.mean, 0.0, chip, x, y)

    @torch_has_the_cores()
    def without(self, star: int) -> Array:
        mean = self.solution.mean
        if star not in self.strays:
            position = star - sum(stray < star for stray in self.strays)
            mean = self.solution.mean_without(self.solution.stars[position])
        return self.raster.normalise(self._psfs(mean, 0.0, *self.places[star]), self.norm_radius)


def infer_field(
    cutouts: Sequence[Cutout],
    prior: Prior,
    *,
    shape: tuple[int, int] | None = None,
    n_samples: int = 32,
    seed: int = 0,
) -> JointField:
    """The joint posterior of one frame's PSF, from the cutouts of its stars.

    `shape` is (rows, columns) of a chip's array. Without it, positions are not checked, and the
    frame is taken to reach as far as its stars.
    """
    origins = {cutout.chip: cutout.origin for cutout in cutouts} or {1: (0.0, 0.0)}
    if prior.layout is not None and prior.layout.two_chips and shape is None:
        origins = {1: (0.0, 0.0), 2: (0.0, 0.0)} | origins
    reach = (
        np.max([cutout.centre for cutout in cutouts] or [(0, 0)], axis=0)
        + prior.cutout_size // 2
        + 1
    )
    chips = {
        chip: Geometry(shape or (reach[1], reach[0]), origin)
        for chip, origin in sorted(origins.items())
    }
    field = joint_field(cutouts, prior, chips, n_samples, seed)
    if shape is None and not any(map(any, origins.values())):
        used = {cutout.chip for cutout in cutouts} or {1}
        field.chips, field.default_chip = {}, used.pop() if len(used) == 1 else None
    return field


@torch_has_the_cores()
def joint_field(
    cutouts: Sequence[Cutout],
    prior: Prior,
    chips: dict[int, Geometry],
    n_samples: int = 32,
    seed: int = 0,
    sampler: Sampler | None = None,
    mean: MeanField | None = None,
) -> JointField:
    """As `infer_field`, with every chip's geometry, and optionally a library as the mean."""
    require_range("n_samples", n_samples, 1, MAX_DRAWS, whole=True)
    if len(exposures := {cutout.exposure for cutout in cutouts}) > 1:
        raise InputError("a field is one exposure's, but these cutouts come from several")
    sampler, mean = sampler or Sampler(), mean or prior.mean_at
    features, functions = features_of(prior), Functions(prior, chips)
    cells = Cells.of(features)
    images, sizes = features.images[cells.order], cells.typical(Level.SHARED).sqrt()

    def reduce(cutout: Cutout) -> StarData:
        problem, place = with_confusion(sampler.problem(cutout, prior)), cutout.detector_position
        design, data = problem.observe(images).T.cpu(), problem.beyond(mean(*place)).cpu()
        return StarData.reduce(design, data, sizes, [*functions(*place).values()])

    stars, levels = [reduce(cutout) for cutout in cutouts], functions(min(chips), 0, 0)
    scales = Scales(cells, list(levels), choose_layout(cells, levels, stars), len(stars))
    if not stars:
        warn("no stars: the PSFs are the prior's, and say nothing of this exposure")
    strays = scales.fit(stars)
    solution = scales.solve([star for index, star in enumerate(stars) if index not in strays])

    key = f"{seed}|{''.join(exposures)}"
    noise = BalancedNoise(key, "field")
    draws = solution.draw(noise(n_samples, solution.layout.size))
    gaussian = prior.denoiser.adapter is None or sampler.name == "gaussian"
    if not gaussian:
        shared = cells.order.argsort()[features.family == Family.BASE]
        steps = sampler.levels, BalancedNoise(key, "network", device=prior.device)
        draws = through_network(draws, solution, shared, features.to_base, prior, *steps)
    return JointField(
        norm_radius=prior.norm_radius,
        oversampling=prior.oversampling,
        n_stars=len(solution.stars),
        chips=chips,
        prior=prior,
        mean=mean,
        images=images,
        functions=functions,
        solution=solution,
        places=[cutout.detector_position for cutout in cutouts],
        draws=draws,
        rough=scales.draw_own(n_samples, noise.rng).sqrt(),
        lowest=-np.inf if gaussian else 0.0,
        key=key,
        strays=strays,
    )
