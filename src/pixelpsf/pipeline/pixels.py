"""Reading the pixels of a folder's frames and mosaics again, as its run read them."""

import json
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.dataset import is_dataset
from pixelpsf.images.exposure import read_setup
from pixelpsf.images.frame import Frame
from pixelpsf.images.layout import PixelLimit
from pixelpsf.images.planes import open_image
from pixelpsf.images.zero_points import ZeroPoint, stores_rates, zero_points
from pixelpsf.io.files import sha256
from pixelpsf.mosaic.checks import cut_stars, exposed_time
from pixelpsf.mosaic.image import open_mosaic
from pixelpsf.options.calibration import Calibration
from pixelpsf.photometry.image import Pixels
from pixelpsf.pipeline.folder import stored_calibration
from pixelpsf.pipeline.job import Job
from pixelpsf.pipeline.mosaic import StoredImage, StoredMosaic
from pixelpsf.pipeline.stored import StoredFrame
from pixelpsf.psf.raster import Raster


def open_pixels(image: StoredImage, job: Job) -> AbstractContextManager[Pixels]:
    """Open an image's file for photometry, and refuse one that has changed since the run.

    Parameters
    ----------
    image : StoredFrame or StoredMosaic
        The image.
    job : Job
        It may say where the run's error, weight or mask files now are.

    Returns
    -------
    context manager of Pixels
        In the unit of the image's `exposure`.
    """
    if isinstance(image, StoredMosaic):
        return _open_mosaic_pixels(image)
    return nullcontext(Pixels.of_frame(*reread_frame(image, job)))


def reread_frame(stored: StoredFrame, job: Job) -> tuple[Frame, dict[int, ZeroPoint]]:
    """Read a frame, with the noise that its stars showed, and each chip's zero point."""
    path, options = _unchanged_source(stored), stored_calibration(job, stored.results)
    frame = read_frame(path, options)
    if (noise := stored.dataset.noise) is not None:
        factor = frame.typical_chip.noise.gain / noise.gain
        frame = frame.with_star_noise(factor, noise.floor, noise.jitter)
    with open_image(path, PixelLimit()) as image:
        return frame, zero_points(image, frame.geometry, options)


def _unchanged_source(frame: StoredFrame) -> Path:
    path = Path(frame.results.inputs.files.get(frame.name, ""))
    if not path.name:
        cause = "this older folder does not say where it is; run its command again with measure="
    elif not path.is_file():
        cause = f"{path} is gone; give it as input=, with this folder as output="
    elif is_dataset(path):
        cause = "the run was given only its cutout dataset"
    elif sha256(path) != frame.dataset.source_sha256:
        cause = f"{path} has changed since the run"
    else:
        return path
    raise InputError(f"measure= needs the frame itself, and {cause}")


@contextmanager
def _open_mosaic_pixels(stored: StoredMosaic) -> Iterator[Pixels]:
    mosaic, calibration = stored.mosaic, stored.results.settings["calibration"]
    path = Path(mosaic.file)
    status = path.stat() if path.is_file() else None
    if status is None or [status.st_size, status.st_mtime_ns] != json.loads(mosaic.key)[:2]:
        raise InputError(
            f"measure= needs the mosaic itself, and {path} is gone or changed; give it as mosaic="
        )
    options = Calibration(camera=calibration.get("camera"), filter=calibration.get("filter"))
    with open_mosaic(path, options) as image:
        setup = read_setup(image.image, image.cards, options)
        in_counts = mosaic.exposure.unit == "ELECTRONS/S" and not stores_rates(image.cards, setup)

        def cut(_: int, x: float, y: float, raster: Raster) -> Cutout | None:
            for cutout, _place in cut_stars(mosaic, image, np.array([[x, y]]), raster):
                time = exposed_time(mosaic, x, y)
                # Counts are for the header's time, and were divided by the time at this place.
                scale = time / setup.time if in_counts and time and setup.time else 1
                data, variance = scale * cutout.data, scale**2 * cutout.variance
                floor = scale**2 * cutout.floor_variance
                return replace(cutout, data=data, variance=variance, floor_variance=floor)
            return None

        science = replace(image.image, planes=[image.science])
        (point,) = zero_points(science, {1: mosaic.geometry}, options).values()
        yield Pixels(cut, {1: point}, follows_phase=True)
