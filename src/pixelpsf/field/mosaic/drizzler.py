"""The drizzle around one source as a sparse matrix, which all draws and modes of a PSF share.

An output pixel is the weighted mean of the drops that overlap it (Fruchter & Hook 2002):

    I = sum_i a_i w_i d_i / sum_i a_i w_i

for input pixels of value `d`, weight `w` and overlap `a`. The overlaps come from STScI's `drizzle`,
on a grid as fine as the PSF's samples.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import product

import numpy as np
from scipy import ndimage, sparse

from pixelpsf.errors import InputError
from pixelpsf.field.mosaic.model import Mosaic
from pixelpsf.field.mosaic.pixmap import LocalPixmap
from pixelpsf.field.options import KERNEL_REACH, Drizzling
from pixelpsf.images.data_quality import NO_FLAGS, RunLengthFlags
from pixelpsf.psf.grid import PSF_CENTRE, Array, PSFGrid

# The inputs' data-quality flags, by frame and chip.
InputFlags = dict[str, dict[int, RunLengthFlags]]

# These kernels share a drop by the area that a pixel covers. The others are taken at its centre.
_AREA_KERNELS = ("square", "turbo", "point")
# A sample with under this fraction of the mean weight is a hole, and takes its neighbour's value.
_HOLE_WEIGHT = 1e-3
_BATCH_SAMPLES = 2**23  # Of output; a bound on memory.


@dataclass(frozen=True, eq=False)
class InputStamp:
    """The rectangle of one input's pixels whose drops may reach an `OutputGrid`.

    Attributes
    ----------
    x, y : ndarray
        The offsets of its columns and rows from the source, in input pixels.
    flags : ndarray
        (rows * columns,), its data-quality bits.
    """

    pixmap: LocalPixmap
    x: Array
    y: Array
    flags: Array


@dataclass(frozen=True, eq=False)
class OutputGrid:
    """A square of samples, each of which is a pixel of the mosaic centred on that point.

    Drops fall on cells as fine as the samples, and a pixel's light is that of the cells under it.

    Attributes
    ----------
    side, oversampling : int
        The samples along an axis, and in one of the mosaic's pixels.
    centre : ndarray
        The (x, y) of the middle sample, in the mosaic's pixels from the source.
    """

    side: int
    oversampling: int
    drizzling: Drizzling
    centre: Array = field(default_factory=lambda: np.zeros(2))

    @property
    def _cells_per_pixel(self) -> int:
        return self.oversampling if self.drizzling.kernel in _AREA_KERNELS else 1

    @property
    def _cells(self) -> int:
        return self.side + self._cells_per_pixel - 1

    @property
    def _drop_reach(self) -> float:
        scaled, least = KERNEL_REACH[self.drizzling.kernel or "square"]
        return max(scaled * (self.drizzling.pixfrac or 0), least)

    def stamp(self, pixmap: LocalPixmap, flags: InputFlags) -> InputStamp:
        """Find the pixels of one input whose drops may reach this grid."""
        half, centre = self._cells / self.oversampling / 2, pixmap.position - pixmap.input_shift
        reach = half * np.abs(np.linalg.inv(pixmap.jacobian)).sum(1) + self._drop_reach + 2
        (left, bottom), (right, top) = np.array([centre - reach, centre + reach + 1], int)
        columns, rows, exposure = np.arange(left, right), np.arange(bottom, top), pixmap.exposure
        runs = NO_FLAGS if exposure.missing else flags[exposure.frame].get(pixmap.chip, NO_FLAGS)
        values = runs.at(columns, rows[:, None], exposure.chips[pixmap.chip].shape).ravel()
        return InputStamp(pixmap, columns - pixmap.position[0], rows - pixmap.position[1], values)

    def overlaps(self, stamp: InputStamp) -> sparse.csr_array:
        """Compute the weight (cells, input pixels) that each cell gets from each pixel's drop.

        The library drizzles a few pixels at a time, so far apart that no two drops meet. Each has
        its own index as its value, so the output image says whose weight a cell holds.
        """
        from drizzle.resample import Drizzle

        to_cells = self.oversampling * stamp.pixmap.jacobian
        # The library skips a drop whose centre is off its grid.
        margin = int(self._drop_reach * np.abs(to_cells).sum(1).max()) + 2
        side, inner = self._cells + 2 * margin, (slice(margin, -margin),) * 2
        source = (side - 1) / 2 - self.oversampling * self.centre
        offsets = np.stack(np.meshgrid(stamp.x, stamp.y), -1) + stamp.pixmap.input_shift
        pixmap = offsets @ to_cells.T + source
        # No cell may touch two drops.
        cell = np.abs(np.linalg.inv(to_cells)).sum(1).max()
        spacing = int(2 * self._drop_reach + cell) + 1
        indices = np.arange(stamp.flags.size, dtype=np.float32).reshape(offsets.shape[:2])
        ratio, cells, pixels, weights = abs(np.linalg.det(to_cells)) ** -0.5, [], [], []
        for row, column in product(range(spacing), repeat=2):
            chosen = np.zeros_like(indices)
            chosen[row::spacing, column::spacing] = 1
            output = Drizzle(self.drizzling.kernel, out_shape=(side, side), disable_ctx=True)
            with warnings.catch_warnings(action="ignore"):  # That some kernels conserve no flux.
                output.add_image(
                    indices,
                    exptime=1.0,
                    pixmap=pixmap,
                    pixel_scale_ratio=ratio,
                    weight_map=chosen,
                    pixfrac=self.drizzling.pixfrac,
                )
            index, weight = output.out_img[inner], output.out_wht[inner]
            cells.append(np.flatnonzero(touched := weight != 0))
            pixels.append(index[touched].round().astype(int))
            weights.append(weight[touched])
        entries = np.concatenate(weights), (np.concatenate(cells), np.concatenate(pixels))
        return sparse.csr_array(entries, shape=(self._cells**2, indices.size))

    def sum_cells(self, cells: Array) -> Array:
        """Sum values (cells, n) over the pixel that is centred on each sample: (n, side, side)."""
        images, shifts = cells.reshape(self._cells, self._cells, -1), range(self._cells_per_pixel)
        rows = reduce(np.add, (images[k : k + self.side] for k in shifts))
        return reduce(np.add, (rows[:, k : k + self.side] for k in shifts)).transpose(2, 0, 1)


class _WeightedMean:
    """The drizzle of some stamps onto one grid, for fixed `weights` (input pixels,)."""

    def __init__(self, grid: OutputGrid, stamps: Sequence[InputStamp], weights: Array) -> None:
        self.grid = grid
        self.overlaps = sparse.hstack([grid.overlaps(stamp) for stamp in stamps], "csr")
        (weight_map,) = grid.sum_cells(self.overlaps @ weights)
        self.holes = weight_map <= _HOLE_WEIGHT * np.abs(weight_map).mean()
        if self.holes.all():
            raise InputError("every exposure's pixels are flagged there")
        self.weight_map = np.where(self.holes, 1, weight_map).astype(np.float32)

    def __call__(self, weighted: Array) -> Array:
        """Drizzle the pixels' values times their weights (input pixels, n) to (n, side, side)."""
        n, side = weighted.shape[1], self.grid.side
        images, step = np.empty((n, side, side), np.float32), _BATCH_SAMPLES // side**2
        for part in (slice(start, start + step) for start in range(0, n, step)):
            images[part] = self.grid.sum_cells(self.overlaps @ weighted[:, part]) / self.weight_map
        if self.holes.any():
            nearest = ndimage.distance_transform_edt(self.holes, None, False, True)
            images[:, self.holes] = images[:, *nearest[:, self.holes]]
        return images


