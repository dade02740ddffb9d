"""Convolving a chip with a kernel that varies over it.

    output = sky + sum over nodes of kernel * (weight · (image - sky))

The nodes form a grid, and their weights interpolate bilinearly. The weights apply before the
convolution, so every source keeps its flux. The sky is set aside, since a varying kernel does not
leave a flat image exactly flat.
"""

from collections.abc import Iterable
from itertools import product

import numpy as np
import scipy
from scipy import ndimage

from pixelpsf.images.cutout import INVALID, OUTLIER, SATURATED
from pixelpsf.images.frame import Image
from pixelpsf.images.image_file import row_blocks
from pixelpsf.psf.grid import Array

# The bits of a convolved image's mask: the pixel was masked, or masked pixels contribute to it.
MASKED, AFFECTED = 1, 2
# A pixel is affected if masked or missing pixels have this fraction of the kernel's weight.
_AFFECTED_WEIGHT = 0.1
# The maximum spacing of the nodes in pixels, which is under half the scale of patchy seeing.
_NODE_SPACING = 100
# A masked pixel becomes the mean of its good neighbours, in a Gaussian of this sigma in pixels. The
# sky has the second weight, so that it fills large holes.
_FILL_SIGMA, _SKY_WEIGHT = 0.6, 1e-4


def node_axes(shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the rows and the columns of the nodes, which include the edges of the chip."""
    rows, columns = (np.linspace(0, n - 1, -(-n // _NODE_SPACING) + 1) for n in shape)
    return rows, columns


def light_of(chip: Image) -> tuple[Array, Array]:
    """Return a chip less its sky, with masked pixels interpolated, and where they are.

    Saturated pixels keep their values, which are closer to the truth than an interpolation.
    """
    shape = chip.geometry.shape
    light, mask = np.zeros(shape, np.float32), np.zeros(shape, np.uint8)
    for rows in row_blocks(shape):
        patch = chip.patch((rows, slice(0, shape[1])))
        light[rows], mask[rows] = patch.data - patch.sky, patch.mask & ~np.uint8(OUTLIER)
    unknown = (mask > 0) & (mask & (SATURATED | INVALID) != SATURATED)
    if unknown.any():
        light[unknown] = 0
        sums, weights = (
            ndimage.gaussian_filter(image, _FILL_SIGMA, output=np.float32)[unknown]
            for image in (light, ~unknown)
        )
        light[unknown] = sums / (weights + _SKY_WEIGHT)
    return light, mask > 0


def convolve_varying(light: Array, kernels: Iterable[Array]) -> Array:
    """Convolve with an odd-sized kernel for each node of `node_axes`, with x changing fastest."""
    output = np.zeros_like(light)
    for ((top, down), (left, across)), kernel in zip(
        product(*map(_weights, node_axes(light.shape))), kernels, strict=True
    ):
        tile = light[top : top + len(down), left : left + len(across)] * np.outer(down, across)
        blurred, reach = scipy.signal.fftconvolve(tile, kernel), len(kernel) // 2
        blurred = blurred[max(reach - top, 0) :, max(reach - left, 0) :]
        window = output[max(top - reach, 0) :, max(left - reach, 0) :][
            : blurred.shape[0], : blurred.shape[1]
        ]
        window += blurred[: window.shape[0], : window.shape[1]]
    return output


def _weights(nodes: Array) -> list[tuple[int, Array]]:
    """List each node's first pixel along one axis, and its weights from there on."""
    pixels = np.arange(round(nodes[-1]) + 1)
    tents = (np.interp(pixels, nodes, one_hot) for one_hot in np.eye(len(nodes)))
    return [(int(np.argmax(tent > 0)), tent[tent > 0]) for tent in tents]


def restore_sky(chip: Image, light: Array) -> Array:
    """Add the chip's sky to `light`, and set the pixels that have no data to NaN."""
    image = np.empty_like(light)
    for rows in row_blocks(light.shape):
        summed = light[rows] + chip.sky.over((rows, slice(0, light.shape[1])))
        image[rows] = np.where(chip.mask[rows] & INVALID, np.nan, summed)
    return image


def convolved_mask(masked: Array, kernel: Array) -> Array:
    """Flag the masked pixels, and those that depend on masked pixels or on any beyond the edge."""
    weights = (np.abs(kernel) / np.abs(kernel).sum()).astype(np.float32)
    known = scipy.signal.oaconvolve((~masked).astype(np.float32), weights, "same")
    return np.where(masked, MASKED, AFFECTED * (known < 1 - _AFFECTED_WEIGHT)).astype(np.uint8)
