"""Reading an image into a `Frame`, with the errors and masks from its file and the options.

This module measures nothing: `calibration.read_frame` then fits the sky and the noise.
"""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.images import data_quality, extensions
from pixelpsf.images.bayer import select_bayer_pixels
from pixelpsf.images.contents import frames_in
from pixelpsf.images.data_quality import UNUSABLE, Flagged, RunLengthFlags
from pixelpsf.images.dates import read_epoch, without_dates
from pixelpsf.images.disk_array import DiskArray
from pixelpsf.images.error_maps import ccd_variance, read_error_map, read_noise_level, read_own_map
from pixelpsf.images.exposure import Exposure, read_exposure, read_setup
from pixelpsf.images.extensions import PixelLimit, ancillary_planes, open_map
from pixelpsf.images.frame import Frame, Image
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.header_checks import header_notes, refuse_unusable, reject_non_images
from pixelpsf.images.image_file import ImageFile, Plane, Source, open_image
from pixelpsf.images.noise import NoiseModel
from pixelpsf.images.options import Calibration, Map
from pixelpsf.images.sections import mask_unexposed
from pixelpsf.images.survey_psf import read_survey_psf
from pixelpsf.images.units import Units, read_saturation, read_units
from pixelpsf.io.files import PathLike, find_sibling
from pixelpsf.psf.grid import Array

# A multi-chip frame with more pixels than this (1.2 GB with errors and masks) is kept on disk.
MAX_PIXELS_IN_MEMORY = 2**27
# Maximum pixels in a chip whose DQ flags are kept. No exposure that gets drizzled has larger chips.
_MAX_DRIZZLED_CHIP = 2**25
# Values this large become NaN. SExtractor and others mark missing pixels so, and sums overflow.
_BLANK_VALUE = np.float32(1e30)


class FrameDescription(NamedTuple):
    """A frame's metadata and geometry, without its pixels."""

    exposure: Exposure
    chips: dict[int, Geometry]  # Keyed by chip number, in file order.
    sky_rms: float | None = None  # The sky noise in the exposure's unit; None until measured.


def read_image(source: Source, options: Calibration | None = None) -> Frame:
    """Read every chip's pixels, error map and mask, without measuring the sky or the noise."""
    with open_image(source, PixelLimit()) as image:
        reader = Reader(image, options or Calibration())
        reader.check()
        return reader.frame()


def check_image(path: PathLike) -> None:
    """Raise InputError if the file's headers show that it is not a usable image."""
    with open_image(path, PixelLimit()) as image:
        Reader(image, Calibration()).check()


def describe_image(source: Source, options: Calibration | None = None) -> FrameDescription:
    """Read an image's metadata and its chips' geometry, without loading the science pixels."""
    with open_image(source, PixelLimit()) as image:
        reader = Reader(image, options or Calibration())
        chips = {number: reader.geometry(plane) for number, plane in reader.science.items()}
        return FrameDescription(reader.exposure(next(iter(chips.values()))), chips)


