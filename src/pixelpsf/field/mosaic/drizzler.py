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

# Kernels that divide a drop by overlap area. The other kernels are evaluated at pixel centres.
_AREA_KERNELS = ("square", "turbo", "point")
# A sample below this fraction of the mean weight is a hole, filled from the nearest valid sample.
_HOLE_WEIGHT = 1e-3
_BATCH_SAMPLES = 2**23  # Maximum number of output samples per batch, which bounds memory use.


@dataclass(frozen=True, eq=False)
class InputStamp:
    """The rectangle of pixels in one input exposure whose drops may reach an `OutputGrid`."""

    pixmap: LocalPixmap
    x: Array  # The offsets of the columns from the source, in input pixels.
    y: Array  # The offsets of the rows from the source, in input pixels.
    flags: Array  # (rows * columns,), the data-quality bits of the pixels.


@dataclass(frozen=True, eq=False)
class OutputGrid:
    """A square grid of PSF samples, each the value of a mosaic pixel centred on that sample.

    Drops are accumulated on cells at the sample spacing, and each pixel sums the cells it covers.
    """

    side: int  # The number of samples along each axis.
    oversampling: int  # The number of samples per mosaic pixel.
    drizzling: Drizzling
    # The (x, y) offset of the central sample from the source, in mosaic pixels.
    centre: Array = field(default_factory=lambda: np.zeros(2))

    @property
    def _cells_per_pixel(self) -> int:
        return self.oversampling if self.drizzling.kernel in _AREA_KERNELS else 1

    @property
    def _cells(self) -> int:
        return self.side + self._cells_per_pixel - 1

    @property
    def _drop_reach(self) -> float:
        scaled, minimum = KERNEL_REACH[self.drizzling.kernel or "square"]
        return max(scaled * (self.drizzling.pixfrac or 0), minimum)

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
        """Return the weight (cells, input pixels) that each cell gets from each pixel's drop."""
        from drizzle.resample import Drizzle

        to_cells = self.oversampling * stamp.pixmap.jacobian
        # Add a margin, since `drizzle` skips any drop whose centre is off the output grid.
        margin = int(self._drop_reach * np.abs(to_cells).sum(1).max()) + 2
        side, inner = self._cells + 2 * margin, (slice(margin, -margin),) * 2
        source = (side - 1) / 2 - self.oversampling * self.centre
        offsets = np.stack(np.meshgrid(stamp.x, stamp.y), -1) + stamp.pixmap.input_shift
        pixmap = offsets @ to_cells.T + source
        # Space the pixels of one pass so that no cell receives weight from two drops.
        cell = np.abs(np.linalg.inv(to_cells)).sum(1).max()
        spacing = int(2 * self._drop_reach + cell) + 1
        indices = np.arange(stamp.flags.size, dtype=np.float32).reshape(offsets.shape[:2])
        ratio, cells, pixels, weights = abs(np.linalg.det(to_cells)) ** -0.5, [], [], []
        # Each pass drizzles a subset of pixels whose drops do not overlap. A pixel's value is its
        # index, so the output image identifies the pixel that contributed to each cell.
        for row, column in product(range(spacing), repeat=2):
            chosen = np.zeros_like(indices)
            chosen[row::spacing, column::spacing] = 1
            output = Drizzle(self.drizzling.kernel, out_shape=(side, side), disable_ctx=True)
            with warnings.catch_warnings(action="ignore"):  # Some kernels warn of flux errors.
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
    """The drizzle of several input stamps onto one grid, with fixed per-pixel `weights`."""

    def __init__(self, grid: OutputGrid, stamps: Sequence[InputStamp], weights: Array) -> None:
        self.grid = grid
        self.overlaps = sparse.hstack([grid.overlaps(stamp) for stamp in stamps], "csr")
        (weight_map,) = grid.sum_cells(self.overlaps @ weights)
        self.holes = weight_map <= _HOLE_WEIGHT * np.abs(weight_map).mean()
        if self.holes.all():
            raise InputError("the pixels at this position are flagged in every exposure")
        self.weight_map = np.where(self.holes, 1, weight_map).astype(np.float32)

    def __call__(self, weighted: Array) -> Array:
        """Drizzle n weighted input images (input pixels, n) to output images (n, side, side)."""
        n, side = weighted.shape[1], self.grid.side
        images, step = np.empty((n, side, side), np.float32), _BATCH_SAMPLES // side**2
        for part in (slice(start, start + step) for start in range(0, n, step)):
            images[part] = self.grid.sum_cells(self.overlaps @ weighted[:, part]) / self.weight_map
        if self.holes.any():
            nearest = ndimage.distance_transform_edt(self.holes, None, False, True)
            images[:, self.holes] = images[:, *nearest[:, self.holes]]
        return images


class Drizzler:
    """The linear map from a source's images in the inputs to its oversampled PSF in the mosaic.

    Drops have sharp edges, so a spline through the samples errs by up to 1% of the peak. The
    samples therefore get the minimum-norm correction that makes the spline exact at the mosaic's
    pixels. `source` is the 0-based mosaic (x, y), `reach` is the number of samples on each side of
    the centre, and the attribute `stamps` follows the order of `pixmaps`.
    """

    def __init__(
        self,
        mosaic: Mosaic,
        flags: InputFlags,
        pixmaps: Sequence[LocalPixmap],
        source: Array,
        psf_grid: PSFGrid,
        reach: int,
    ) -> None:
        fine = OutputGrid(2 * reach + 1, psf_grid.oversampling, mosaic.drizzling)
        half = psf_grid.cutout_centre // 2
        pixels = OutputGrid(2 * half + 1, 1, mosaic.drizzling, source.round() - source)
        self.stamps = [fine.stamp(pixmap, flags) for pixmap in pixmaps]
        bad_bits = ~np.uint32(mosaic.kept_flags)
        weights = [s.pixmap.exposure.weight * (s.flags & bad_bits == 0) for s in self.stamps]
        self._fine = _WeightedMean(fine, self.stamps, np.concatenate(weights))
        self._pixels = _WeightedMean(pixels, self.stamps, np.concatenate(weights))
        # Divide by the pixel area, since drizzle conserves surface brightness rather than flux.
        pairs = zip(weights, pixmaps, strict=True)
        self._factors = [(weight / pixmap.area).astype(np.float32) for weight, pixmap in pairs]
        self._core = slice(reach - PSF_CENTRE + 1, reach + PSF_CENTRE)
        offsets = np.arange(-half, half + 1) + pixels.centre[:, None]
        splines = psf_grid.cubic_weights(offsets)[..., 1:]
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
        core, (along_x, along_y) = psfs[:, self._core, self._core], self._splines
        errors = (self._pixels(weighted) - along_y @ core @ along_x.T) * ~self._pixels.holes
        core += self._inverses[1] @ errors @ self._inverses[0].T
        return psfs
