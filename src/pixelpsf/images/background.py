"""Smooth, low-resolution maps of a chip's sky level and sky noise."""

import warnings
from dataclasses import dataclass

import numpy as np
from astropy.stats import SigmaClip
from astropy.utils.exceptions import AstropyUserWarning
from scipy import ndimage

from pixelpsf.psf.grid import Array

Window = tuple[slice, slice]

# Side of a background box in pixels: much wider than a star, yet able to follow a sky gradient.
_BOX_SIZE = 64
# For speed, a chip is subsampled to this many pixels, with a stride of at most `_MAX_STEP`.
_MAX_SAMPLES, _MAX_STEP = 2048**2, 4


@dataclass(frozen=True, eq=False)
class Mesh:
    """A smooth map over a chip, stored as one value per box of a coarse grid."""

    values: Array  # The map's values at the box centres, indexed [y, x].
    box: tuple[int, int] = (_BOX_SIZE, _BOX_SIZE)  # Box size in pixels, as (rows, columns).

    def over(self, window: Window) -> Array:
        """Interpolate the map bilinearly onto the pixels of a window (rows, columns)."""
        image = self.values
        for axis, (pixels, box) in enumerate(zip(window, self.box, strict=True)):
            nodes = (np.arange(pixels.start, pixels.stop, pixels.step) + 0.5) / box - 0.5
            nodes = nodes.clip(0, image.shape[axis] - 1)
            low, high = (image.take(f(nodes).astype(int), axis) for f in (np.floor, np.ceil))
            image = low + np.expand_dims(nodes % 1, 1 - axis) * (high - low)
        return image

    def enlarged(self, factor: int) -> "Mesh":
        """Rescale a map that was measured on every `factor`-th pixel to the full chip."""
        return Mesh(self.values, (factor * self.box[0], factor * self.box[1]))

    def at(self, x: Array, y: Array) -> Array:
        """Interpolate the map bilinearly at 0-based pixel positions."""
        nodes = [(np.asarray(p) + 0.5) / box - 0.5 for p, box in zip((y, x), self.box, strict=True)]
        return ndimage.map_coordinates(self.values, nodes, order=1, mode="nearest")


ZERO_MESH = Mesh(np.zeros((1, 1)))


def sampling_step(shape: tuple[int, ...]) -> int:
    """Return the stride, in pixels, at which a chip is sampled to estimate its background."""
    wanted = np.sqrt(np.prod(shape) / _MAX_SAMPLES)
    return int(min(2 ** np.ceil(np.log2(max(wanted, 1))), _MAX_STEP))


def estimate_background(samples: Array, good: Array, step: int) -> tuple[Mesh, Mesh]:
    """Return maps of an image's sigma-clipped median and RMS, measured in boxes.

    `samples` holds every `step`-th pixel along both axes, and `good` is True at the samples to use.
    """
    from photutils.background import Background2D, MedianBackground  # Slow to import.

    boxes = [-(-n // max(1, round(n * step / _BOX_SIZE))) for n in samples.shape]
    with warnings.catch_warnings(action="ignore", category=AstropyUserWarning):
        found = Background2D(
            np.where(good, samples, 0).astype(np.float64),
            boxes,
            mask=~good,
            exclude_percentile=max(90, 100 - 10 * good.mean()),
            filter_size=3 if min(samples.shape) * step >= 4 * _BOX_SIZE else 1,
            sigma_clip=SigmaClip(3, maxiters=4),
            bkg_estimator=MedianBackground(),
        )
    box = (boxes[0] * step, boxes[1] * step)
    return Mesh(found.background_mesh, box), Mesh(found.background_rms_mesh, box)
