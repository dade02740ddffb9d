"""Opening the pixels of an analysed frame or mosaic for photometry."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table

from pixelpsf.analysis.mosaic import AnalysedImage, MosaicAnalysis, file_stamp
from pixelpsf.errors import InputError
from pixelpsf.field.mosaic.checks import exposure_time_at
from pixelpsf.field.mosaic.image import open_mosaic
from pixelpsf.images.dates import timing_warning
from pixelpsf.images.exposure import read_band, read_pointing, read_setup
from pixelpsf.images.frame import Frame
from pixelpsf.images.instruments import instrument_named
from pixelpsf.images.zero_points import stores_rates, zero_points
from pixelpsf.photometry.artificial import recover_artificial_stars
from pixelpsf.photometry.photometer import Photometer
from pixelpsf.photometry.tiles import PhotometryImage, Tile
from pixelpsf.psf.grid import Array


@contextmanager
def open_photometer(image: AnalysedImage, gain: float | None = None) -> Iterator[Photometer]:
    """Open an image's pixels for photometry, with the noise that was calibrated on its stars.

    A `gain` replaces the frame's own.
    """
    if isinstance(image, MosaicAnalysis):
        first = next(iter(image.frames.values())).dataset
        with _open_mosaic_pixels(image) as pixels:
            yield Photometer(image.field, pixels, bool(first.prior and first.prior.generic))
        return
    field, dataset = image.field, image.dataset
    frame, points, cards = image.store.pixels(image.name, dataset)
    if (noise := dataset.noise) is not None:
        photon_factor = frame.typical_chip.noise.gain / (gain or noise.gain)
        frame = frame.with_star_noise(photon_factor, noise.floor, noise.jitter)
    known_camera = image.options.calibration.filter or instrument_named(image.exposure.detector)
    band = (image.exposure.filter or "") if known_camera else read_band(cards)
    pixels = PhotometryImage(
        lambda _: (frame, np.zeros(2, int)),
        points,
        band,
        read_pointing(cards),
        timing_note=timing_warning(cards, frame.exposure.time),
    )
    yield Photometer(field, pixels, bool(dataset.prior and dataset.prior.generic))


@contextmanager
def _open_mosaic_pixels(analysed: MosaicAnalysis) -> Iterator[PhotometryImage]:
    """Open a mosaic, of which only the tiles that hold targets are read."""
    mosaic, path = analysed.mosaic, Path(analysed.mosaic.file)
    if not path.is_file() or file_stamp(path) != json.loads(mosaic.key)[:2]:
        raise InputError(
            f"measure= needs the mosaic itself, and {path} is gone or changed; give it as mosaic="
        )
    with open_mosaic(path, analysed.options.calibration) as image:
        setup, reading = read_setup(image.image, image.cards, image.options), threading.Lock()
        in_counts = mosaic.exposure.unit == "ELECTRONS/S" and not stores_rates(image.cards, setup)

        def read(tile: Tile) -> tuple[Frame, Array] | None:
            x, y = (tile.left + tile.right) // 2, (tile.bottom + tile.top) // 2
            reach = max(tile.right - tile.left, tile.top - tile.bottom) // 2 + 1
            with reading, suppress(InputError):
                # Counts are for the header's exposure time. Rates need the local one for the noise.
                return image.around(
                    x, y, reach, None if in_counts else exposure_time_at(mosaic, x, y)
                )
            return None

        science = replace(image.image, planes=[image.science])
        (point,) = zero_points(science, {1: mosaic.geometry}, image.options).values()
        yield PhotometryImage(read, {1: point}, mosaic.exposure.filter or "", follows_phase=True)


def artificial_star_table(image: AnalysedImage, count: int, seed: int) -> Table:
    """Add stars to an image, and tabulate how they are recovered."""
    with open_photometer(image) as photometer:
        table = recover_artificial_stars(photometer, count, seed)
    table.add_column(np.arange(len(table)), 0, "row")
    return table
