"""Reading any image into a `Frame`, with the errors and masks that its file and the options state.

Nothing is measured here: `calibration.read_frame` goes on to fit the sky and the noise.
"""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.images.bayer import select_bayer_pixels
from pixelpsf.images.data_quality import (
    UNUSABLE,
    Flagged,
    RunLengthFlags,
    copy_flags,
    flag_meanings,
    grow_cosmic_rays,
    mask_flagged,
    mask_invalid,
)
from pixelpsf.images.disk_array import DiskArray
from pixelpsf.images.error_maps import ccd_variance, read_error_map, read_noise_level, read_own_map
from pixelpsf.images.exposure import Exposure, read_exposure, read_setup
from pixelpsf.images.extensions import (
    PixelLimit,
    ancillary_planes,
    number_chips,
    open_map,
    science_planes,
)
from pixelpsf.images.frame import Frame, Image
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.header import Cards
from pixelpsf.images.header_checks import header_notes, refuse_other_products, refuse_unusable
from pixelpsf.images.image_file import ImageFile, Plane, Source, open_image
from pixelpsf.images.noise import NoiseModel
from pixelpsf.images.options import Calibration, Map
from pixelpsf.images.units import Units, read_saturation, read_units
from pixelpsf.io.files import PathLike, find_sibling
from pixelpsf.psf.grid import Array

# A frame of several chips and more pixels waits on disk. With errors and masks, these take 1.2 GB.
MAX_PIXELS_IN_MEMORY = 2**27
# Pixels. No exposure that is drizzled has larger chips, so the flags of those are not kept.
_MAX_DRIZZLED_CHIP = 2**25
# SExtractor and others write this for a missing pixel, and sums of such values would overflow.
_BLANK_VALUE = np.float32(1e30)


class FrameDescription(NamedTuple):
    """A frame without its pixels.

    Attributes
    ----------
    exposure : Exposure
        What its header says.
    chips : dict[int, Geometry]
        By chip number, in the file's order.
    sky_rms : float or None
        The sky's noise in the exposure's unit, once that has been measured.
    """

    exposure: Exposure
    chips: dict[int, Geometry]
    sky_rms: float | None = None


def read_image(source: Source, options: Calibration | None = None) -> Frame:
    """Read every chip's pixels, error map and mask, without calibrating them.

    Parameters
    ----------
    source : str, Path, ndarray, NDData, HDU or HDUList
        A FITS file, or pixels indexed [y, x].
    options : Calibration, optional
        What the user knows better than the header.

    Returns
    -------
    Frame
        Its data are float32, in the exposure's `unit`. Each chip's sky is still zero, and its
        `NoiseModel` has only what was stated.
    """
    with open_image(source, PixelLimit()) as image:
        reader = Reader(image, options or Calibration())
        reader.check()
        return reader.frame()


def check_image(path: PathLike) -> None:
    """Raise the InputError that `read_image` would, as far as the file's headers can tell."""
    with open_image(path, PixelLimit()) as image:
        Reader(image, Calibration()).check()


def describe_image(source: Source, options: Calibration | None = None) -> FrameDescription:
    """Describe an image from its headers alone.

    Parameters
    ----------
    source : str, Path, ndarray, NDData, HDU or HDUList
        The image.
    options : Calibration, optional
        What the user says of it.

    Returns
    -------
    FrameDescription
        The exposure, and each chip's geometry.
    """
    with open_image(source, PixelLimit()) as image:
        reader = Reader(image, options or Calibration())
        chips = {number: reader.geometry(plane) for number, plane in reader.science.items()}
        return FrameDescription(reader.exposure(next(iter(chips.values()))), chips)


