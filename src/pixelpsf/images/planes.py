"""The arrays of an image, from a file or from memory, read by blocks of rows."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from pixelpsf.errors import InputError, first_line
from pixelpsf.images.cards import Cards
from pixelpsf.images.geometry import celestial, read_wcs
from pixelpsf.io.files import PathLike
from pixelpsf.io.fits import open_fits
from pixelpsf.io.unpacking import HeaderCheck
from pixelpsf.options.calibration import COLOURS
from pixelpsf.psf.raster import Array

_BLOCK_PIXELS = 2**20
# No flux has a larger asinh. Such values were made linear by a program that left the cards in.
_HIGHEST_ASINH = 30
_UNCERTAINTY_NAMES = {
    "StdDevUncertainty": "ERR",
    "VarianceUncertainty": "VAR",
    "InverseVariance": "IVAR",
}


def row_blocks(shape: tuple[int, ...]) -> Iterator[slice]:
    """Slices of rows that are small enough to copy freely."""
    step = max(1, _BLOCK_PIXELS // max(1, shape[1]))
    return (slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step))


@dataclass(frozen=True, eq=False)
class Plane:
    """One array of an image. Its pixels and WCS are read only when asked for.

    Attributes
    ----------
    index : int
        The number of its HDU.
    pixels : Callable[[], Any]
        Gives something to slice, of `stored_shape`.
    layer : tuple[int, int] or None
        The axis and the index of the one 2-D plane that it means, if it is a cube's.
    """

    name: str
    stored_shape: tuple[int, ...]
    pixels: Callable[[], Any]
    cards: Cards = field(default_factory=Cards)
    wcs: Callable[[], WCS | None] = lambda: None
    version: int = 1
    index: int = 0
    layer: tuple[int, int] | None = None

    @property
    def _axes(self) -> list[int]:
        """Without the degenerate ones of radio images and the like."""
        stored, chosen = self.stored_shape, self.layer and self.layer[0]
        return [a for a, n in enumerate(stored) if len(stored) <= 2 or (n != 1 and a != chosen)]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored_shape[axis] for axis in self._axes)

    @property
    def size(self) -> int:
        return math.prod(self.stored_shape) if self.stored_shape else 0

    def of_channel(self, channel: str | int) -> "Plane":
        """A plane of a cube by its number, or of an RGB cube by its colour. Otherwise itself."""
        if len(shape := self.shape) != 3:
            return self
        # Pictures have their colours along the last axis.
        axis = self._axes[-1 if shape[-1] == len(COLOURS) < shape[0] else 0]
        if isinstance(channel, str) and self.stored_shape[axis] == len(COLOURS):
            channel = COLOURS.index(channel)
        if channel not in range(self.stored_shape[axis]):
            return self
        return replace(self, layer=(axis, int(channel)))

    def cropped(self, rows: slice, columns: slice) -> "Plane":
        """A window that lies within it, with no WCS. Only its pixels are read."""
        shape = rows.stop - rows.start, columns.stop - columns.start
        window = self._read(self.pixels(), rows, columns)
        return Plane(self.name, shape, lambda: window, self.cards, version=self.version)

    def _read(self, pixels: Any, rows: slice, columns: slice) -> Array:
        index: dict[int, int | slice] = dict(zip(self._axes, (rows, columns), strict=True))
        index.update([self.layer] if self.layer else [])
        return _sliced(pixels, tuple(index.get(axis, 0) for axis in range(len(self.stored_shape))))

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Rows and their linear values, which must not be changed. Undefined values are NaN.

        Pan-STARRS stores `v` in a stack, where `flux = BOFFSET + 2 BSOFTEN sinh(0.4 ln 10 v)`.
        """
        softening, offset = self.cards.positive("BSOFTEN"), self.cards.number("BOFFSET")
        if softening is None or offset is None or self._exceeds(_HIGHEST_ASINH):
            return self._stored_blocks()
        return (
            (rows, offset + 2 * softening * np.sinh(0.4 * np.log(10) * block))
            for rows, block in self._stored_blocks()
        )

    def _exceeds(self, level: float) -> bool:
        return any((np.abs(block) > level).any() for _, block in self._stored_blocks())

    def _stored_blocks(self) -> Iterator[tuple[slice, Array]]:
        pixels, blank = self.pixels(), self.cards.number("BLANK")
        for rows in row_blocks(self.shape):
            block = self._read(pixels, rows, slice(None))
            if blank is not None and block.dtype.kind in "iu":  # astropy leaves these to us.
                block = np.where(block == blank + self.cards.get("BZERO", 0), np.nan, block)
            yield rows, block


def _sliced(pixels: Any, index: tuple[int | slice, ...]) -> Array:
    try:
        return np.asarray(pixels[index])
    except Exception as error:  # Each of astropy's codecs has its own kinds, some of them private.
        raise InputError(f"the pixels are corrupt ({first_line(error)})") from None


