"""Reading an observation's camera, filter, time and orientation from its header."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from astropy.coordinates import Angle

from pixelpsf.images.dates import exposure_length, mid_exposure, read_epoch
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.header import Cards
from pixelpsf.images.image_file import ImageFile
from pixelpsf.images.instruments import Instrument, instrument_named, instrument_of, passband
from pixelpsf.images.instruments.filters import WIDEST_BAND
from pixelpsf.images.options import Calibration

PIXFRAC_CARDS = ("D001PIXF", "PIXFRAC", "DRIZPIXF")
_RESAMPLING_CARDS = ("NDRIZIM", "D001DATA", "PIXFRAC", "DRIZPIXF", "RESAMPT1", "COMBINET", "SWARP")
_RESAMPLING_VALUES = {
    "S_RESAMP": "COMPLETE",
    "GEOCORR": "COMPLETE",
    "SOFTNAME": "SWARP",
    "DETECTOR": "MULTIPLE",
}
# The drizzle drop that blurs as much as each of SWarp's interpolation kernels, in input pixels.
_SWARP_PIXFRAC = {"NEAREST": 1.0, "BILINEAR": 2**0.5}
# Maximum spread of roll angles, in degrees, for which a mosaic's diffraction spikes coincide.
_MAX_ROLL_SPREAD = 2.0
# A space telescope turns with the Sun, so one card cannot give the roll of a longer campaign.
_MAX_DAYS_AT_ONE_ROLL = 30
# Patterns for the keywords that name a filter, in order of preference, and for empty filter slots.
_BAND_CARDS = (
    r"FILTER\d*",
    r"FILT\d?|FILTE?R?_?(NAME?|NM|BAND|ID)\d*|\w{2}FLTNM|INSFI?LT\w*"
    r"|(HIERARCH )?ESO INS\d? FILT\d* NAME",
    r"BAND|PASSBAND",
)
_EMPTY_SLOT = re.compile(r"clear|open|empty|none|n/a|$", re.IGNORECASE)


@dataclass(frozen=True)
class Exposure:
    """The metadata of one observation, from its header. Cutout datasets store it as JSON."""

    time: float | None  # The exposure time in seconds.
    detector: str | None = None  # A known camera's `name`, or else the name in the header.
    filter: str | None = None
    rootname: str = ""
    simulated: bool = False
    unit: str = "ELECTRONS/S"  # The unit of the data after reading; "" if unknown.
    resampled: bool = False  # Drizzled or coadded, according to the header or the noise.
    pixfrac: float | None = None
    wavelength_nm: float | None = None
    bandwidth: float | None = None  # The passband's full width divided by its wavelength.
    module: str | None = None  # The detector within a JWST camera, such as "NRCALONG".
    # The angle from the image's +y axis to the detector's, in degrees counter-clockwise. None if it
    # is unknown, or if exposures at several roll angles were combined.
    detector_angle: float | None = 0.0
    epoch: float | None = None  # The Julian year of the observation, such as 2006.0.
    channel: str | None = None  # A sentence that names the Bayer colour or cube plane used.
    read_noise: float | None = None  # sqrt(median VAR_RNOISE) in `unit`, once pixels are read.
    mjd: float | None = None  # The midpoint of the exposure, in UTC.


@dataclass(frozen=True)
class Setup:
    """The instrument configuration needed to read an image's pixels, from header and options."""

    camera: Instrument | None  # The known camera whose units and DQ flags apply, even if binned.
    filter: str | None  # In upper case, with crossed filters joined by "+".
    time: float | None  # The exposure time in seconds.
    resampled: bool  # Whether the header records drizzling or coadding.
    binned: bool  # Whether the header records on-chip binning; False if resampled.


def read_setup(image: ImageFile, cards: Cards, options: Calibration) -> Setup:
    """Read the instrument configuration from `cards`, the header of the first science array.

    `camera=` and `filter=` override the header. `exposure_time=` is used only without EXPTIME.
    """
    camera = instrument_named(options.camera) or instrument_of(cards)
    given = None if cards.positive("EXPTIME") else options.exposure_time
    time = given or exposure_length(cards)
    resampled = (
        any(key.startswith(_RESAMPLING_CARDS) for key in cards)
        or any(cards.text(key) == value for key, value in _RESAMPLING_VALUES.items())
        or any(plane.name in ("CTX", "CON") for plane in image.planes)
    )
    factors = (cards.positive(key) or 1 for key in ("LTM1_1", "LTM2_2", "BINAXIS1", "BINAXIS2"))
    binned = any(factor != 1 for factor in factors) or cards.text("MODE") == "AREA"
    filter_name = str(options.filter or "").strip().upper() or _filter_name(cards, camera)
    return Setup(camera, filter_name, time and float(time), resampled, binned and not resampled)


def _names(cards: Cards, keys: tuple[str, ...]) -> list[str]:
    """Return the distinct values of the given keywords, omitting CLEAR and N/A."""
    values = map(cards.text, keys)
    return list(dict.fromkeys(v for v in values if v and not v.startswith(("CLEAR", "N/A"))))


