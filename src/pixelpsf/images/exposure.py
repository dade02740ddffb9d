"""What a header says of the observation: camera, filter, time and orientation."""

from dataclasses import dataclass

import numpy as np

from pixelpsf.images.dates import mid_exposure, read_epoch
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
# Exposures whose rolls differ by less than this many degrees have the same spikes.
_MAX_ROLL_SPREAD = 2.0


@dataclass(frozen=True)
class Exposure:
    """What a frame's header says. Cutout datasets store it as JSON.

    Attributes
    ----------
    time : float or None
        Seconds.
    detector : str or None
        The `name` of a known camera, or else what the header calls it.
    unit : str
        Of the data as read; "" if unknown.
    resampled : bool
        Whether it was drizzled or coadded, by its header or else by its noise.
    bandwidth : float or None
        Full width of the passband over its wavelength.
    module : str or None
        Which of a JWST camera's detectors, such as "NRCALONG".
    detector_angle : float or None
        Degrees, counter-clockwise, from the image's +y axis to the detector's. None if the header
        cannot tell, or if several rolls were combined.
    epoch : float or None
        The Julian year of the observation, such as 2006.0.
    channel : str or None
        Which colour's pixels or which plane of a cube was read, as a sentence.
    read_noise : float or None
        The root of the median VAR_RNOISE, in `unit`; None until the pixels are read.
    mjd : float or None
        The middle of the exposure, in UTC.
    """

    time: float | None
    detector: str | None = None
    filter: str | None = None
    rootname: str = ""
    simulated: bool = False
    unit: str = "ELECTRONS/S"
    resampled: bool = False
    pixfrac: float | None = None
    wavelength_nm: float | None = None
    bandwidth: float | None = None
    module: str | None = None
    detector_angle: float | None = 0.0
    epoch: float | None = None
    channel: str | None = None
    read_noise: float | None = None
    mjd: float | None = None


@dataclass(frozen=True)
class Setup:
    """How an image was taken, by its header and the options: what is needed to read its pixels.

    Attributes
    ----------
    camera : Instrument or None
        The known camera whose units and flags apply. They still do if the frame is binned.
    filter : str or None
        In upper case, with crossed filters joined by "+".
    time : float or None
        The exposure time in seconds.
    resampled, binned : bool
        Whether the header shows drizzling or coadding, or else binning on the chip.
    """

    camera: Instrument | None
    filter: str | None
    time: float | None
    resampled: bool
    binned: bool


def read_setup(image: ImageFile, cards: Cards, options: Calibration) -> Setup:
    """Find how an image was taken.

    Parameters
    ----------
    image : ImageFile
        The open file.
    cards : Cards
        The header of its first science plane.
    options : Calibration
        Its camera and filter override the header's, and its exposure time stands in for EXPTIME.

    Returns
    -------
    Setup
        With None for what is unknown.
    """
    camera = instrument_named(options.camera) or instrument_of(cards)
    time = (
        cards.positive("EXPTIME")
        or options.exposure_time
        or cards.positive("EFFEXPTM", "XPOSURE", "EXPOSURE")
    )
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
    """The distinct values of some keywords, less CLEAR and N/A."""
    values = map(cards.text, keys)
    return list(dict.fromkeys(v for v in values if v and not v.startswith(("CLEAR", "N/A"))))


def _filter_name(cards: Cards, camera: Instrument | None) -> str | None:
    own = _names(cards, camera.filter_cards) if camera else []
    usual = _names(cards, ("FILTER",) if camera else Instrument.filter_cards)
    return "+".join(own or usual) or None


def read_exposure(image: ImageFile, cards: Cards, setup: Setup, geometry: Geometry) -> Exposure:
    """Describe an observation from its first chip, but for what depends on reading the pixels."""
    camera = setup.camera
    detector = "/".join(_names(cards, ("INSTRUME", "DETECTOR"))) or None
    if camera:
        detector = f"{camera.name} binned" if setup.binned else camera.name
    has_modules = camera and camera.telescope == "JWST" and cards.text("DETECTOR") != "MULTIPLE"
    wavelength, bandwidth = _passband(cards, setup)
    return Exposure(
        setup.time,
        detector,
        setup.filter,
        rootname=cards.text("ROOTNAME").lower(),
        simulated=cards.get("SIMDATA") is True,
        resampled=setup.resampled,
        pixfrac=cards.positive(*PIXFRAC_CARDS),
        wavelength_nm=wavelength,
        bandwidth=bandwidth,
        module=(cards.text("DETECTOR") or None) if has_modules else None,
        detector_angle=_detector_angle(image, cards, camera, geometry) if setup.resampled else 0.0,
        epoch=read_epoch(cards),
        mjd=mid_exposure(cards, setup.time),
    )


def _passband(cards: Cards, setup: Setup) -> tuple[float | None, float | None]:
    """Wavelength in nm and fractional width, by PHOTPLAM and PHOTBW or the filter's name.

    The keywords are not used if `filter=` names another filter. A top hat's width is √12 RMS.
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
    """Find the `Exposure.detector_angle` of a resampled image."""
    angles = _position_angles(image, cards, camera)
    if geometry.wcs is None or not angles:
        return None
    turns = (np.subtract(angles, angles[0]) + 180) % 360 - 180
    if np.ptp(turns) > _MAX_ROLL_SPREAD:
        return None
    return geometry.direction_of(angles[0] + turns.mean())


def _position_angles(image: ImageFile, cards: Cards, camera: Instrument | None) -> list[float]:
    """Degrees east of north of the detector's y axis, in each exposure that the file lists."""
    offsets = {"PA_APER": 0.0}
    if camera and camera.v3_angle is not None:
        offsets |= {"ROLL_REF": camera.v3_angle, "PA_V3": camera.v3_angle}
    inputs = image.inputs()
    for key, offset in offsets.items():
        listed = inputs is not None and key in inputs.names and inputs[key].dtype.kind == "f"
        if listed and (finite := np.isfinite(inputs[key])).any():
            return (inputs[key][finite] + offset).tolist()
    stated = ((cards.number(key), offset) for key, offset in offsets.items())
    return [angle + offset for angle, offset in stated if angle is not None][:1]
