"""Access to a mosaic's FITS file. Only the headers and small windows of pixels are read."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from astropy.nddata import NoOverlapError, overlap_slices

from pixelpsf.errors import InputError
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.error_maps import VARIANCE_EXPONENTS
from pixelpsf.images.extensions import ancillary_planes, role, science_planes
from pixelpsf.images.frame import Frame
from pixelpsf.images.header import Cards
from pixelpsf.images.header_checks import reject_non_images
from pixelpsf.images.image_file import ImageFile, Plane, open_image
from pixelpsf.images.options import Calibration
from pixelpsf.images.reading import FrameDescription, describe_image
from pixelpsf.io.files import PathLike, find_sibling
from pixelpsf.psf.grid import Array

# File-name suffixes of a mosaic and its separate weight map, as written by grizli and AstroDrizzle.
_WEIGHT_FILE = ("_sci", "_wht")


@dataclass(frozen=True, eq=False)
class MosaicImage:
    """An open mosaic file and its `science` plane. Positions are in 0-based mosaic pixels."""

    image: ImageFile
    science: Plane
    options: Calibration

    @property
    def cards(self) -> Cards:
        """The header of the science plane, merged with the primary header."""
        return self.image.cards(self.science)

    @cached_property
    def description(self) -> FrameDescription:
        """The mosaic's filter, unit and output grid, read from the headers."""
        return describe_image(replace(self.image, planes=[self.science]), self.options)

    def pixels(self, x: int, y: int, reach: int) -> Array:
        """Read the square of side `2 reach + 1` around a pixel, with NaN for empty pixels."""
        data = _read_square(self.science, x, y, reach)
        return np.where(data == 0, np.nan, data)

    def weights(self, x: int, y: int, reach: int) -> Array | None:
        """Read the weight map (WHT) within `reach` of a pixel; None if there is no weight map."""
        planes = ancillary_planes(self.image, self.science, "weight")
        return _read_square(planes[0], x, y, reach) if planes else None

    def around(self, x: float, y: float, reach: int, time: float | None) -> tuple[Frame, Array]:
        """Return the square within `reach` of (x, y) as a `Frame`, and its corner's (x, y).

        `time` is the local exposure time in seconds, which in a wide mosaic is below EXPTIME.
        """
        window = overlap_slices(self.science.shape, (2 * reach + 1,) * 2, (round(y), round(x)))[0]
        planes = [self.science]
        for kind in VARIANCE_EXPONENTS:
            planes += ancillary_planes(self.image, self.science, kind)
        planes = [plane.cropped(*window) for plane in planes]
        if time:
            planes[0] = replace(
                planes[0], cards=planes[0].cards.updated({"EXPTIME": time, "TIMEUNIT": "s"})
            )
        frame = read_frame(ImageFile(planes, self.image.primary), self.options)
        return frame, np.array([window[1].start, window[0].start])


def _read_square(plane: Plane, x: int, y: int, reach: int) -> Array:
    """Read the pixels within `reach` of (x, y), with NaN for non-finite or off-image pixels."""
    square = np.full((2 * reach + 1,) * 2, np.nan)
    with suppress(NoOverlapError):
        window, inside = overlap_slices(plane.shape, square.shape, (y, x))
        square[inside] = plane.cropped(*window).pixels()
    return np.where(np.isfinite(square), square, np.nan)


@contextmanager
def open_mosaic(path: PathLike, options: Calibration | None = None) -> Iterator[MosaicImage]:
    """Open a mosaic and any weight file beside it, without reading their pixels."""
    # Of the exposures' calibration options, only the camera and filter apply to the mosaic.
    given = options or Calibration()
    options = Calibration(camera=given.camera, filter=given.filter)
    with ExitStack() as files:
        image = files.enter_context(open_image(path, lambda _: None))
        reject_non_images(image)
        science = next((p for p in science_planes(image) if len(p.shape) == 2 and p.size), None)
        if science is None:
            raise InputError("the mosaic has no 2-D image")
        assert image.path is not None
        has_noise = any(role(plane) in VARIANCE_EXPONENTS for plane in image.planes)
        if not has_noise and (weight_file := find_sibling(image.path, *_WEIGHT_FILE)):
            others = files.enter_context(open_image(weight_file, lambda _: None)).planes
            weights = [replace(p, name="WHT") for p in others if p.shape == science.shape]
            image = replace(image, planes=[*image.planes, *weights[:1]])
        # Mark the mosaic as resampled, even if its header has no NDRIZIM keyword.
        image = replace(image, primary=Cards(NDRIZIM=0).updated(image.primary))
        yield MosaicImage(image, science, options)