def _filter_name(cards: Cards, camera: Instrument | None) -> str | None:
    specific = _names(cards, camera.filter_cards) if camera else []
    generic = _names(cards, ("FILTER",) if camera else Instrument.filter_cards)
    return (camera and camera.only_filter) or "+".join(specific or generic) or None


def read_band(cards: Cards) -> str:
    """Read the filter's name from any observatory's keywords, keeping its case: r is not R."""
    for pattern in _BAND_CARDS:
        values = [str(cards[key]).strip() for key in cards if re.fullmatch(pattern, key)]
        filters = [value for value in values if not _EMPTY_SLOT.match(value)]
        if names := dict.fromkeys(filters or filter(None, values[:1])):
            return "+".join(names)
    return ""


def read_pointing(cards: Cards) -> tuple[float, float]:
    """Read the telescope's RA and Dec in degrees, or NaN. A sexagesimal RA is in hours."""
    for keys in (("RA", "DEC"), ("OBJCTRA", "OBJCTDEC"), ("RA_TARG", "DEC_TARG")):
        ra, dec = (cards.text(key) for key in keys)
        with suppress(ValueError):
            in_hours = re.search("[ :H]", ra)
            return Angle(ra.lower(), "hourangle" if in_hours else "deg").deg, Angle(
                dec.lower(), "deg"
            ).deg
    return np.nan, np.nan


def read_exposure(image: ImageFile, cards: Cards, setup: Setup, geometry: Geometry) -> Exposure:
    """Read an observation's metadata from its first chip, except unit, channel and read noise."""
    camera = setup.camera
    detector = "/".join(_names(cards, ("INSTRUME", "DETECTOR"))) or None
    if camera:
        detector = f"{camera.name} binned" if setup.binned else camera.name
    has_modules = camera and camera.has_modules and cards.text("DETECTOR") != "MULTIPLE"
    wavelength, bandwidth = _passband(cards, setup)
    return Exposure(
        setup.time,
        detector,
        setup.filter,
        rootname=cards.text("ROOTNAME").lower(),
        simulated=cards.get("SIMDATA") is True,
        resampled=setup.resampled,
        pixfrac=cards.positive(*PIXFRAC_CARDS) or _SWARP_PIXFRAC.get(cards.text("RESAMPT1")),
        wavelength_nm=wavelength,
        bandwidth=bandwidth,
        module=(cards.text("DETECTOR") or None) if has_modules else None,
        detector_angle=_detector_angle(image, cards, camera, geometry) if setup.resampled else 0.0,
        epoch=read_epoch(cards),
        mjd=mid_exposure(cards, setup.time),
    )


def _passband(cards: Cards, setup: Setup) -> tuple[float | None, float | None]:
    """Return the wavelength in nm and the fractional bandwidth.

    They come from PHOTPLAM and PHOTBW, or from the filter's name if those are missing or `filter=`
    overrides the header. PHOTBW is an RMS width, and a top hat's full width is √12 times its RMS.
    """
    named = passband(setup.camera, setup.filter) if setup.camera else None
    wavelength, bandwidth = named or (None, None)
    pivot, rms_width = cards.positive("PHOTPLAM"), cards.positive("PHOTBW")
    if pivot is None or _filter_name(cards, setup.camera) not in (None, setup.filter):
        return wavelength, bandwidth
    return pivot / 10, min(12**0.5 * rms_width / pivot, WIDEST_BAND) if rms_width else bandwidth


def _detector_angle(
    image: ImageFile, cards: Cards, camera: Instrument | None, geometry: Geometry
) -> float | None:
    """Return the angle in degrees from a resampled image's +y axis to the detector's, or None."""
    angles = _position_angles(image, cards, camera)
    if geometry.wcs is None or not angles:
        return None
    rolls = (np.subtract(angles, angles[0]) + 180) % 360 - 180
    if np.ptp(rolls) > _MAX_ROLL_SPREAD:
        return None
    return geometry.direction_of(angles[0] + rolls.mean())


def _position_angles(image: ImageFile, cards: Cards, camera: Instrument | None) -> list[float]:
    """Return the detector y axis's position angle in each input exposure, in degrees E of N.

    Without a table of the inputs, each card gives one angle. They may be from different exposures.
    """
    offsets = {"PA_APER": 0.0}
    if camera and camera.v3_angle is not None:
        offsets |= {"ROLL_REF": camera.v3_angle, "PA_V3": camera.v3_angle}
    inputs = image.inputs()
    for key, offset in offsets.items():
        listed = inputs is not None and key in inputs.names and inputs[key].dtype.kind == "f"
        if listed and (finite := np.isfinite(inputs[key])).any():
            return (inputs[key][finite] + offset).tolist()
    if (cards.number("EXPEND") or 0) - (cards.number("EXPSTART") or np.inf) > _MAX_DAYS_AT_ONE_ROLL:
        return []
    stated = ((cards.number(key), offset) for key, offset in offsets.items())
    return [angle + offset for angle, offset in stated if angle is not None]
