"""A uniform view of a FITS file, HDU, NDData or array as a list of named arrays (`Plane`s)."""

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
from pixelpsf.images.geometry import celestial, read_wcs
from pixelpsf.images.header import Cards
from pixelpsf.images.options import COLOURS
from pixelpsf.images.roman import is_roman_model, open_roman, roman_hdus
from pixelpsf.io.files import PathLike, is_asdf, split_extension
from pixelpsf.io.fits import open_fits
from pixelpsf.io.unpacking import HeaderCheck
from pixelpsf.psf.grid import Array

_BLOCK_PIXELS = 2**20  # Pixels per block of rows, so that a temporary copy takes only a few MB.
# Maximum plausible asinh-scaled pixel value. Larger values mean that the image was already
# converted to linear flux, although its BSOFTEN and BOFFSET keywords remain.
_MAX_ASINH = 30
_UNCERTAINTY_NAMES = {
    "StdDevUncertainty": "ERR",
    "VarianceUncertainty": "VAR",
    "InverseVariance": "IVAR",
}


def row_blocks(shape: tuple[int, ...]) -> Iterator[slice]:
    """Yield slices that split an image's rows into blocks small enough to copy cheaply."""
    step = max(1, _BLOCK_PIXELS // max(1, shape[1]))
    return (slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step))


