"""Pack rectangular regions of a frame side by side in one array (the *canvas*) for a single fit.

A region is a row of integers (chip, x, y, width, height) that describes a rectangle whose first
pixel is (x, y). A region may extend beyond its chip.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from pixelpsf.images.cutout import INVALID, OFF_FRAME, SATURATED
from pixelpsf.images.frame import Frame
from pixelpsf.psf.grid import Array

# In pixels. A frame is searched in tiles to limit memory; overlaps must hold the widest source.
_TILE_SIDE, _TILE_OVERLAP = 1200, 48


def whole_chips(frame: Frame) -> Array:
    """Return one region (chip, x, y, width, height) that covers each chip of a frame."""
    return np.array([(n, 0, 0, *chip.data.shape[::-1]) for n, chip in frame.chips.items()])


def squares_around(coords: Array, side: int) -> Array:
    """Return a square region of `side` pixels around each (chip, x, y)."""
    corners = np.rint(coords).astype(int) - [0, side // 2, side // 2]
    return np.column_stack([corners, np.full((len(coords), 2), side)])


@dataclass(frozen=True, eq=False)
class Canvas:
    """The pixels of several regions of a frame, packed in a grid of cells with masked gaps."""

    regions: Array  # (n, 5) rows of (chip, x, y, width, height).
    cell: Array  # The (width, height) of a grid cell in pixels, including the gap.
    gap: int  # In pixels. A stamp of this half-width around any region's pixel fits on the canvas.
    light: Array  # The data minus the frame's smooth sky, divided by `unit`.
    variance: Array  # The variance of `light`.
    sky_variance: Array  # The part of `variance` that is due to the sky alone.
    mask: Array  # The mask bits defined in `images.cutout`. Gaps are `OFF_FRAME`.
    unit: float  # The typical sky RMS. Dividing by it keeps data of any unit in float32's range.
    coverage: float  # The fraction of pixels in use: 1, except for one colour of a Bayer sensor.

    @classmethod
    def from_regions(cls, frame: Frame, regions: Array, gap: int = 0) -> "Canvas":
        """Copy regions (n, 5) of a frame onto a nearly square grid, `gap` pixels apart."""
        across = int(np.ceil(np.sqrt(len(regions))))
        cell, unit = regions[:, 3:].max(0) + gap, frame.typical_chip.noise.sky_rms or 1.0
        shape = tuple(cell[::-1] * (-(-len(regions) // across), across) + gap)
        light, variance, sky_variance = (np.full(shape, n, np.float32) for n in (0, 1, 1))
        mask = np.full(shape, OFF_FRAME, np.uint8)
        canvas = cls(regions, cell, gap, light, variance, sky_variance, mask, unit, frame.coverage)
        for (chip, x, y, width, height), (left, bottom) in zip(
            regions.tolist(), canvas._corners, strict=True
        ):
            patch = frame.chips[chip].stamp((x, y), width, height)
            window = np.s_[bottom : bottom + height, left : left + width]
            valid = (patch.mask & (INVALID | OFF_FRAME) == 0) & (patch.variance > 0)
            mask[window] = np.where(valid | (patch.mask > 0), patch.mask, INVALID)
            np.copyto(light[window], (patch.data - patch.sky) / unit, where=valid)
            np.copyto(variance[window], patch.variance / unit**2, where=valid)
            np.copyto(sky_variance[window], (patch.sky_rms / unit) ** 2, where=valid)
        return canvas

    @property
    def _across(self) -> int:
        return self.light.shape[1] // self.cell[0]

    @cached_property
    def _corners(self) -> Array:
        """The canvas (x, y) of each region's first pixel, (n, 2)."""
        rows, columns = np.divmod(np.arange(len(self.regions)), self._across)
        return np.column_stack([columns, rows]) * self.cell + self.gap

    def _region_at(self, positions: Array) -> Array:
        """Return the index of the region that is nearest to each canvas (x, y)."""
        column, row = ((positions - self.gap / 2) // self.cell).clip(0).astype(int).T
        index = row * self._across + column.clip(max=self._across - 1)
        return index.clip(max=len(self.regions) - 1)

    def coords(self, positions: Array) -> Array:
        """Convert (x, y) on the canvas, (n, 2), to (chip, x, y) in the frame, (n, 3)."""
        region = self._region_at(positions)
        shifts = self.regions[region, 1:3] - self._corners[region]
        return np.column_stack([self.regions[region, 0], positions + shifts])

    def positions(self, coords: Array, region: Array) -> Array:
        """Convert (chip, x, y) to (x, y) on the canvas, given the region index of each row."""
        return coords[:, 1:] - self.regions[region, 1:3] + self._corners[region]

    def find_in_regions(self, coords: Array) -> tuple[Array, Array]:
        """Locate (n, 3) rows of (chip, x, y) on the canvas, once per region that contains them.

        Regions may overlap in the frame, so a row can appear several times. Return the (m, 2)
        canvas positions and, for each position, the index of its row in `coords`.
        """
        half = self.regions[:, 3:] / 2
        middles = np.column_stack([self.regions[:, 0], self.regions[:, 1:3] + half - 0.5])
        tree = KDTree(separate_chips(coords))
        near = tree.query_ball_point(separate_chips(middles), half.max(1), p=np.inf)
        which = np.concatenate(near).astype(int)
        region = np.repeat(np.arange(len(near)), [*map(len, near)])
        inside = (np.abs(coords[which, 1:] - middles[region, 1:]) < half[region]).all(1)
        return self.positions(coords[which], region)[inside], which[inside]

    def clip_positions(self, positions: Array) -> Array:
        """Move each (x, y) that lies in a gap between regions to the nearest point of a region."""
        region = self._region_at(positions)
        first = self._corners[region]
        return positions.clip(first - 0.49, first + self.regions[region, 3:] - 0.51)

    def filled(self) -> Array:
        """Return `light` with masked, unsaturated pixels set to their neighbours' mean, or to 0."""
        known = (self.mask | SATURATED) == SATURATED
        y, x = np.nonzero(~known & ndimage.maximum_filter(known, 3))
        light, holes = self.light * known, np.column_stack([x, y])
        light[y, x] = stamps(light, holes, 1).sum((1, 2)) / stamps(known, holes, 1).sum((1, 2))
        return light


def stamp_indices(shape: tuple[int, ...], positions: Array, half: int) -> Array:
    """Return the flat indices of the pixels that `stamps` would cut from an image of this shape."""
    x, y = np.rint(positions).astype(int).T[..., None] + np.arange(-half, half + 1)
    return y.clip(0, shape[0] - 1)[:, :, None] * shape[1] + x.clip(0, shape[1] - 1)[:, None]


def stamps(image: Array, positions: Array, half: int) -> Array:
    """Cut (n, 2 half + 1, 2 half + 1) squares from an image, centred on (n, 2) rows of (x, y).

    Positions are 0-based and rounded to the nearest pixel. Beyond the image, edge pixels repeat.
    """
    return image.take(stamp_indices(image.shape, positions, half))


def tiles(frame: Frame, max_tiles: int | None = None) -> Iterator[tuple[Canvas, Array]]:
    """Yield up to `max_tiles` overlapping tiles of a frame, each as a canvas and its corners.

    The corners (2, 2) are the low and high (x, y) of the tile without its overlap. The order is
    shuffled, so that the first few tiles are a representative sample of the frame.
    """
    pieces = []
    for chip, _, _, *size in whole_chips(frame):
        along_x, along_y = (np.linspace(0, n, -(-n // _TILE_SIDE) + 1).astype(int) for n in size)
        for i, j in np.ndindex(len(along_x) - 1, len(along_y) - 1):
            interior = np.column_stack([along_x[i : i + 2], along_y[j : j + 2]])
            low, high = np.clip([interior[0] - _TILE_OVERLAP, interior[1] + _TILE_OVERLAP], 0, size)
            pieces.append((np.array([[chip, *low, *(high - low)]]), interior - 0.5))
    for index in np.random.default_rng(0).permutation(len(pieces))[:max_tiles]:
        yield Canvas.from_regions(frame, pieces[index][0]), pieces[index][1]


def within(coords: Array, corners: Array) -> Array:
    """Return which rows of (chip, x, y) lie between a low and a high corner (x, y), on any chip."""
    return ((coords[:, 1:] >= corners[0]) & (coords[:, 1:] < corners[1])).all(1)


def separate_chips(coords: Array) -> Array:
    """Scale the chip column of (chip, x, y) rows so that a k-d tree never pairs different chips."""
    return coords * (1e9, 1, 1)


def nearest_distances(coords: Array, others: Array) -> Array:
    """Return the pixel distance from each (chip, x, y) to the nearest of `others` on its chip."""
    return KDTree(separate_chips(others)).query(separate_chips(coords))[0]
