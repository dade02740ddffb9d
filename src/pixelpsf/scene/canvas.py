"""Regions of a frame, laid side by side in one array so that one fit covers them all.

A region is a row of integers (chip, x, y, width, height): a rectangle that starts at the pixel
(x, y), and that may reach off its chip.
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

# In pixels. A tile's side bounds the memory, and the overlap holds the widest source at its edge.
_TILE_SIDE, _TILE_OVERLAP = 1200, 48


def whole_chips(frame: Frame) -> Array:
    """Return one region for each chip of a frame."""
    return np.array([(n, 0, 0, *chip.data.shape[::-1]) for n, chip in frame.chips.items()])


def squares_around(places: Array, side: int) -> Array:
    """Return a square region of `side` pixels around each (chip, x, y)."""
    corners = np.rint(places).astype(int) - [0, side // 2, side // 2]
    return np.column_stack([corners, np.full((len(places), 2), side)])


@dataclass(frozen=True, eq=False)
class Canvas:
    """The pixels of some regions, each in its own cell of a grid, with blank gaps between.

    Attributes
    ----------
    regions : ndarray
        (n, 5) of (chip, x, y, width, height).
    cell : ndarray
        The (width, height) of a cell in pixels, with its gap.
    gap : int
        In pixels. A stamp of this half side, around any pixel of a region, is on the canvas.
    light : ndarray
        The data less the frame's smooth sky, divided by `unit`.
    variance, sky_variance : ndarray
        The variance of `light`, and the part of it that the sky alone gives.
    mask : ndarray
        The bits of `images.cutout`. The gaps are `OFF_FRAME`.
    unit : float
        The sky's typical noise, so that single precision suits data in any unit.
    coverage : float
        The fraction of the pixels that are used: one, except on a colour sensor.
    """

    regions: Array
    cell: Array
    gap: int
    light: Array
    variance: Array
    sky_variance: Array
    mask: Array
    unit: float
    coverage: float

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
        """The number of cells in a row of the grid."""
        return self.light.shape[1] // self.cell[0]

    @cached_property
    def _corners(self) -> Array:
        """The position (n, 2) of each region's first pixel."""
        rows, columns = np.divmod(np.arange(len(self.regions)), self._across)
        return np.column_stack([columns, rows]) * self.cell + self.gap

    def _region_at(self, positions: Array) -> Array:
        """Find the index of the region that is nearest to each position."""
        column, row = ((positions - self.gap / 2) // self.cell).clip(0).astype(int).T
        index = row * self._across + column.clip(max=self._across - 1)
        return index.clip(max=len(self.regions) - 1)

    def places(self, positions: Array) -> Array:
        """Convert (x, y) on the canvas, (n, 2), to (chip, x, y) in the frame, (n, 3)."""
        region = self._region_at(positions)
        shifts = self.regions[region, 1:3] - self._corners[region]
        return np.column_stack([self.regions[region, 0], positions + shifts])

    def positions(self, places: Array, region: Array) -> Array:
        """Convert (chip, x, y) to (x, y) on the canvas, given the index of each one's region."""
        return places[:, 1:] - self.regions[region, 1:3] + self._corners[region]

    def find_in_regions(self, places: Array) -> tuple[Array, Array]:
        """Find some places in every region that holds them. Regions may overlap in the frame.

        Parameters
        ----------
        places : ndarray
            (n, 3) of (chip, x, y).

        Returns
        -------
        positions : ndarray
            (m, 2) of (x, y) on the canvas.
        indices : ndarray
            (m,), the place that each position shows.
        """
        half = self.regions[:, 3:] / 2
        middles = np.column_stack([self.regions[:, 0], self.regions[:, 1:3] + half - 0.5])
        tree = KDTree(separate_chips(places))
        near = tree.query_ball_point(separate_chips(middles), half.max(1), p=np.inf)
        which = np.concatenate(near).astype(int)
        region = np.repeat(np.arange(len(near)), [*map(len, near)])
        inside = (np.abs(places[which, 1:] - middles[region, 1:]) < half[region]).all(1)
        return self.positions(places[which], region)[inside], which[inside]

    def clip_positions(self, positions: Array) -> Array:
        """Move each position that lies in a gap to the nearest point of a region."""
        region = self._region_at(positions)
        first = self._corners[region]
        return positions.clip(first - 0.49, first + self.regions[region, 3:] - 0.51)

    def filled(self) -> Array:
        """Return `light` with each masked pixel set to the mean of its good neighbours, or to 0.

        Saturated pixels count as good here.
        """
        known = (self.mask | SATURATED) == SATURATED
        y, x = np.nonzero(~known & ndimage.maximum_filter(known, 3))
        light, lost = self.light * known, np.column_stack([x, y])
        light[y, x] = stamps(light, lost, 1).sum((1, 2)) / stamps(known, lost, 1).sum((1, 2))
        return light


def stamp_indices(shape: tuple[int, ...], positions: Array, half: int) -> Array:
    """Return the flat indices of the `stamps` of an image that has this shape."""
    x, y = np.rint(positions).astype(int).T[..., None] + np.arange(-half, half + 1)
    return y.clip(0, shape[0] - 1)[:, :, None] * shape[1] + x.clip(0, shape[1] - 1)[:, None]


def stamps(image: Array, positions: Array, half: int) -> Array:
    """Cut a square out of an image around the pixel nearest to each position.

    Parameters
    ----------
    image : ndarray
        Indexed [y, x]. Beyond its edges, the outermost pixels repeat.
    positions : ndarray
        (n, 2) of 0-based (x, y).
    half : int
        The number of pixels on each side of the middle one.

    Returns
    -------
    ndarray
        (n, 2 half + 1, 2 half + 1).
    """
    return image.take(stamp_indices(image.shape, positions, half))


def tiles(frame: Frame, most: int | None = None) -> Iterator[tuple[Canvas, Array]]:
    """Yield a frame, or at `most` so many pieces of it, as overlapping tiles.

    Each comes with the corners (2, 2), low and high, of the part that belongs to it alone. The
    order is shuffled, so that the first few tiles are a fair sample.
    """
    pieces = []
    for chip, _, _, *size in whole_chips(frame):
        along_x, along_y = (np.linspace(0, n, -(-n // _TILE_SIDE) + 1).astype(int) for n in size)
        for i, j in np.ndindex(len(along_x) - 1, len(along_y) - 1):
            own = np.column_stack([along_x[i : i + 2], along_y[j : j + 2]])
            low, high = np.clip([own[0] - _TILE_OVERLAP, own[1] + _TILE_OVERLAP], 0, size)
            pieces.append((np.array([[chip, *low, *(high - low)]]), own - 0.5))
    for index in np.random.default_rng(0).permutation(len(pieces))[:most]:
        yield Canvas.from_regions(frame, pieces[index][0]), pieces[index][1]


def within(places: Array, corners: Array) -> Array:
    """Tell which (chip, x, y) lie between a low and a high corner (x, y), whatever their chip."""
    return ((places[:, 1:] >= corners[0]) & (places[:, 1:] < corners[1])).all(1)


def separate_chips(places: Array) -> Array:
    """Scale rows of (chip, x, y) so that a k-d tree finds no neighbours across chips."""
    return places * (1e9, 1, 1)


def nearest_distances(places: Array, others: Array) -> Array:
    """Measure the pixels from each (chip, x, y) to the nearest of some others on its chip."""
    return KDTree(separate_chips(others)).query(separate_chips(places))[0]
