"""Reading the pixels of a folder's frames and mosaics again, as its run read them."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.dataset import is_dataset
from pixelpsf.images.exposure import read_setup
from pixelpsf.images.layout import PixelLimit
from pixelpsf.images.planes import open_image
from pixelpsf.images.zero_points import stores_rates, zero_points
from pixelpsf.io.files import sha256, write_text
from pixelpsf.mosaic.checks import cut_stars, exposed_time
from pixelpsf.mosaic.image import open_mosaic
from pixelpsf.mosaic.model import Mosaic
from pixelpsf.options.calibration import MAPS, Calibration, split_extension
from pixelpsf.photometry.image import Pixels
from pixelpsf.pipeline.job import Job
from pixelpsf.pipeline.stored import StoredFrame
from pixelpsf.psf.raster import Raster
from pixelpsf.results.folder import Run

# Where a run's separate maps are. Its settings have only their hashes, so that they may move.
_MAP_FILES = ".maps.json"


def _map_files(job: Job) -> dict[str, str]:
    given = {name: getattr(job.calibration, name) for name in MAPS}
    return {name: str(Path(file).expanduser().absolute()) for name, file in given.items() if file}


def remember_maps(job: Job, results: Run) -> None:
    if files := _map_files(job):
        write_text(results.folder / _MAP_FILES, json.dumps(files))


def _calibration(job: Job, results: Run) -> Calibration:
    """The folder's own, with each map from where the job says it is, or else from where it was."""
    options, record = dict(results.settings["calibration"]), results.folder / _MAP_FILES
    files = (json.loads(record.read_text()) if record.exists() else {}) | _map_files(job)
    for name in filter(options.get, MAPS):
        (known, extension), (path, _) = options[name], split_extension(files.get(name, ""))
        if not Path(path).is_file() or sha256(path) != known:
            raise InputError(
                f"measure= needs the run's {name} map, which is gone or changed; give it as {name}="
            )
        options[name] = path + extension
    return Calibration(**options)


def _source(frame: StoredFrame) -> Path:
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
def frame_pixels(job: Job, stored: StoredFrame) -> Iterator[Pixels]:
    """With the noise that its stars showed."""
    path, options = _source(stored), _calibration(job, stored.results)
    frame = read_frame(path, options)
    if (noise := stored.dataset.noise) is not None:
        factor = frame.typical_chip.noise.gain / noise.gain
        frame = frame.with_star_noise(factor, noise.floor, noise.jitter)
    with open_image(path, PixelLimit()) as image:
        points = zero_points(image, frame.geometry, options)
    yield Pixels.of_frame(frame, points)


@contextmanager
def mosaic_pixels(mosaic: Mosaic, results: Run) -> Iterator[Pixels]:
    path, stored = Path(mosaic.file), results.settings["calibration"]
    status = path.stat() if path.is_file() else None
    if status is None or [status.st_size, status.st_mtime_ns] != json.loads(mosaic.key)[:2]:
        raise InputError(
            f"measure= needs the mosaic itself, and {path} is gone or changed; give it as mosaic="
        )
    options = Calibration(camera=stored.get("camera"), filter=stored.get("filter"))
    with open_mosaic(path, options) as image:
        setup = read_setup(image.image, image.cards, options)
        in_counts = mosaic.exposure.unit == "ELECTRONS/S" and not stores_rates(image.cards, setup)

        def cut(_: int, x: float, y: float, raster: Raster) -> Cutout | None:
            for cutout, _place in cut_stars(mosaic, image, np.array([[x, y]]), raster):
                time = exposed_time(mosaic, x, y)
                # Counts are for the header's time, and were divided by the time at this place.
                return _scaled(
                    cutout, time / setup.time if in_counts and time and setup.time else 1
                )
            return None

        science = replace(image.image, planes=[image.science])
        (point,) = zero_points(science, {1: mosaic.geometry}, options).values()
        yield Pixels(cut, {1: point}, follows_phase=True)


def _scaled(cutout: Cutout, factor: float) -> Cutout:
    variance, floor = factor**2 * cutout.variance, factor**2 * cutout.floor_variance
    return replace(cutout, data=factor * cutout.data, variance=variance, floor_variance=floor)