class Reader:
    """Reads one open image. Making it reads only headers.

    Attributes
    ----------
    science : dict[int, Plane]
        Each chip's science plane, by chip number and in the file's order.
    channel : str or None
        Which plane of a cube or which colour's pixels are used, as a sentence.
    notes : list[str]
        What the user should know. Reading the pixels adds to them.
    """

    def __init__(self, image: ImageFile, options: Calibration) -> None:
        refuse_other_products(image)
        planes = [plane.of_channel(options.channel) for plane in image.planes]
        self.image = image = replace(image, planes=planes)
        self.options = options
        science = science_planes(image) or [Plane("", (), lambda: None)]
        self.setup = read_setup(image, image.cards(science[0]), options)
        self.science = number_chips(image, science, self.setup.resampled)
        self.first = next(iter(self.science.values()))
        self.cards = image.cards(self.first)
        self.channel: str | None = None
        if self.first.layer is not None:
            self.channel = f"Only plane {self.first.layer[1]} of the cube is used."
        self.notes = header_notes(image, self.cards, self.setup, options)
        if len(science) > len(self.science) and "SAMPNUM" not in self.first.cards:
            self.notes.append(f"the file has {len(science)} exposures; only the first is read")

    def check(self) -> None:
        """Raise InputError if the headers show that this is no usable image."""
        refuse_unusable(self.image, list(self.science.values()), self.setup, self.options)

    def exposure(self, geometry: Geometry) -> Exposure:
        """Describe the observation, given the geometry of the file's first chip."""
        exposure = read_exposure(self.image, self.cards, self.setup, geometry)
        return replace(exposure, unit=self.units(self.first).name, channel=self.channel)

    def units(self, plane: Plane) -> Units:
        """Find how a science plane's stored values convert to the unit of the results."""
        has_errors = any(other.cards.text("EXTNAME") == "ERR" for other in self.image.planes)
        return read_units(self.image.cards(plane), self.setup, self.options, has_errors)

    def geometry(self, plane: Plane) -> Geometry:
        """Find where a science plane lies on the detector and on the sky."""
        cards = self.image.cards(plane)
        rows, columns = (0, 0, *plane.shape)[-2:]
        wcs = plane.wcs()
        if wcs and self.setup.resampled and not wcs.wcs.ctype[0].endswith("SIP"):
            wcs.sip = None  # The distortion of an exposure, left in the header.
        if self.setup.resampled or self.setup.binned:
            return Geometry((rows, columns), wcs=wcs)
        x, y = (
            (cards.number(f"SUBSTRT{axis}") or 1.0) - 1 - (cards.number(f"LTV{axis}") or 0)
            for axis in (1, 2)
        )
        geometry = Geometry((rows, columns), (x, y), wcs)
        return replace(geometry, nominal_scale=self._nominal_scale(plane, geometry))

    def _nominal_scale(self, chip: Plane, geometry: Geometry) -> float | None:
        """HST's IDCSCALE, or the side in arcsec of a pixel whose value in JWST's AREA map is 1."""
        maps = [p for p in self.image.planes if p.name == "AREA" and p.shape == chip.shape]
        if maps and chip.size and len(chip.shape) == 2 and (scale := geometry.pixel_scale):
            rows, columns = (slice(side // 2, side // 2 + 1) for side in chip.shape)
            if 0 < (area := maps[0].cropped(rows, columns).pixels().item()) < np.inf:
                return float(scale / np.sqrt(area))
        return self.image.cards(chip).positive("IDCSCALE")

    def frame(self) -> Frame:
        """Read the chips one at a time. Those of a large frame do not stay in memory."""
        chips, flags, why_blank = {}, {}, {}
        pixels = sum(plane.size for plane in self.science.values())
        large = len(self.science) > 1 and pixels > MAX_PIXELS_IN_MEMORY
        with ExitStack() as files:
            flag_maps, error_map = self._open_maps(files)
            for number, plane in self.science.items():
                # Only an exposure's flags are kept, for the mosaic that it may be drizzled into.
                drizzlable = not (large or self.setup.resampled) and "CTYPE1" in plane.cards
                keep_flags = drizzlable and plane.size <= _MAX_DRIZZLED_CHIP
                dq = np.zeros(plane.shape, np.uint32) if keep_flags else None
                flag_planes = [each[number] for each in flag_maps]
                chip, cause = self._read_chip(number, error_map.get(number), flag_planes, dq)
                chips[number] = chip.map_pixels(DiskArray) if large else chip
                if cause:
                    why_blank[number] = cause
                if dq is not None:
                    flags[number] = RunLengthFlags.encode(dq)
            if len(why_blank) == len(chips):
                raise InputError(cause)
        self.notes += [f"chip {number} is blank" for number in why_blank]
        if self.channel is None and self.options.channel in ("red", "blue"):
            self.notes.append("channel= is not used: this is no colour sensor's frame, and no cube")
        exposure = self.exposure(next(iter(chips.values())).geometry)
        read_noise = read_noise_level(self.image, self.first, self.units(self.first).factor)
        return Frame(
            exposure=replace(exposure, read_noise=read_noise),
            chips=dict(sorted(chips.items())),
            calibrates_noise=self.options.calibrate_noise,
            notes=tuple(dict.fromkeys(self.notes)),
            usable_bits=self.options.usable_bits,
            flags=flags,
        )

    def _open_maps(self, files: ExitStack) -> tuple[list[dict[int, Plane]], dict[int, Plane]]:
        """Open the flag maps and the error map that lie outside the file, each by chip number."""

        def opened(option: str, given: Map) -> dict[int, Plane]:
            return files.enter_context(open_map(option, given, self.science, self.options.channel))

        flag_maps, error_map = [], {}
        has_flags = any(
            ancillary_planes(self.image, chip, "mask") for chip in self.science.values()
        )
        if not has_flags and (path := self._find_flag_file()):
            planes = opened("mask", path).items()
            flag_maps.append({n: replace(p, name="DQ", label=path.name) for n, p in planes})
        if self.options.mask is not None:
            flag_maps.append(opened("mask", self.options.mask))
        for option, given in self.options.noise_maps.items():  # There is at most one.
            error_map = opened(option, given)
        return flag_maps, error_map

    def _read_chip(
        self, number: int, error_map: Plane | None, flag_planes: list[Plane], dq: Array | None
    ) -> tuple[Image, str]:
        """Read one chip, and say why it is blank if it is. Its flags are also copied to `dq`."""
        plane, camera, blank = self.science[number], self.setup.camera, ""
        units, cards = self.units(plane), self.image.cards(plane)
        data = _read_data(plane, units.factor)
        if error_map is None:
            noise = read_own_map(self.image, plane, units.factor, not camera or camera.has_errors)
        else:
            noise = read_error_map(error_map, units.factor)
            blank = "" if noise else f"the {error_map.name.lower()} map has no positive value"
        if not np.fmin.reduce(data, None) < np.fmax.reduce(data, None):
            blank = "the image is constant: no two pixels have different finite values"
        noise = replace(noise or NoiseModel(), stated_gain=units.gain)
        mask = mask_invalid(data, noise.stated, bool(blank))
        if dq is not None:
            dq[mask > 0] = UNUSABLE
        flag_planes = ancillary_planes(self.image, plane, "mask") + flag_planes
        flagged = [self._apply_flags(number, each, data, mask, dq) for each in flag_planes]
        if flagged:
            grow_cosmic_rays(mask)
        cell = None
        may_be_bayer = not (camera or self.setup.resampled or plane.layer or blank)
        if may_be_bayer and (colour := select_bayer_pixels(data, mask, cards, self.options)):
            cell, self.channel = colour
        if noise.stated is None and self.options.read_noise is not None and units.gain:
            noise = replace(noise, stated=ccd_variance(data, units.gain, self.options.read_noise))
        chip = Image(
            number=number,
            data=data,
            mask=mask,
            noise=noise,
            saturation=read_saturation(cards, self.setup, self.options, units),
            geometry=self.geometry(plane),
            rootname=self.cards.text("ROOTNAME").lower(),
            mask_source=" + ".join(dict.fromkeys(each.source for each in flagged)),
            flagged=tuple(each for each in flagged if len(each.x)),
            cell=cell,
        )
        return chip, blank

    def _apply_flags(
        self, number: int, plane: Plane, data: Array, mask: Array, dq: Array | None
    ) -> Flagged:
        """Add a plane of flags to a chip's `mask` and `dq`, and return the pixels it masked."""
        camera = self.setup.camera if plane.name == "DQ" else None
        meanings = flag_meanings(Cards(self.cards | plane.cards), camera)
        flagged, warning = mask_flagged(mask, data, plane, meanings, self.options.usable_bits)
        if dq is not None:
            copy_flags(dq, plane, camera is not None)
        if warning:
            self.notes.append(f"{plane.source} of chip {number} {warning}")
        return flagged

    def _find_flag_file(self) -> Path | None:
        """Find the file beside the image in which its camera keeps the flags, as WFPC2 does."""
        camera, path = self.setup.camera, self.image.path
        if camera is None or camera.flag_file is None or self.setup.resampled:
            return None
        found = find_sibling(path, *camera.flag_file) if path else None
        if found is None and self.options.mask is None:
            self.notes.append(
                f"there is no {camera.flag_file[1]} file beside it, so bad pixels are not flagged"
            )
        return found


def _read_data(plane: Plane, factor: float) -> Array:
    """Read a plane's values times `factor`, as float32 with NaN at missing pixels."""
    data = np.empty(plane.shape, np.float32)
    for rows, block in plane.blocks():
        with np.errstate(over="ignore", invalid="ignore"):
            data[rows] = block
            data[rows] *= np.float32(factor)
        data[rows][np.abs(data[rows]) >= _BLANK_VALUE] = np.nan
    return data
