"""The background: smooth maps over a chip, such as its sky and the sky's variance."""

import warnings
from dataclasses import dataclass

import numpy as np
from astropy.stats import SigmaClip
from astropy.utils.exceptions import AstropyUserWarning
from scipy import ndimage

from pixelpsf.psf.grid import Array

Window = tuple[slice, slice]

# In pixels: far wider than a star, and narrow enough to follow a gradient.
_BOX_SIZE = 64
# To bound the cost, a chip is sampled down to this many pixels, but no more sparsely than this.
_MAX_SAMPLES, _MAX_STEP = 2048**2, 4


@dataclass(frozen=True, eq=False)
class Mesh:
    """A smooth map over a chip, kept as one value for each box of a grid.

    Attributes
    ----------
    values : ndarray
        At the centres of the boxes, indexed [y, x].
    box : tuple[int, int]
        (rows, columns) of pixels in a box.
    """

    values: Array
    box: tuple[int, int] = (_BOX_SIZE, _BOX_SIZE)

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
        """Stretch a map that was measured on every `factor`-th pixel over the whole chip."""
        return Mesh(self.values, (factor * self.box[0], factor * self.box[1]))

    def at(self, x: Array, y: Array) -> Array:
        """Interpolate the map bilinearly at 0-based pixel positions."""
        nodes = [(np.asarray(p) + 0.5) / box - 0.5 for p, box in zip((y, x), self.box, strict=True)]
        return ndimage.map_coordinates(self.values, nodes, order=1, mode="nearest")


ZERO_MESH = Mesh(np.zeros((1, 1)))


def sampling_step(shape: tuple[int, ...]) -> int:
    """Choose every how many pixels a chip of this shape is sampled for its background."""
    wanted = np.sqrt(np.prod(shape) / _MAX_SAMPLES)
    return int(min(2 ** np.ceil(np.log2(max(wanted, 1))), _MAX_STEP))


def estimate_background(samples: Array, good: Array, step: int) -> tuple[Mesh, Mesh]:
    """Map an image's background and its RMS, by sigma-clipped statistics in boxes.

    Parameters
    ----------
    samples : ndarray
        Every `step`-th pixel of the image, along both axes.
    good : ndarray
        True at the samples to use.
    step : int
        In pixels.

    Returns
    -------
    level : Mesh
        The median, over the whole image and in its unit.
    rms : Mesh
        The standard deviation.
    """
    from photutils.background import Background2D, MedianBackground  # It takes a second or two.

    boxes = [-(-n // max(1, round(n * step / _BOX_SIZE))) for n in samples.shape]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyUserWarning)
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
