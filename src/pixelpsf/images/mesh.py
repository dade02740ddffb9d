"""Smooth maps over a chip, such as its sky, kept at one value a box."""

import warnings
from dataclasses import dataclass

import numpy as np
from astropy.stats import SigmaClip
from astropy.utils.exceptions import AstropyUserWarning
from scipy import ndimage

from pixelpsf.psf.raster import Array

Window = tuple[slice, slice]

# In pixels: far wider than a star, and narrow enough to follow a gradient.
_BOX = 64
# A large chip is sampled sparsely, down to this many pixels along a box's side.
_FEWEST_SAMPLES = 16
_AMPLE_PIXELS = 2048**2


@dataclass(frozen=True, eq=False)
class Mesh:
    """`values` at the centres of boxes of `box` (rows, columns) pixels."""

    values: Array
    box: tuple[int, int] = (_BOX, _BOX)

    def over(self, window: Window) -> Array:
        """The map, interpolated linearly onto a window's pixels."""
        image = self.values
        for axis, (pixels, box) in enumerate(zip(window, self.box, strict=True)):
            nodes = (np.arange(pixels.start, pixels.stop, pixels.step) + 0.5) / box - 0.5
            nodes = nodes.clip(0, image.shape[axis] - 1)
            low, high = (image.take(f(nodes).astype(int), axis) for f in (np.floor, np.ceil))
            image = low + np.expand_dims(nodes % 1, 1 - axis) * (high - low)
        return image

    def enlarged(self, factor: int) -> "Mesh":
        """The same over a chip of which it has seen every `factor`-th pixel."""
        return Mesh(self.values, (factor * self.box[0], factor * self.box[1]))

    def at(self, x: Array, y: Array) -> Array:
        nodes = [(np.asarray(p) + 0.5) / box - 0.5 for p, box in zip((y, x), self.box, strict=True)]
        return ndimage.map_coordinates(self.values, nodes, order=1, mode="nearest")


def sampling_step(shape: tuple[int, ...]) -> int:
    """Every how many pixels a mesh needs a sample."""
    wanted = np.sqrt(np.prod(shape) / _AMPLE_PIXELS)
    return int(min(2 ** np.ceil(np.log2(max(wanted, 1))), _BOX // _FEWEST_SAMPLES))


def level_and_scatter(samples: Array, good: Array, step: int) -> tuple[Mesh, Mesh]:
    """The clipped median and standard deviation of an image, given at every `step`-th pixel."""
    from photutils.background import Background2D, MedianBackground  # It takes a second or two.

    boxes = [-(-n // max(1, round(n * step / _BOX))) for n in samples.shape]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyUserWarning)
        found = Background2D(
            np.where(good, samples, 0).astype(np.float64),
            boxes,
            mask=~good,
            exclude_percentile=max(90, 100 - 10 * good.mean()),
            filter_size=3 if min(samples.shape) * step >= 4 * _BOX else 1,
            sigma_clip=SigmaClip(3, maxiters=4),
            bkg_estimator=MedianBackground(),
        )
    box = (boxes[0] * step, boxes[1] * step)
    return Mesh(found.background_mesh, box), Mesh(found.background_rms_mesh, box)