@dataclass(frozen=True, eq=False)
class Plane:
    """One array of an image file, such as SCI, ERR or DQ. Pixels and WCS are read on demand."""

    name: str  # The upper-case EXTNAME or an assigned name, which identifies the contents.
    stored_shape: tuple[int, ...]  # All axes, in NumPy order.
    pixels: Callable[[], Any]  # Returns a sliceable object of shape `stored_shape`.
    cards: Cards = field(default_factory=Cards)
    wcs: Callable[[], WCS | None] = lambda: None
    version: int = 1  # EXTVER.
    index: int = 0  # The HDU number.
    layer: tuple[int, int] | None = None  # The (axis, index) of the selected slice of a cube.
    label: str = ""  # The plane's origin, if it comes from outside the image's file.

    @property
    def source(self) -> str:
        """The plane's name in messages and results."""
        return self.label or self.cards.text("EXTNAME") or self.name or f"extension {self.index}"

    @property
    def _axes(self) -> list[int]:
        """The indices of the stored axes, omitting a cube's sliced axis and axes of length 1."""
        stored, chosen = self.stored_shape, self.layer[0] if self.layer else None
        return [a for a, n in enumerate(stored) if len(stored) <= 2 or (n != 1 and a != chosen)]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape without sliced or degenerate axes: (rows, columns) for an image."""
        return tuple(self.stored_shape[axis] for axis in self._axes)

    @property
    def size(self) -> int:
        """The number of stored pixels; 0 for an HDU with no data."""
        return math.prod(self.stored_shape) if self.stored_shape else 0

    def of_channel(self, channel: str | int) -> "Plane":
        """Select a cube's slice by index or RGB colour. Return `self` if there is no such slice."""
        if len(shape := self.shape) != 3:
            return self
        # RGB arrays from picture formats have colour as the last axis.
        axis = self._axes[-1 if shape[-1] == len(COLOURS) < shape[0] else 0]
        if isinstance(channel, str) and self.stored_shape[axis] == len(COLOURS):
            channel = COLOURS.index(channel)
        if channel not in range(self.stored_shape[axis]):
            return self
        return replace(self, layer=(axis, int(channel)))

    def cropped(self, rows: slice, columns: slice) -> "Plane":
        """Read a window into memory, as a new plane with the same header and no WCS."""
        shape = rows.stop - rows.start, columns.stop - columns.start
        window = self._read(self.pixels(), rows, columns)
        return replace(
            self, stored_shape=shape, pixels=lambda: window, wcs=lambda: None, layer=None, label=""
        )

    def _read(self, pixels: Any, rows: slice, columns: slice) -> Array:
        index: dict[int, int | slice] = dict(zip(self._axes, (rows, columns), strict=True))
        index.update([self.layer] if self.layer else [])
        key = tuple(index.get(axis, 0) for axis in range(len(self.stored_shape)))
        try:
            if isinstance(key[-1], int):  # Indexing the last axis is very slow in astropy.
                return np.asarray(pixels[key[:-1]])[..., key[-1]]
            return np.asarray(pixels[key])
        except Exception as error:  # Each astropy codec raises its own exception types.
            raise InputError(f"the pixels are corrupt ({first_line(error)})") from None

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield (row slice, linear pixel values) for each block of rows. Do not modify the values.

        Undefined values are NaN. The asinh-scaled values `v` of a Pan-STARRS stack are converted
        with `flux = BOFFSET + 2 BSOFTEN sinh(0.4 ln 10 v)`.
        """
        softening, offset = self.cards.positive("BSOFTEN"), self.cards.number("BOFFSET")
        too_large = ((np.abs(block) > _MAX_ASINH).any() for _, block in self._stored_blocks())
        if softening is None or offset is None or any(too_large):
            yield from self._stored_blocks()
            return
        for rows, block in self._stored_blocks():
            yield rows, offset + 2 * softening * np.sinh(0.4 * np.log(10) * block)

    def _stored_blocks(self) -> Iterator[tuple[slice, Array]]:
        pixels, blank = self.pixels(), self.cards.number("BLANK")
        for rows in row_blocks(self.shape):
            block = self._read(pixels, rows, slice(None))
            if blank is not None and block.dtype.kind in "iu":  # astropy did not apply BLANK.
                block = np.where(block == blank + self.cards.get("BZERO", 0), np.nan, block)
            yield rows, block


@dataclass(frozen=True, eq=False)
class ImageFile:
    """The arrays and headers of an open FITS file or an in-memory image."""

    planes: list[Plane]  # The image HDUs, in file order.
    primary: Cards = field(default_factory=Cards)
    extensions: int = 0  # The number of HDUs after the primary, including tables.
    inputs: Callable[[], Any] = lambda: None  # Reads HDRTAB, a mosaic's table of input exposures.
    path: Path | None = None  # None for an in-memory image.
    selector: str = ""  # The EXT of `file.fits[EXT]`, which picks some planes as the frame.

    def cards(self, plane: Plane) -> Cards:
        """Merge a plane's header with the primary header. The plane's values take precedence."""
        return self.primary.updated(plane.cards).without_grizli_aliases()


Source: TypeAlias = (
    PathLike | ArrayLike | NDData | fits.HDUList | fits.hdu.base._BaseHDU | ImageFile
)


@contextmanager
def open_image(source: Source, check: HeaderCheck) -> Iterator[ImageFile]:
    """Open a FITS or ASDF file or wrap an in-memory image, without reading its pixels.

    `check` is called with each header of a file before the data are decompressed, and may raise
    InputError. Any InputError raised while a file is open is prefixed with the file's name.
    """
    if isinstance(source, str | os.PathLike):
        file, extension = split_extension(source)
        path = Path(file).expanduser()
        with open_roman(path) if is_asdf(path) else open_fits(path, check) as hdus:
            yield replace(_from_hdus(hdus, path), selector=extension[1:-1])
    elif is_roman_model(source):
        yield _from_hdus(roman_hdus(source))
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
        if path is not None and hdu.fileinfo() is not None:
            return hdu.section
        try:
            return hdu.data  # Not `hdu.section`: the caller may have modified the data.
        except (OSError, ValueError):
            raise InputError("the pixels cannot be read: the HDU's file is closed") from None

    planes, hdrtab = [], None
    lookup_tables = hdus if isinstance(hdus, fits.HDUList) else None
    for index, hdu in enumerate(hdus):
        if not hdu.is_image:
            hdrtab = hdu if hdu.name == "HDRTAB" else hdrtab
            continue
        cards = Cards.from_header(hdu.header)
        name = cards.text("EXTNAME", "EXTTYPE")
        if name == "UNCERT":
            name = _UNCERTAINTY_NAMES.get(cards.get("UTYPE", ""), "ERR")
        wcs, version = partial(read_wcs, hdu.header, lookup_tables), cards.number("EXTVER") or 1
        planes.append(Plane(name, hdu.shape, partial(pixels, hdu), cards, wcs, int(version), index))
    primary = planes[0].cards if planes else Cards()
    return ImageFile(planes, primary, len(hdus) - 1, lambda: hdrtab and hdrtab.data, path)


def _from_nddata(image: NDData) -> ImageFile:
    cards = Cards.from_header(image.meta)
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
    """Return a science plane for an array or Quantity, plus a mask plane if it is masked."""
    data = real_array(values)
    if (unit := getattr(values, "unit", None)) is not None:
        cards["BUNIT"] = str(unit)
    cards.pop("BLANK", None)  # BLANK applied only to the file that the array was read from.
    planes = [Plane("SCI", data.shape, lambda: data, cards, lambda: celestial(wcs))]
    if np.any(mask := getattr(values, "mask", False)):
        planes.append(array_plane("MASK", mask, data.shape))
    return planes


def array_plane(name: str, values: Any, shape: tuple[int, ...], unit: Any = None) -> Plane:
    """Wrap an array as a `Plane`. A scalar is broadcast to `shape`; masked values become NaN."""
    if unit is not None and hasattr(values, "to") and values.unit.is_equivalent(unit):
        values = values.to(unit, copy=False)
    array = real_array(values)
    if np.any(masked := getattr(values, "mask", False)):
        array = np.where(masked, np.nan, array)
    if not array.ndim:
        array = np.broadcast_to(array, shape)
    return Plane(name, array.shape, lambda: array)


def real_array(values: Any) -> Array:
    """Return a plain array without unit or mask. Raise InputError unless its values are real."""
    try:
        array = np.asarray(getattr(values, "unmasked", values))
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise InputError(f"this {type(values).__name__} is not an array of real numbers")
    return array
