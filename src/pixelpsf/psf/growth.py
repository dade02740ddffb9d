"""Curves of growth: the flux of a PSF within circles around its centre."""

from functools import cache, lru_cache

import numpy as np
from scipy import sparse

from pixelpsf.psf.grid import Array, PSFGrid

# Curves of growth are tabulated at radii in this ratio, over this range of array half widths. The
# last radius stands for infinity: wings that fall as r^-3 have 0.1% of their light beyond it.
_RATIO, _RANGE = 1.05, (1 / 32, 1000)


@cache
def growth_radii(psf_grid: PSFGrid) -> Array:
    """Return the radii in pixels at which a curve of growth is tabulated, beginning with 0."""
    steps = np.exp(np.arange(np.log(_RANGE[0]), np.log(_RANGE[1]), np.log(_RATIO)))
    return np.append(0, psf_grid.cutout_centre * steps)


@lru_cache(maxsize=4)
def _circles(side: int) -> tuple[Array, sparse.csr_array]:
    """Return the distinct radii of an array's samples, and the matrix that sums each radius."""
    squares = (np.arange(side) - side // 2) ** 2
    distinct, index = np.unique(np.add.outer(squares, squares).ravel(), return_inverse=True)
    ones = np.ones(side**2, np.float32)
    return np.sqrt(distinct), sparse.csr_array((ones, (index, np.arange(side**2))))


def flux_within(images: Array, radii: Array, oversampling: int) -> Array:
    """Return the flux (n, k) of images (n, side, side) within k radii in pixels of their centre.

    A sample that a circle crosses counts in proportion to the part of its width that is inside.
    """
    distances, to_circles = _circles(images.shape[-1])
    sums = np.array([to_circles @ image.ravel() for image in images], float)
    # The fraction that is inside is a ramp in distance, so two running sums give every circle.
    flux, moment = (np.pad(np.cumsum(a, 1), [(0, 0), (1, 0)]) for a in (sums, sums * distances))
    reach = radii * oversampling
    low, high = np.searchsorted(distances, [reach - 0.5, reach + 0.5])
    crossed = (reach + 0.5) * (flux[:, high] - flux[:, low]) - moment[:, high] + moment[:, low]
    # The central sample is a disc of unit area, of which a smaller circle holds only a part.
    centre = sums[:, :1] * (np.minimum(np.pi * reach**2, 1) - np.minimum(reach + 0.5, 1))
    return (flux[:, low] + crossed + centre) / oversampling**2
