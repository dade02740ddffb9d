"""What a header says of the magnitude of its data."""

from dataclasses import dataclass

import numpy as np
from astropy import units

from pixelpsf.frames.cards import Cards
from pixelpsf.frames.exposure import Setup
from pixelpsf.frames.geometry import Geometry
from pixelpsf.frames.planes import Image
from pixelpsf.frames.reading import Reader
from pixelpsf.frames.units import parse_unit
from pixelpsf.options.calibration import Calibration

# These are for the values as they are stored, whatever the exposure time.
_STORED_CARDS = ("MAGZERO", "MAGZP", "PHOTZP", "MAG_ZP")
_NANOMAGGY = 22.5
# PIXAR_SR is another grid's if the WCS's pixels differ from it by more than this share.
_STALE_AREA = 0.1


@dataclass(frozen=True)
class ZeroPoint:
    """The magnitude of a total flux of one, in the unit of the data as read.

    Attributes:
        system: "AB", or what the header calls it, or "unstated"; "none" if there is no zero point.
    """

    magnitude: float = np.nan
    system: str = "none"


def zero_points(
    image: Image, chips: dict[int, Geometry], calibration: Calibration
) -> dict[int, ZeroPoint]:
    """Each chip's."""
    reader, points = Reader(image, calibration), {}
    for number, plane in reader.planes.items():
        stored = _of_stored_values(image.cards(plane), reader.setup, chips[number])
        factor = reader.units(plane).factor
        points[number] = ZeroPoint(stored.magnitude + _magnitudes(factor), stored.system)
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


def _of_stored_values(cards: Cards, setup: Setup, geometry: Geometry) -> ZeroPoint:
    """A physical unit comes first, as images that were rescaled often keep their older cards."""
    if jansky := _jansky_of_unit(cards, geometry):
        return _ab(jansky)
    if cards.text("BUNIT").startswith(("NANOMAGG", "NMGY")):
        return ZeroPoint(_NANOMAGGY, "AB")
    seconds = 1.0 if stores_rates(cards, setup) else setup.time
    if seconds and (jansky := _jansky_of_rate(cards)):
        return _ab(jansky / seconds)
    system = cards.text("PHOTSYS", "MAGSYS")
    system = system if system.isascii() and system.isalnum() else "unstated"
    if magnitude := cards.positive(*_STORED_CARDS):
        return ZeroPoint(magnitude, system)
    if flux := cards.positive("FLUXMAG0"):
        return ZeroPoint(_magnitudes(flux), system)
    # CASU's pipelines give it for one second at the zenith. Without EXTINCT it may be anything.
    magnitude, extinction = cards.positive("MAGZPT"), cards.number("EXTINCT")
    airmass = cards.positive("AIRMASS", "AMSTART", "ESO TEL AIRM START")
    if magnitude and extinction is not None and airmass and seconds:
        return ZeroPoint(magnitude + _magnitudes(seconds) - extinction * (airmass - 1), system)
    return ZeroPoint()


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
    """Of the nominal pixel, in steradians."""
    stated = cards.positive("PIXAR_SR")
    if geometry.wcs is None:
        return stated
    by_wcs = float(abs(np.linalg.det(np.radians(geometry.wcs.pixel_scale_matrix))))
    return stated if stated and abs(stated / by_wcs - 1) < _STALE_AREA else by_wcs


def _jansky_of_rate(cards: Cards) -> float | None:
    """What one stored unit a second is."""
    per_wavelength, pivot = cards.positive("PHOTFLAM"), cards.positive("PHOTPLAM")
    if not (per_wavelength and pivot):
        return cards.positive("PHOTFNU")
    density = per_wavelength * units.erg / units.s / units.cm**2 / units.AA
    return float(density.to_value(units.Jy, units.spectral_density(pivot * units.AA)))
