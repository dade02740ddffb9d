"""A mosaic's file. Only its headers and small windows of its pixels are ever read."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.cards import Cards
from pixelpsf.images.frame import Frame
from pixelpsf.images.layout import companions, role, science_planes
from pixelpsf.images.planes import ImageFile, Plane, open_image
from pixelpsf.images.reading import Described, describe_image
from pixelpsf.images.refusals import refuse_other_products
from pixelpsf.images.variances import NOISE_POWERS
from pixelpsf.io.files import PathLike, sibling
from pixelpsf.options.calibration import Calibration
from pixelpsf.psf.raster import Array

# How grizli and AstroDrizzle end the names of a mosaic and of its weights, when they are two files.
_WEIGHT_FILE = ("_sci", "_wht")


@dataclass(frozen=True, eq=False)
class MosaicImage:
    image: ImageFile
    science: Plane
    options: Calibration

    @property
    def cards(self) -> Cards:
        return self.image.cards(self.science)

    @cached_property
    def description(self) -> Described:
        return describe_image(replace(self.image, planes=[self.science]), self.options)

    def pixels(self, x: int, y: int, reach: int) -> Array:
        """The square of data around a pixel, with NaN where there are none."""
        data = _square(self.science, x, y, reach)
        return np.where(data == 0, np.nan, data)

    def weights(self, x: int, y: int, reach: int) -> Array | None:
        planes = companions(self.image, self.science, "weight")
        return _square(planes[0], x, y, reach) if planes else None

    def around(self, x: float, y: float, reach: int, time: float | None) -> tuple[Frame, Array]:
        """The pixels near a place as a frame with its own noise, and the (x, y) of its first.

        `time` is that of the exposures there, which in a wide mosaic is less than the header's.
        """
        window = _window(self.science, round(x), round(y), reach)
        planes = [self.science]
        planes += [p for kind in NOISE_POWERS for p in companions(self.image, self.science, kind)]
        planes = [plane.cropped(*window) for plane in planes]
        if time:
            planes[0] = replace(planes[0], cards=Cards(planes[0].cards | {"EXPTIME": time}))
        frame = read_frame(ImageFile(planes, self.image.primary), self.options)
        return frame, np.array([window[1].start, window[0].start])


def _window(plane: Plane, x: int, y: int, reach: int) -> tuple[slice, slice]:
    rows, columns = (
        slice(*np.clip([middle - reach, middle + reach + 1], 0, side).tolist())
        for middle, side in zip((y, x), plane.shape, strict=True)
    )
    return rows, columns


def _square(plane: Plane, x: int, y: int, reach: int) -> Array:
    square, (rows, columns) = np.full((2 * reach + 1,) * 2, np.nan), _window(plane, x, y, reach)
    if rows.stop > rows.start and columns.stop > columns.start:
        part = plane.cropped(rows, columns).pixels()
        inside = square[rows.start - y + reach :, columns.start - x + reach :]
        inside[: part.shape[0], : part.shape[1]] = part
    return np.where(np.isfinite(square), square, np.nan)


@contextmanager
def open_mosaic(path: PathLike, options: Calibration | None = None) -> Iterator[MosaicImage]:
    """Of the options, only `camera` and `filter` are the mosaic's too."""
    given = options or Calibration()
    options = Calibration(camera=given.camera, filter=given.filter)
    with ExitStack() as files:
        image = files.enter_context(open_image(path, lambda _: None))
        refuse_other_products(image)
        science = next((p for p in science_planes(image) if len(p.shape) == 2 and p.size), None)
        if science is None:
            raise InputError("the mosaic has no 2-D image")
        assert image.path is not None
        has_noise = any(role(plane) in NOISE_POWERS for plane in image.planes)
        if not has_noise and (beside := sibling(image.path, *_WEIGHT_FILE)):
            others = files.enter_context(open_image(beside, lambda _: None)).planes
            weights = [replace(p, name="WHT") for p in others if p.shape == science.shape]
            image = replace(image, planes=[*image.planes, *weights[:1]])
        # It was resampled, whether or not its header says so.
        image = replace(image, primary=Cards({"NDRIZIM": 0} | image.primary))
        yield MosaicImage(image, science, options)
