"""Drizzling as a sparse matrix, read off STScI's `drizzle`.

The library drops a stamp's pixels on a grid as fine as the PSF's samples, a few at a time and so
far apart that no two meet. Each carries its own number, so the output says where its light went.
"""

import warnings
from dataclasses import dataclass, field
from functools import reduce
from itertools import product

import numpy as np
from scipy import sparse

from pixelpsf.options.sampling import KERNEL_REACH, Drizzling
from pixelpsf.psf.raster import Array

# These share a drop by the area that a pixel covers. The others are evaluated at its centre.
_BY_AREA = ("square", "turbo", "point")


@dataclass(frozen=True, eq=False)
class DropGrid:
    """Where a mosaic's pixel may be centred: `side` samples a side, `oversampling` to a pixel.

    Drops fall on cells as fine as the samples. A pixel's light is that of the cells under it.
    `centre` is the (x, y) of the middle sample, in pixels from the source.
    """

    side: int
    oversampling: int
    drizzling: Drizzling
    centre: Array = field(default_factory=lambda: np.zeros(2))

    @property
    def _cells_per_pixel(self) -> int:
        return self.oversampling if self.drizzling.kernel in _BY_AREA else 1

    @property
    def _cells(self) -> int:
        return self.side + self._cells_per_pixel - 1

    @property
    def _drop_reach(self) -> float:
        scaled, least = KERNEL_REACH[self.drizzling.kernel or "square"]
        return max(scaled * (self.drizzling.pixfrac or 0), least)

    def stamp(self, centre: Array, to_mosaic: Array) -> tuple[Array, Array]:
        """The columns and rows of an exposure whose drops may reach the canvas.

        Its pixel `centre` lands on the source, and `to_mosaic` (2, 2) takes steps along (x, y)
        to the mosaic's pixels.
        """
        half = self._cells / self.oversampling / 2
        reach = half * np.abs(np.linalg.inv(to_mosaic)).sum(1) + self._drop_reach + 2
        (left, bottom), (right, top) = np.array([centre - reach, centre + reach + 1], int)
        return np.arange(left, right), np.arange(bottom, top)

    def drops(self, x: Array, y: Array, to_mosaic: Array) -> sparse.csr_array:
        """(cells, pixels): the weight that each cell gets from each pixel of a stamp, whose columns
        and rows are `x` and `y` from the place that lands on the source."""
        from drizzle.resample import Drizzle

        to_cells = self.oversampling * to_mosaic
        # The library skips a drop whose centre is off its grid.
        margin = int(self._drop_reach * np.abs(to_cells).sum(1).max()) + 2
        side, inner = self._cells + 2 * margin, (slice(margin, -margin),) * 2
        source = (side - 1) / 2 - self.oversampling * self.centre
        pixmap = np.stack(np.meshgrid(x, y), -1) @ to_cells.T + source
        # No cell may touch two drops.
        cell = np.abs(np.linalg.inv(to_cells)).sum(1).max()
        spacing = int(2 * self._drop_reach + cell) + 1
        numbers = np.arange(len(y) * len(x), dtype=np.float32).reshape(len(y), len(x))
        ratio, cells, pixels, weights = abs(np.linalg.det(to_cells)) ** -0.5, [], [], []
        for row, column in product(range(spacing), repeat=2):
            chosen = np.zeros_like(numbers)
            chosen[row::spacing, column::spacing] = 1
            output = Drizzle(self.drizzling.kernel, out_shape=(side, side), disable_ctx=True)
            with warnings.catch_warnings(action="ignore"):  # That some kernels conserve no flux.
                output.add_image(
                    numbers,
                    exptime=1.0,
                    pixmap=pixmap,
                    pixel_scale_ratio=ratio,
                    weight_map=chosen,
                    pixfrac=self.drizzling.pixfrac,
                )
            numbered, weight = output.out_img[inner], output.out_wht[inner]
            cells.append(np.flatnonzero(touched := weight != 0))
            pixels.append(numbered[touched].round().astype(int))
            weights.append(weight[touched])
        entries = np.concatenate(weights), (np.concatenate(cells), np.concatenate(pixels))
        return sparse.csr_array(entries, shape=(self._cells**2, numbers.size))

    def gather(self, cells: Array) -> Array:
        """From values (cells, n) to the sums (n, side, side) in a pixel centred on each sample."""
        images, shifts = cells.reshape(self._cells, self._cells, -1), range(self._cells_per_pixel)
        rows = reduce(np.add, (images[k : k + self.side] for k in shifts))
        return reduce(np.add, (rows[:, k : k + self.side] for k in shifts)).transpose(2, 0, 1)
