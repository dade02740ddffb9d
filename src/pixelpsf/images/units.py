"""The unit of an image's values, and its gain and saturation level as the header states them."""

import re
from dataclasses import dataclass

from pixelpsf.images.exposure import Setup
from pixelpsf.images.header import Cards
from pixelpsf.images.options import Calibration

_DETECTOR_UNIT = re.compile(
    r"(?:(?P<electrons>electrons?|e-?)|counts?|cts?|adus?|dn)"
    r"(?P<rate>/s|/sec|/second|s-1|s\^-1|persecond)?"
)
_GAIN_CARDS = ("EFFGAIN", "EGAIN", "GAIN", "ESO DET OUT1 CONAD")
# A CMOS camera's GAIN is the setting of its amplifier: a whole number, and mostly above this.
_MIN_GAIN_SETTING = 10
_SATURATION_CARDS = ("SATURATE", "SATLEVEL", "SATURATN")


@dataclass(frozen=True)
class Units:
    """How a file's values become those of the results.

    Attributes
    ----------
    name : str
        Of the data as returned, which are `factor` times the stored values.
    gain : float or None
        Electrons for one unit of the returned data.
    certain : bool
        Whether `gain` follows from the unit and options, and is not only a card's claim.
    """

    name: str
    factor: float = 1.0
    gain: float | None = None
    certain: bool = False


def parse_unit(unit: str) -> tuple[str, bool]:
    """Parse a BUNIT into "electrons", "counts" or "other", and whether it is per second."""
    match = _DETECTOR_UNIT.fullmatch(unit.lower().replace(" ", ""))
    if match is None:
        return "other", False
    return "electrons" if match["electrons"] else "counts", bool(match["rate"])


def read_units(cards: Cards, setup: Setup, options: Calibration, has_errors: bool) -> Units:
    """Choose a chip's unit: electrons per second where both are known, and else its own.

    Parameters
    ----------
    cards : Cards
        The chip's header.
    setup : Setup
        How the image was taken.
    options : Calibration
        What the user stated.
    has_errors : bool
        Whether the file has an ERR extension, which with an exposure time implies electrons.

    Returns
    -------
    Units
        The conversion from the stored values.
    """
    stated = str(cards.get("BUNIT", "")).strip()
    unit = stated or _implied_unit(cards, setup, options, has_errors)
    kind, per_second = parse_unit(unit)
    if not stated and options.gain is not None:
        kind, per_second, unit = "counts", False, ""
    per_count = options.gain or _camera_gain(cards, setup)
    electrons = {"electrons": 1.0, "counts": per_count}.get(kind)
    if electrons is not None and setup.time is not None:
        factor = electrons if per_second else electrons / setup.time
        return Units("ELECTRONS/S", factor, setup.time, certain=True)
    claimed = electrons or options.gain or _header_gain(cards, setup)
    if per_second and claimed:
        claimed = claimed * setup.time if setup.time else None
    if kind == "electrons":
        unit = "ELECTRONS/S" if per_second else "ELECTRONS"
    return Units(unit, gain=claimed, certain=bool(claimed and (electrons or options.gain)))


def _implied_unit(cards: Cards, setup: Setup, options: Calibration, has_errors: bool) -> str:
    """Infer the unit of an image that has no BUNIT; "" if nothing tells it."""
    if setup.camera is None:
        in_electrons = options.read_noise is not None or (has_errors and setup.time)
        return "ELECTRONS" if in_electrons else ""
    unit = setup.camera.unit
    if unit and setup.resampled:  # Drizzle writes rates unless it is told not to.
        return unit.removesuffix("/S") + ("" if cards.text("D001OUUN") == "COUNTS" else "/S")
    return unit


def _header_gain(cards: Cards, setup: Setup) -> float | None:
    """Electrons per count by GAIN or the like, unless that is an amplifier's setting."""
    gain = cards.positive("GAIN") or 0.0
    is_setting = gain.is_integer() and gain > _MIN_GAIN_SETTING and not setup.resampled
    return cards.positive(*(key for key in _GAIN_CARDS if key != "GAIN" or not is_setting))


def _camera_gain(cards: Cards, setup: Setup) -> float | None:
    """Electrons per count, for a known camera whose calibrated frames are in counts."""
    if setup.camera is None:
        return None
    if setup.camera.counts_photons:
        return 1.0
    return cards.positive(setup.camera.gain_card) if setup.camera.gain_card else None


def read_saturation(cards: Cards, setup: Setup, options: Calibration, units: Units) -> float | None:
    """The level in the data's unit above which pixels are not trusted; None if none is stated."""
    gain, camera = units.gain if units.certain else None, setup.camera
    if options.saturation is not None:
        return options.saturation / (gain or 1)
    if setup.resampled:
        return None
    if camera is None or setup.binned:
        level = cards.positive(*_SATURATION_CARDS)
        return level and level * units.factor
    if camera.saturation is None or gain is None:
        return None
    electrons = camera.saturation
    if camera.max_counts and (camera_gain := options.gain or _camera_gain(cards, setup)):
        electrons = min(electrons, camera.max_counts * camera_gain)
    # A frame cleaned of cosmic rays is the sum of several exposures.
    return electrons * (cards.positive("NCOMBINE") or 1) / gain