class Drizzler:
    """Turns a source's images in the inputs into its oversampled PSF in the mosaic.

    Drops have sharp edges, which a spline through the samples misses by up to 1% of the peak. So
    the samples are moved by the least that makes the spline exact at the mosaic's own pixels.

    Parameters
    ----------
    mosaic : Mosaic
        For its drizzle parameters and good bits.
    flags : dict
        The inputs' data-quality flags, by frame and chip.
    pixmaps : list of LocalPixmap
        The source in each input. The attribute `stamps` has the same order.
    place : ndarray
        The source's (x, y), in the mosaic's 0-based pixels.
    psf_grid : PSFGrid
        The sampling of the PSF.
    reach : int
        Its samples to each side of the centre.
    """

    def __init__(
        self,
        mosaic: Mosaic,
        flags: InputFlags,
        pixmaps: Sequence[LocalPixmap],
        place: Array,
        psf_grid: PSFGrid,
        reach: int,
    ) -> None:
        fine = OutputGrid(2 * reach + 1, psf_grid.oversampling, mosaic.drizzling)
        half = psf_grid.cutout_centre // 2
        pixels = OutputGrid(2 * half + 1, 1, mosaic.drizzling, place.round() - place)
        self.stamps = [fine.stamp(pixmap, flags) for pixmap in pixmaps]
        bad_bits = ~np.uint32(mosaic.kept_flags)
        weights = [s.pixmap.exposure.weight * (s.flags & bad_bits == 0) for s in self.stamps]
        self._fine = _WeightedMean(fine, self.stamps, np.concatenate(weights))
        self._pixels = _WeightedMean(pixels, self.stamps, np.concatenate(weights))
        # The exposures hold surface brightness, which a larger pixel has less of for the same flux.
        self._factors = [
            (w / each.area).astype(np.float32) for w, each in zip(weights, pixmaps, strict=True)
        ]
        self._core = slice(reach - PSF_CENTRE + 1, reach + PSF_CENTRE)
        splines = psf_grid.cubic_weights(np.arange(-half, half + 1) + pixels.centre[:, None])[
            ..., 1:
        ]
        self._splines = splines.astype(np.float32)
        self._inverses = np.linalg.pinv(splines).astype(np.float32)

    def __call__(self, images: Sequence[Array | None]) -> Array:
        """Drizzle each stamp's images (n, rows, columns), or None for zeros, to (n, side, side)."""
        n = next(len(image) for image in images if image is not None)
        parts = [
            np.zeros((len(f), n), f.dtype) if image is None else (image.reshape(n, -1) * f).T
            for image, f in zip(images, self._factors, strict=True)
        ]
        weighted = np.concatenate(parts)
        psfs = self._fine(weighted)
        core, (across, up) = psfs[:, self._core, self._core], self._splines
        misses = (self._pixels(weighted) - up @ core @ across.T) * ~self._pixels.holes
        core += self._inverses[1] @ misses @ self._inverses[0].T
        return psfs
