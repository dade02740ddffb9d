"""Reading an image's unit, gain and saturation level from its header and the options."""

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
# An integer GAIN above this is taken as a CMOS amplifier setting, not as electrons per count.
_MIN_GAIN_SETTING = 10
_SATURATION_CARDS = ("SATURATE", "SATLEVEL", "SATURATN")


@dataclass(frozen=True)
class Units:
    """The conversion from a file's stored pixel values to the unit of the results."""

    name: str  # The unit of the converted data, which are `factor` times the stored values.
    factor: float = 1.0
    gain: float | None = None  # Electrons per unit of the converted data.
    certain: bool = False  # Whether `gain` follows from BUNIT or options, not just a GAIN card.


def parse_unit(unit: str) -> tuple[str, bool]:
    """Classify a BUNIT as "electrons", "counts" or "other", and return whether it is a rate."""
    match = _DETECTOR_UNIT.fullmatch(unit.lower().replace(" ", ""))
    if match is None:
        return "other", False
    return "electrons" if match["electrons"] else "counts", bool(match["rate"])


def read_units(cards: Cards, setup: Setup, options: Calibration, has_errors: bool) -> Units:
    """Choose a chip's unit: electrons per second if it can be converted, or else the stored unit.

    `has_errors` says that the file has an ERR extension. If BUNIT is missing, an ERR extension
    together with an exposure time implies electrons.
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
    """Infer the unit of an image that has no BUNIT. Return "" if it cannot be inferred."""
    if setup.camera is None:
        in_electrons = options.read_noise is not None or (has_errors and setup.time)
        return "ELECTRONS" if in_electrons else ""
    unit = setup.camera.unit
    if unit and setup.resampled:  # Drizzle writes count rates by default.
        return unit.removesuffix("/S") + ("" if cards.text("D001OUUN") == "COUNTS" else "/S")
    return unit


def _header_gain(cards: Cards, setup: Setup) -> float | None:
    """Return electrons per count from the gain keywords, skipping a CMOS amplifier setting."""
    gain = cards.positive("GAIN") or 0.0
    is_setting = gain.is_integer() and gain > _MIN_GAIN_SETTING and not setup.resampled
    return cards.positive(*(key for key in _GAIN_CARDS if key != "GAIN" or not is_setting))


def _camera_gain(cards: Cards, setup: Setup) -> float | None:
    """Return electrons per count for a known camera whose calibrated frames are in counts."""
    if setup.camera is None:
        return None
    if setup.camera.counts_photons:
        return 1.0
    return cards.positive(setup.camera.gain_card) if setup.camera.gain_card else None


def read_saturation(cards: Cards, setup: Setup, options: Calibration, units: Units) -> float | None:
    """Return the saturation level in the data's unit, from options, header or camera, or None."""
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
    # A cosmic-ray-rejected frame is the sum of NCOMBINE exposures, so it saturates higher.
    return electrons * (cards.positive("NCOMBINE") or 1) / gain