class Reader:
    """A reader for one open image. The constructor reads only the headers.

    `science` maps chip numbers to science planes, in file order. `channel` is a sentence that names
    the cube plane or Bayer colour in use. `notes` collects warnings for the user.
    """

    def __init__(self, image: ImageFile, options: Calibration) -> None:
        reject_non_images(image)
        planes = [plane.of_channel(options.channel) for plane in image.planes]
        image, self.options = replace(image, planes=planes), options
        science, *others = frames_in(image)
        science = science or [Plane("", (), lambda: None)]
        if len(extensions.science_planes(image)) > len(science) and read_epoch(science[0].cards):
            # The primary header's dates are those of the whole file, or of another frame.
            image = replace(image, primary=without_dates(image.primary))
        self.image = image
        self.setup = read_setup(image, image.cards(science[0]), options)
        self.science = extensions.number_chips(image, science, self.setup.resampled)
        self.first = next(iter(self.science.values()))
        self.cards = image.cards(self.first)
        self.channel: str | None = None
        if self.first.layer is not None:
            self.channel = f"Only plane {self.first.layer[1]} of the cube is used."
        self.notes = header_notes(image, self.cards, self.setup, options)
        if others:
            self.notes.append(
                f"the file has {1 + len(others)} bands or exposures, and only the first is read; "
                "fit_images reads them all, and file.fits[EXT] picks one"
            )

    def check(self) -> None:
        """Raise InputError if the headers show that the image is unusable."""
        refuse_unusable(self.image, list(self.science.values()), self.setup, self.options)

    def exposure(self, geometry: Geometry) -> Exposure:
        """Return the observation's metadata, given the geometry of the file's first chip."""
        exposure = read_exposure(self.image, self.cards, self.setup, geometry)
        return replace(exposure, unit=self.units(self.first).name, channel=self.channel)

    def units(self, plane: Plane) -> Units:
        """Return the conversion from a science plane's stored values to the unit of the results."""
        has_errors = any(other.cards.text("EXTNAME") == "ERR" for other in self.image.planes)
        return read_units(self.image.cards(plane), self.setup, self.options, has_errors)

    def geometry(self, plane: Plane) -> Geometry:
        """Return the position of a science plane on the detector and on the sky."""
        cards = self.image.cards(plane)
        rows, columns = (0, 0, *plane.shape)[-2:]
        wcs = plane.wcs()
        if wcs and self.setup.resampled and not wcs.wcs.ctype[0].endswith("SIP"):
            wcs.sip = None  # These SIP terms are left over from an input exposure.
        if self.setup.resampled or self.setup.binned:
            return Geometry((rows, columns), wcs=wcs)
        x, y = (
            (cards.number(f"SUBSTRT{axis}") or 1.0) - 1 - (cards.number(f"LTV{axis}") or 0)
            for axis in (1, 2)
        )
        geometry = Geometry((rows, columns), (x, y), wcs)
        return replace(geometry, nominal_scale=self._nominal_scale(plane, geometry))

    def _nominal_scale(self, chip: Plane, geometry: Geometry) -> float | None:
        """Return the nominal pixel size in arcsec, from JWST's AREA map or HST's IDCSCALE."""
        maps = [p for p in self.image.planes if p.name == "AREA" and p.shape == chip.shape]
        if maps and chip.size and len(chip.shape) == 2 and (scale := geometry.pixel_scale):
            rows, columns = (slice(side // 2, side // 2 + 1) for side in chip.shape)
            if 0 < (area := maps[0].cropped(rows, columns).pixels().item()) < np.inf:
                return float(scale / np.sqrt(area))
        return self.image.cards(chip).positive("IDCSCALE")

    def frame(self) -> Frame:
        """Read all chips, one at a time. The chips of a large frame are moved to disk."""
        chips, flags, why_blank = {}, {}, {}
        pixels = sum(plane.size for plane in self.science.values())
        large = len(self.science) > 1 and pixels > MAX_PIXELS_IN_MEMORY
        with ExitStack() as files:
            flag_maps, error_map = self._open_maps(files)
            for number, plane in self.science.items():
                # Keep the DQ flags only if the frame may be an input to a drizzled mosaic.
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
            self.notes.append("channel= is not used: the image is not a colour frame or a cube")
        exposure = self.exposure(next(iter(chips.values())).geometry)
        read_noise = read_noise_level(self.image, self.first, self.units(self.first).factor)
        return Frame(
            exposure=replace(exposure, read_noise=read_noise),
            chips=dict(sorted(chips.items())),
            calibrates_noise=self.options.calibrate_noise,
            notes=tuple(dict.fromkeys(self.notes)),
            usable_bits=self.options.usable_bits,
            flags=flags,
            survey_psf=read_survey_psf(self.image, self.science[min(self.science)]),
        )

    def _open_maps(self, files: ExitStack) -> tuple[list[dict[int, Plane]], dict[int, Plane]]:
        """Open the masks and the error map that come from outside the file, each keyed by chip."""

        def opened(option: str, given: Map) -> dict[int, Plane]:
            return files.enter_context(open_map(option, given, self.science, self.options.channel))

        flag_maps, error_map = [], {}
        chips = self.science.values()
        has_flags = any(ancillary_planes(self.image, chip, "mask") for chip in chips)
        if not has_flags and (path := self._find_flag_file()):
            planes = opened("mask", path).items()
            flag_maps.append({n: replace(p, name="DQ", label=path.name) for n, p in planes})
        if self.options.mask is not None:
            flag_maps.append(opened("mask", self.options.mask))
        for option, given in self.options.noise_maps.items():  # At most one is given.
            error_map = opened(option, given)
        return flag_maps, error_map

    def _read_chip(
        self, number: int, error_map: Plane | None, flag_planes: list[Plane], dq: Array | None
    ) -> tuple[Image, str]:
        """Read a chip and copy its flags to the array `dq`. Also return why it is blank, or ""."""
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
        mask = data_quality.mask_invalid(data, noise.stated, bool(blank))
        if not self.setup.resampled:
            mask_unexposed(mask, data, cards)
        self.notes += extensions.misshapen_maps(self.image, plane)
        if dq is not None:
            dq[mask > 0] = UNUSABLE
        flag_planes = ancillary_planes(self.image, plane, "mask") + flag_planes
        flagged = [self._apply_flags(number, each, data, mask, dq) for each in flag_planes]
        if flagged:
            data_quality.grow_cosmic_rays(mask)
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
            factor=units.factor,
            cards=cards,
        )
        return chip, blank

    def _apply_flags(
        self, number: int, plane: Plane, data: Array, mask: Array, dq: Array | None
    ) -> Flagged:
        """Add a plane of flags to `mask` and `dq`, and return the brightest pixels it masked."""
        camera = self.setup.camera if extensions.has_camera_bits(plane) else None
        meanings = data_quality.flag_meanings(self.cards.updated(plane.cards), camera)
        usable = self.options.usable_bits
        flagged, warning = data_quality.mask_flagged(mask, data, plane, meanings, usable)
        if dq is not None:
            data_quality.copy_flags(dq, plane, camera is not None)
        if warning:
            self.notes.append(f"{plane.source} of chip {number} {warning}")
        return flagged

    def _find_flag_file(self) -> Path | None:
        """Find the separate DQ file that cameras such as WFPC2 store next to the image."""
        camera, path = self.setup.camera, self.image.path
        if camera is None or camera.flag_file is None or self.setup.resampled:
            return None
        found = find_sibling(path, *camera.flag_file) if path else None
        if found is None and self.options.mask is None:
            self.notes.append(
                f"no {camera.flag_file[1]} file is next to the image, so bad pixels are not flagged"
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
