"""Photometric zero points, from the units and keywords that pipelines write."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from astropy import units

from pixelpsf.images.exposure import Setup
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.header import Cards
from pixelpsf.images.image_file import ImageFile
from pixelpsf.images.options import Calibration
from pixelpsf.images.reading import Reader
from pixelpsf.images.units import parse_unit

# Zero points for the values as they are stored, whatever the exposure time.
_ZERO_POINT_CARDS = ("MAGZERO", "MAGZP", "PHOTZP", "MAG_ZP")
_NANOMAGGY = 22.5  # The AB magnitude of one.
# In magnitudes: more than rounding, or one calibration's change to the next, would explain.
_MAX_DISAGREEMENT = 0.05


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
    image: ImageFile, chips: dict[int, Geometry], options: Calibration
) -> dict[int, ZeroPoint]:
    """Read each chip's photometric zero point.

    Parameters
    ----------
    image : ImageFile
        The open file.
    chips : dict[int, Geometry]
        By chip number. A surface brightness needs their pixels' area.
    options : Calibration
        With which the data were read.

    Returns
    -------
    dict[int, ZeroPoint]
        For `magnitude = zero point - 2.5 log10(flux)`, with the flux in the data's unit as read.
    """
    reader, points = Reader(image, options), {}
    for number, plane in reader.science.items():
        stated = dict(_stated_zero_points(image.cards(plane), reader.setup, chips[number]))
        first = next(iter(stated.values()), ZeroPoint())
        magnitude = first.magnitude + _magnitudes(reader.units(plane).factor)
        points[number] = ZeroPoint(magnitude, first.system, _disagreement_note(stated))
    return points


def stores_rates(cards: Cards, setup: Setup) -> bool:
    """Tell whether an image's stored values do not grow with the exposure time.

    Parameters
    ----------
    cards : Cards
        Its header.
    setup : Setup
        How it was taken.

    Returns
    -------
    bool
        True for rates and physical units, and False for counts or electrons.
    """
    if unit := cards.text("BUNIT"):
        kind, per_second = parse_unit(unit)
        return per_second or kind == "other"
    if setup.resampled:
        return cards.text("D001OUUN") != "COUNTS"
    return setup.camera is not None and parse_unit(setup.camera.unit)[1]


def _magnitudes(ratio: float) -> float:
    return float(2.5 * np.log10(ratio))


def _ab_zero_point(jansky: float) -> ZeroPoint:
    """The zero point of data of which one unit is this many jansky."""
    return ZeroPoint(float((jansky * units.Jy).to_value(units.ABmag)), "AB")


def _disagreement_note(stated: dict[str, ZeroPoint]) -> str:
    """Word a note if a header's zero points, given by keyword, disagree; else ""."""
    if not stated or np.ptp([point.magnitude for point in stated.values()]) <= _MAX_DISAGREEMENT:
        return ""
    each = ", ".join(f"{point.magnitude:.2f} by {key}" for key, point in stated.items())
    return f"the header's zero points disagree: one stored unit is {each}; the first is used"


def _stated_zero_points(
    cards: Cards, setup: Setup, geometry: Geometry
) -> Iterator[tuple[str, ZeroPoint]]:
    """Yield each keyword that gives a zero point for the stored values, the most trusted first.

    That is a physical unit, as images that were rescaled often keep their older cards.
    """
    if jansky := _jansky_of_unit(cards, geometry):
        yield "BUNIT", _ab_zero_point(jansky)
    elif cards.text("BUNIT").startswith(("NANOMAGG", "NMGY")):
        yield "BUNIT", ZeroPoint(_NANOMAGGY, "AB")
    seconds = 1.0 if stores_rates(cards, setup) else setup.time
    if seconds and (rate := _jansky_of_rate(cards)):
        yield rate[0], _ab_zero_point(rate[1] / seconds)
    system = cards.text("PHOTSYS", "MAGSYS")
    system = system if system.isascii() and system.isalnum() else "unstated"
    if flux := cards.positive("FLUXMAG0"):
        yield "FLUXMAG0", ZeroPoint(_magnitudes(flux), system)
    for key in _ZERO_POINT_CARDS:
        # The LSST and HSC pipelines write MAGZERO_NOBJ beside a MAGZERO that is for one second.
        time = seconds if f"{key}_NOBJ" in cards else 1.0
        if time and (magnitude := cards.positive(key)):  # -99 and the like are placeholders.
            yield key, ZeroPoint(magnitude + _magnitudes(time), system)
    if not seconds:  # The rest are for one second.
        return
    # Las Cumbres' other pipelines name themselves, and may mean the whole exposure.
    if (magnitude := cards.positive("L1ZP")) and cards.text("L1ZPSRC") in ("", "BANZAI"):
        yield "L1ZP", ZeroPoint(magnitude + _magnitudes(seconds), system)
    # CASU's pipelines give it at the zenith. Without EXTINCT it may be anything.
    magnitude, extinction = cards.positive("MAGZPT"), cards.number("EXTINCT")
    airmass = cards.positive("AIRMASS", "AMSTART", "ESO TEL AIRM START")
    if magnitude and extinction is not None and airmass:
        magnitude -= extinction * (airmass - 1)
        yield "MAGZPT", ZeroPoint(magnitude + _magnitudes(seconds), system)


def _jansky_of_unit(cards: Cards, geometry: Geometry) -> float | None:
    """Jansky per stored unit, if BUNIT is a flux density or a surface brightness."""
    name = str(cards.get("BUNIT", "")).strip()
    unit = units.Unit("MJy/sr" if name.upper() == "MJY/SR" else name, parse_strict="silent")
    if isinstance(unit, units.UnrecognizedUnit):
        return None
    if unit.is_equivalent(units.Jy / units.sr) and (area := _solid_angle(cards, geometry)):
        return float(unit.to(units.Jy / units.sr)) * area
    fluxes = (each for each in (units.Jy, units.Jy / units.pix) if unit.is_equivalent(each))
    return next((float(unit.to(each)) for each in fluxes), None)


def _solid_angle(cards: Cards, geometry: Geometry) -> float | None:
    """Steradians in the pixel whose `pixel_area` is one.

    PIXAR_SR is that only with its AREA map. Alone it is an average, and often another grid's.
    """
    stated = cards.positive("PIXAR_SR")
    if geometry.wcs is None or (stated and geometry.nominal_scale):
        return stated
    return float(abs(np.linalg.det(np.radians(geometry.wcs.pixel_scale_matrix))))


def _jansky_of_rate(cards: Cards) -> tuple[str, float] | None:
    """The keyword that gives the jansky of one stored unit per second, and that value."""
    # UVIS's PHOTFLAM serves both chips only once FLUXCORR has scaled one to the other.
    own, scaled = f"PHTFLAM{cards.text('CCDCHIP')}", cards.text("FLUXCORR") in ("", "COMPLETE")
    key = own if cards.positive(own) and not scaled else "PHOTFLAM"
    per_wavelength, pivot = cards.positive(key), cards.positive("PHOTPLAM")
    if per_wavelength and pivot:
        density = per_wavelength * units.erg / units.s / units.cm**2 / units.AA
        return key, float(density.to_value(units.Jy, units.spectral_density(pivot * units.AA)))
    jansky = cards.positive("PHOTFNU")
    return ("PHOTFNU", jansky) if jansky else None
