"""What differs between cameras."""

from dataclasses import dataclass

COSMIC_RAY_BITS = 4096 | 8192


@dataclass(frozen=True)
class Instrument:
    """Masking rules of a detector.

    Attributes:
        saturation: electrons in a pixel above which its response is not trusted.
        usable_bits: DQ bits that leave a pixel good.
        saturated_bits: DQ bits that mean saturation.
    """

    saturation: float = 30_000
    usable_bits: int = 0
    saturated_bits: int = 0


# ACS/WFC has the paper's empirical limit. The others lie just below the smallest full well.
_INSTRUMENTS = {
    "ACS/WFC": Instrument(30_000, usable_bits=64, saturated_bits=256 | 2048),
    "ACS/HRC": Instrument(120_000, usable_bits=64, saturated_bits=256 | 2048),
    "WFC3/UVIS": Instrument(60_000, usable_bits=64, saturated_bits=256 | 2048),
    "WFC3/IR": Instrument(70_000, usable_bits=2048, saturated_bits=256),
}


def instrument(detector: str | None) -> Instrument:
    return _INSTRUMENTS.get(detector or "", Instrument())


def is_known(detector: str | None) -> bool:
    return detector in _INSTRUMENTS
