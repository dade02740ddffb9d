"""What a header says of the magnitude of its data."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from astropy import units

from pixelpsf.images.cards import Cards
from pixelpsf.images.exposure import Setup
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.planes import ImageFile
from pixelpsf.images.reading import Reader
from pixelpsf.images.units import parse_unit
from pixelpsf.options.calibration import Calibration

# These are for the values as they are stored, whatever the exposure time.
_STORED_CARDS = ("MAGZERO", "MAGZP", "PHOTZP", "MAG_ZP")
_NANOMAGGY = 22.5
# In magnitudes: more than rounding, or one calibration's change to the next, would explain.
_DISAGREEMENT = 0.05


@dataclass(frozen=True)
class ZeroPoint:
    """The magnitude of a total flux of one, in the unit of the data as read.

    Attributes
    ----------
    system : str
        "AB", or what the header calls it, or "unstated"; "none" if there is no zero point.
    note : str
        What the header's other zero points say, if they disagree.
    """

    magnitude: float = np.nan
    system: str = "none"
    note: str = ""


def zero_points(
    image: ImageFile, chips: dict[int, Geometry], calibration: Calibration
) -> dict[int, ZeroPoint]:
    """Each chip's."""
    reader, points = Reader(image, calibration), {}
    for number, plane in reader.planes.items():
        stated = dict(_of_stored_values(image.cards(plane), reader.setup, chips[number]))
        first = next(iter(stated.values()), ZeroPoint())
        magnitude = first.magnitude + _magnitudes(reader.units(plane).factor)
        points[number] = ZeroPoint(magnitude, first.system, _disagreement(stated))
    return points


def stores_rates(cards: Cards, setup: Setup) -> bool:
    """Whether the stored values do not grow with the exposure time."""
    if unit := cards.text("BUNIT"):
        kind, per_second = parse_unit(unit)
        return per_second or kind == "other"
    if setup.resampled:
        return cards.text("D001OUUN") != "COUNTS"
    return setup.camera is not None and parse_unit(setup.camera.unit)[1]


def _magnitudes(ratio: float) -> float:
    return float(2.5 * np.log10(ratio))


def _ab(jansky: float) -> ZeroPoint:
    return ZeroPoint(float((jansky * units.Jy).to_value(units.ABmag)), "AB")


def _disagreement(stated: dict[str, ZeroPoint]) -> str:
    if not stated or np.ptp([point.magnitude for point in stated.values()]) <= _DISAGREEMENT:
        return ""
    each = ", ".join(f"{point.magnitude:.2f} by {key}" for key, point in stated.items())
    return f"the header's zero points disagree: one stored unit is {each}; the first is used"


def _of_stored_values(
    cards: Cards, setup: Setup, geometry: Geometry
) -> Iterator[tuple[str, ZeroPoint]]:
    """Each that the header has, with its keyword. The most trusted come first.

    That is a physical unit, as images that were rescaled often keep their older cards.
    """
    if jansky := _jansky_of_unit(cards, geometry):
        yield "BUNIT", _ab(jansky)
    elif cards.text("BUNIT").startswith(("NANOMAGG", "NMGY")):
        yield "BUNIT", ZeroPoint(_NANOMAGGY, "AB")
    seconds = 1.0 if stores_rates(cards, setup) else setup.time
    if seconds and (rate := _jansky_of_rate(cards)):
        yield rate[0], _ab(rate[1] / seconds)
    system = cards.text("PHOTSYS", "MAGSYS")
    system = system if system.isascii() and system.isalnum() else "unstated"
    if flux := cards.positive("FLUXMAG0"):
        yield "FLUXMAG0", ZeroPoint(_magnitudes(flux), system)
    for key, magnitude, for_a_second in _stated_magnitudes(cards):
        if time := seconds if for_a_second else 1.0:
            yield key, ZeroPoint(magnitude + _magnitudes(time), system)


def _stated_magnitudes(cards: Cards) -> Iterator[tuple[str, float, bool]]:
    """A keyword, its zero point, and whether that is for one second. -99 and the like are none."""
    for key in _STORED_CARDS:
        if magnitude := cards.positive(key):
            # The LSST and HSC pipelines write this beside a MAGZERO that is for one second.
            yield key, magnitude, f"{key}_NOBJ" in cards
    # Las Cumbres' other pipelines name themselves, and may mean the whole exposure.
    if (magnitude := cards.positive("L1ZP")) and cards.text("L1ZPSRC") in ("", "BANZAI"):
        yield "L1ZP", magnitude, True
    # CASU's pipelines give it at the zenith. Without EXTINCT it may be anything.
    magnitude, extinction = cards.positive("MAGZPT"), cards.number("EXTINCT")
    airmass = cards.positive("AIRMASS", "AMSTART", "ESO TEL AIRM START")
    if magnitude and extinction is not None and airmass:
        yield "MAGZPT", magnitude - extinction * (airmass - 1), True


def _jansky_of_unit(cards: Cards, geometry: Geometry) -> float | None:
    name = str(cards.get("BUNIT", "")).strip()
    unit = units.Unit("MJy/sr" if name.upper() == "MJY/SR" else name, parse_strict="silent")
    if isinstance(unit, units.UnrecognizedUnit):
        return None
    if unit.is_equivalent(units.Jy / units.sr) and (area := _solid_angle(cards, geometry)):
        return float(unit.to(units.Jy / units.sr)) * area
    fluxes = (each for each in (units.Jy, units.Jy / units.pix) if unit.is_equivalent(each))
    return next((float(unit.to(each)) for each in fluxes), None)


def _solid_angle(cards: Cards, geometry: Geometry) -> float | None:
    """Of the pixel whose `pixel_area` is one, in steradians.

    PIXAR_SR is that only with its AREA map. Alone it is an average, and often another grid's.
    """
    stated = cards.positive("PIXAR_SR")
    if geometry.wcs is None or (stated and geometry.nominal_scale):
        return stated
    return float(abs(np.linalg.det(np.radians(geometry.wcs.pixel_scale_matrix))))


def _jansky_of_rate(cards: Cards) -> tuple[str, float] | None:
    """What one stored unit a second is, and the keyword that tells."""
    # UVIS's PHOTFLAM serves both chips only once FLUXCORR has scaled one to the other.
    own, scaled = f"PHTFLAM{cards.text('CCDCHIP')}", cards.text("FLUXCORR") in ("", "COMPLETE")
    key = own if cards.positive(own) and not scaled else "PHOTFLAM"
    per_wavelength, pivot = cards.positive(key), cards.positive("PHOTPLAM")
    if per_wavelength and pivot:
        density = per_wavelength * units.erg / units.s / units.cm**2 / units.AA
        return key, float(density.to_value(units.Jy, units.spectral_density(pivot * units.AA)))
    jansky = cards.positive("PHOTFNU")
    return ("PHOTFNU", jansky) if jansky else None
