"""Dividing the science arrays of a file into frames: one for each band and each exposure."""

import re
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from astropy.coordinates import angular_separation

from pixelpsf.images.conventions import names_for
from pixelpsf.images.dates import SECONDS_PER_DAY, exposure_length, mid_exposure
from pixelpsf.images.exposure import read_band
from pixelpsf.images.extensions import science_planes, select_planes
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.image_file import ImageFile, Plane
from pixelpsf.images.instruments import instrument_of

# Arrays show the same sky if their centres are within this fraction of their shorter side.
_SAME_SKY = 0.5
# Successive exposures' midpoints differ by at least their mean length. This allows for rounding.
_LENGTH_MARGIN = 0.9
# A label that can be part of a file's name, and is not taken for an extension's number.
_LABEL = re.compile(r"(?!\d+$)[\w.-]+", re.ASCII)


class _Facts(NamedTuple):
    """What tells one chip of an exposure from another band or exposure."""

    band: str
    chip: tuple[str, ...]  # The values of the keywords that identify a chip.
    seconds: float  # The exposure's midpoint; NaN if unknown.
    length: float  # Its length in seconds.
    sky: tuple[float, float, float]  # RA, Dec and the shorter side in radians; NaN if unknown.

    def same_frame(self, other: "_Facts") -> bool:
        if self.band != other.band:
            return False
        later = (
            abs(self.seconds - other.seconds) > _LENGTH_MARGIN * (self.length + other.length) / 2
        )
        apart = angular_separation(*self.sky[:2], *other.sky[:2])
        same_sky = self.chip == other.chip and apart < _SAME_SKY * min(self.sky[2], other.sky[2])
        return not (later or same_sky)


def frames_in(image: ImageFile) -> list[list[Plane]]:
    """Group the science planes of a file, or those that its selector names, into frames.

    Planes are the chips of one frame unless they differ in filter, were exposed one after the
    other, or show the same part of the sky. Of the reads of a ramp, only the last is kept.
    """
    planes = select_planes(image, image.selector) if image.selector else science_planes(image)
    if len(planes) < 2:
        return [planes]
    if "SAMPNUM" in planes[0].cards:
        return [[min(planes, key=lambda p: (-(p.cards.number("SAMPNUM") or 0), p.version))]]
    if (camera := instrument_of(image.cards(planes[0]))) and camera.chips == 1:
        return [[plane] for plane in planes]
    facts, frames = dict(zip(planes, _facts(image, planes), strict=True)), list[list[Plane]]()
    for plane in planes:
        fitting = (f for f in frames if all(facts[plane].same_frame(facts[other]) for other in f))
        if (frame := next(fitting, None)) is None:
            frames.append([plane])
        else:
            frame.append(plane)
    return frames


def _facts(image: ImageFile, planes: list[Plane]) -> Iterator[_Facts]:
    chips = [tuple(map(plane.cards.text, names_for("chip_cards"))) for plane in planes]
    # If every plane is another chip, their dates differ only by the time of the readout.
    all_chips = all(first != second for first, second in combinations(chips, 2))
    for plane, chip in zip(planes, chips, strict=True):
        cards, mjd, sky = image.cards(plane), None, (np.nan,) * 3
        length = exposure_length(cards)
        if not all_chips:
            mjd = mid_exposure(plane.cards, length) or mid_exposure(cards, length)
            if len(plane.shape) == 2 and (wcs := plane.wcs()):
                geometry = Geometry((plane.shape[0], plane.shape[1]), wcs=wcs)
                (ra,), (dec,) = geometry.to_sky(*np.array(geometry.middle)[:, None])
                side = min(plane.shape) * (geometry.pixel_scale or 0) / 3600
                sky = tuple(np.radians([ra, dec, side]))
        yield _Facts(read_band(cards), chip, (mjd or np.nan) * SECONDS_PER_DAY, length or 1.0, sky)


def frame_selectors(image: ImageFile) -> list[str]:
    """Name each frame of a file, for `file.fits[NAME]`: by its band, extension name or numbers."""
    frames = frames_in(image)
    bands = [read_band(image.cards(frame[0])) for frame in frames if frame]
    names = [str(frame[0].cards.get("EXTNAME", "")).strip() for frame in frames if frame]
    for labels in (bands, names):
        usable = all(map(_LABEL.fullmatch, labels)) and len({*map(str.upper, labels)}) == len(
            frames
        )
        if usable and [select_planes(image, label) for label in labels] == frames:
            return labels
    return ["+".join(str(plane.index) for plane in frame) for frame in frames]