@dataclass(frozen=True, eq=False)
class ImageFile:
    """All that a file or an object holds. `inputs` is the HDRTAB of a drizzled image."""

    planes: list[Plane]
    primary: Cards = field(default_factory=Cards)
    extensions: int = 0
    inputs: Callable[[], Any] = lambda: None
    path: Path | None = None

    def cards(self, plane: Plane) -> Cards:
        """An extension's own value wins over the primary's."""
        return Cards(self.primary | plane.cards).undisguised()


Source: TypeAlias = (
    PathLike | ArrayLike | NDData | fits.HDUList | fits.hdu.base._BaseHDU | ImageFile
)


@contextmanager
def open_image(source: Source, check: HeaderCheck) -> Iterator[ImageFile]:
    """A file's headers go through `check`, and every InputError raised meanwhile names it."""
    if isinstance(source, str | os.PathLike):
        with open_fits(source, check) as hdus:
            yield _from_hdus(hdus, Path(source).expanduser())
    elif isinstance(source, ImageFile):
        yield source
    elif isinstance(source, fits.HDUList):
        yield _from_hdus(source)
    elif isinstance(source, fits.hdu.base._BaseHDU):
        yield _from_hdus([source])
    elif isinstance(source, NDData):
        yield _from_nddata(source)
    else:
        yield ImageFile(_array_planes(source, Cards()))


def _from_hdus(hdus: fits.HDUList | list[Any], path: Path | None = None) -> ImageFile:
    def pixels(hdu: Any) -> Any:
        if path is not None:
            return hdu.section
        try:
            return hdu.data  # The caller may have changed it since the file was opened.
        except (OSError, ValueError):
            raise InputError("the pixels cannot be read: the HDU's file is closed") from None

    planes, tables = [], {}
    lookup_tables = hdus if isinstance(hdus, fits.HDUList) else None
    for index, hdu in enumerate(hdus):
        if not hdu.is_image:
            tables[hdu.name] = hdu
            continue
        cards = Cards.of(hdu.header)
        name = cards.text("EXTNAME", "EXTTYPE")
        if name == "UNCERT":
            name = _UNCERTAINTY_NAMES.get(cards.get("UTYPE", ""), "ERR")
        wcs, version = partial(read_wcs, hdu.header, lookup_tables), cards.number("EXTVER") or 1
        planes.append(Plane(name, hdu.shape, partial(pixels, hdu), cards, wcs, int(version), index))
    primary = planes[0].cards if planes else Cards()
    return ImageFile(planes, primary, len(hdus) - 1, lambda: _data_of(tables.get("HDRTAB")), path)


def _data_of(table: Any) -> Any:
    return None if table is None else table.data


def _from_nddata(image: NDData) -> ImageFile:
    cards = Cards.of(image.meta)
    if image.unit is not None:
        cards["BUNIT"] = str(image.unit)
    planes = _array_planes(image.data, cards, image.wcs)
    if image.mask is not None:
        planes.append(array_plane("MASK", image.mask, planes[0].stored_shape))
    if (uncertainty := image.uncertainty) is not None and uncertainty.array is not None:
        name = _UNCERTAINTY_NAMES.get(type(uncertainty).__name__, "ERR")
        values = uncertainty.array if uncertainty.unit is None else uncertainty.quantity
        power = {"ERR": 1, "VAR": 2, "IVAR": -2}[name]
        unit = None if image.unit is None else image.unit**power
        planes.append(array_plane(name, values, planes[0].stored_shape, unit))
    return ImageFile(planes)


def _array_planes(values: Any, cards: Cards, wcs: object = None) -> list[Plane]:
    data = real_array(values)
    if (unit := getattr(values, "unit", None)) is not None:
        cards["BUNIT"] = str(unit)
    cards.pop("BLANK", None)  # It was about the file that the array came from.
    planes = [Plane("SCI", data.shape, lambda: data, cards, lambda: celestial(wcs))]
    if np.any(mask := getattr(values, "mask", False)):
        planes.append(array_plane("MASK", mask, data.shape))
    return planes


def array_plane(name: str, values: Any, shape: tuple[int, ...], unit: Any = None) -> Plane:
    """A map in memory. One number stands for a map of `shape`; masked values become NaN."""
    if unit is not None and hasattr(values, "to") and values.unit.is_equivalent(unit):
        values = values.to(unit, copy=False)
    array = real_array(values)
    if np.any(masked := getattr(values, "mask", False)):
        array = np.where(masked, np.nan, array)
    if not array.ndim:
        array = np.broadcast_to(array, shape)
    return Plane(name, array.shape, lambda: array)


def real_array(values: Any) -> Array:
    """The bare numbers, without any unit or mask."""
    try:
        array = np.asarray(getattr(values, "unmasked", values))
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise InputError(f"this {type(values).__name__} is not an array of real numbers")
    return array
