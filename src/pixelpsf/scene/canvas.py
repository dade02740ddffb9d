"""Regions of a frame, laid side by side in one array so that one fit covers them all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from pixelpsf.images.cutout import INVALID, OFF_FRAME, SATURATED
from pixelpsf.images.frame import Frame
from pixelpsf.psf.raster import Array

# A tile's side bounds the memory. The overlap holds the widest source at its edge.
_TILE, _OVERLAP = 1200, 48


class Region(NamedTuple):
    """A rectangle of a chip, from its first pixel (x, y). It may reach off the chip."""

    chip: int
    x: int
    y: int
    width: int
    height: int


def whole_chips(frame: Frame) -> list[Region]:
    return [Region(n, 0, 0, *chip.data.shape[::-1]) for n, chip in frame.chips.items()]


def squares_around(places: Array, side: int) -> list[Region]:
    """For rows of (chip, x, y)."""
    corners = np.rint(places).astype(int) - [0, side // 2, side // 2]
    return [Region(chip, x, y, side, side) for chip, x, y in corners.tolist()]


@dataclass(frozen=True, eq=False)
class Canvas:
    """Each region lies in one cell of a grid, after a blank gap. Arrays are [y, x].

    Attributes
    ----------
    regions : ndarray
        (n, 5), as `Region`s.
    cell : ndarray
        The (width, height) of a cell.
    gap : int
        In pixels. A stamp of this half side, around any pixel of a region, is on the canvas.
    light : ndarray
        The data less the frame's smooth sky, in `unit`s.
    variance, sky_variance : ndarray
        Of each pixel, and of the sky alone there.
    mask : ndarray
        The bits of `images.cutout`.
    unit : float
        The sky's typical noise, so that single precision suits data in any unit.
    coverage : float
        The frame's; see `Frame.coverage`.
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
    def of(cls, frame: Frame, regions: Sequence[Region], gap: int = 0) -> "Canvas":
        table, across = np.array(regions), int(np.ceil(np.sqrt(len(regions))))
        cell, unit = table[:, 3:].max(0) + gap, frame.typical_chip.noise.sky_rms or 1.0
        shape = tuple(cell[::-1] * (-(-len(table) // across), across) + gap)
        light, variance, sky_variance = (np.full(shape, n, np.float32) for n in (0, 1, 1))
        mask = np.full(shape, OFF_FRAME, np.uint8)
        canvas = cls(table, cell, gap, light, variance, sky_variance, mask, unit, frame.coverage)
        for region, (left, bottom) in zip(regions, canvas.corners, strict=True):
            patch = frame.chips[region.chip].stamp(region[1:3], region.width, region.height)
            window = np.s_[bottom : bottom + region.height, left : left + region.width]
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
    def corners(self) -> Array:
        """The (x, y) on the canvas of each region's first pixel."""
        rows, columns = np.divmod(np.arange(len(self.regions)), self._across)
        return np.column_stack([columns, rows]) * self.cell + self.gap

    def _region_at(self, positions: Array) -> Array:
        column, row = ((positions - self.gap / 2) // self.cell).clip(0).astype(int).T
        return (row * self._across + column.clip(max=self._across - 1)).clip(
            0, len(self.regions) - 1
        )

    def places(self, positions: Array) -> Array:
        """The (chip, x, y) in the frame of (x, y) on the canvas."""
        region = self._region_at(positions)
        shifts = self.regions[region, 1:3] - self.corners[region]
        return np.column_stack([self.regions[region, 0], positions + shifts])

    def positions(self, places: Array, region: Array) -> Array:
        """The (x, y) on the canvas of (chip, x, y), each in its `region`."""
        return places[:, 1:] - self.regions[region, 1:3] + self.corners[region]

    def everywhere(self, places: Array) -> tuple[Array, Array]:
        """The (x, y) on the canvas of (chip, x, y), in every region that holds them; and whose."""
        half = self.regions[:, 3:] / 2
        middles = np.column_stack([self.regions[:, 0], self.regions[:, 1:3] + half - 0.5])
        near = KDTree(apart(places)).query_ball_point(apart(middles), half.max(1), p=np.inf)
        which = np.concatenate(near).astype(int)
        region = np.repeat(np.arange(len(near)), [*map(len, near)])
        inside = (np.abs(places[which, 1:] - middles[region, 1:]) < half[region]).all(1)
        return self.positions(places[which], region)[inside], which[inside]

    def confined(self, positions: Array) -> Array:
        """The nearest positions that are in a region."""
        region = self._region_at(positions)
        first = self.corners[region]
        return positions.clip(first - 0.49, first + self.regions[region, 3:] - 0.51)

    def filled(self) -> Array:
        """The light, with a masked pixel's taken from those around it. Saturated ones stay."""
        known = (self.mask | SATURATED) == SATURATED
        y, x = np.nonzero(~known & ndimage.maximum_filter(known, 3))
        light, lost = self.light * known, np.column_stack([x, y])
        light[y, x] = stamps(light, lost, 1).sum((1, 2)) / stamps(known, lost, 1).sum((1, 2))
        return light


def pixels_around(shape: tuple[int, ...], positions: Array, half: int) -> Array:
    """Flat indices (n, 2 half + 1, 2 half + 1) around (x, y). Edge pixels repeat beyond them."""
    x, y = np.rint(positions).astype(int).T[..., None] + np.arange(-half, half + 1)
    return y.clip(0, shape[0] - 1)[:, :, None] * shape[1] + x.clip(0, shape[1] - 1)[:, None]


def stamps(image: Array, positions: Array, half: int) -> Array:
    """Squares (n, 2 half + 1, 2 half + 1) around the pixels nearest to (x, y)."""
    return image.take(pixels_around(image.shape, positions, half))


def tiles(frame: Frame, most: int | None = None) -> Iterator[tuple[Canvas, Array]]:
    """A frame in overlapping pieces, each with the (low, high) corners of what is its alone.

    They come in a shuffled order, so that the first few are a fair sample.
    """
    pieces = []
    for chip, _, _, *size in whole_chips(frame):
        along_x, along_y = (np.linspace(0, n, -(-n // _TILE) + 1).astype(int) for n in size)
        for i, j in np.ndindex(len(along_x) - 1, len(along_y) - 1):
            own = np.column_stack([along_x[i : i + 2], along_y[j : j + 2]])
            low, high = (own + np.array([[-_OVERLAP], [_OVERLAP]])).clip(0, size).tolist()
            region = Region(chip, low[0], low[1], high[0] - low[0], high[1] - low[1])
            pieces.append((region, own - 0.5))
    for index in np.random.default_rng(0).permutation(len(pieces))[:most]:
        yield Canvas.of(frame, [pieces[index][0]]), pieces[index][1]


def owned(places: Array, own: Array) -> Array:
    """Which (chip, x, y) lie between a tile's own corners."""
    return ((places[:, 1:] >= own[0]) & (places[:, 1:] < own[1])).all(1)


def apart(places: Array) -> Array:
    """Rows of (chip, x, y) as points in which no two chips are near each other."""
    return places * (1e9, 1, 1)


def gaps(places: Array, others: Array) -> Array:
    """From each (chip, x, y) to the nearest of some others on its chip."""
    return KDTree(apart(others)).query(apart(places))[0]
