"""Reading photometric zero points from the units and keywords that pipelines write."""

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

# Keywords whose zero point applies directly to the stored values, with no exposure-time scaling.
_ZERO_POINT_CARDS = ("MAGZERO", "MAGZP", "PHOTZP", "MAG_ZP")
_NANOMAGGY = 22.5  # The AB magnitude of one nanomaggy.
# Warn if zero points differ by more magnitudes than this, which rounding or recalibration allows.
_MAX_DISAGREEMENT = 0.05


@dataclass(frozen=True)
class ZeroPoint:
    """The magnitude of a source whose total flux is 1, in the unit of the data after reading."""

    magnitude: float = np.nan
    system: str = "none"  # "AB", the header's system or "unstated"; "none" without a zero point.
    note: str = ""  # A warning if the header's zero points disagree.


def zero_points(
    image: ImageFile, chips: dict[int, Geometry], options: Calibration
) -> dict[int, ZeroPoint]:
    """Read each chip's zero point, defined by `magnitude = zero point - 2.5 log10(flux)`.

    The flux is in the unit of the data as read with `options`. `chips` supplies the pixel areas,
    which are needed if the image is a surface brightness.
    """
    reader, points = Reader(image, options), {}
    for number, plane in reader.science.items():
        stated = dict(_stated_zero_points(image.cards(plane), reader.setup, chips[number]))
        first = next(iter(stated.values()), ZeroPoint())
        magnitude = first.magnitude + _magnitudes(reader.units(plane).factor)
        points[number] = ZeroPoint(magnitude, first.system, _disagreement_note(stated))
    return points


def stores_rates(cards: Cards, setup: Setup) -> bool:
    """Return True if the stored values are rates or physical units, not accumulated counts."""
    if unit := cards.text("BUNIT"):
        kind, per_second = parse_unit(unit)
        return per_second or kind == "other"
    if setup.resampled:
        return cards.text("D001OUUN") != "COUNTS"
    return setup.camera is not None and parse_unit(setup.camera.unit)[1]


def _magnitudes(ratio: float) -> float:
    return float(2.5 * np.log10(ratio))


def _ab_zero_point(jansky: float) -> ZeroPoint:
    return ZeroPoint(float((jansky * units.Jy).to_value(units.ABmag)), "AB")


def _disagreement_note(stated: dict[str, ZeroPoint]) -> str:
    """Return a warning if the zero points, keyed by header keyword, disagree, or else ""."""
    if not stated or np.ptp([point.magnitude for point in stated.values()]) <= _MAX_DISAGREEMENT:
        return ""
    each = ", ".join(f"{point.magnitude:.2f} by {key}" for key, point in stated.items())
    return f"the header's zero points disagree: {each}; the first is used"


def _stated_zero_points(
    cards: Cards, setup: Setup, geometry: Geometry
) -> Iterator[tuple[str, ZeroPoint]]:
    """Yield (keyword, zero point of the stored values) pairs, the most reliable first.

    A physical BUNIT comes first, because rescaled images often keep outdated zero-point keywords.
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
        # The LSST and HSC pipelines, identified by MAGZERO_NOBJ, give MAGZERO for a 1 s exposure.
        time = seconds if f"{key}_NOBJ" in cards else 1.0
        if time and (magnitude := cards.positive(key)):  # Skip placeholders such as -99.
            yield key, ZeroPoint(magnitude + _magnitudes(time), system)
    if not seconds:  # The remaining keywords refer to count rates, so need the exposure time.
        return
    # Las Cumbres pipelines other than BANZAI set L1ZPSRC, and their L1ZP may refer to total counts.
    if (magnitude := cards.positive("L1ZP")) and cards.text("L1ZPSRC") in ("", "BANZAI"):
        yield "L1ZP", ZeroPoint(magnitude + _magnitudes(seconds), system)
    # CASU pipelines give MAGZPT at the zenith. Without EXTINCT, the keyword's meaning is unknown.
    magnitude, extinction = cards.positive("MAGZPT"), cards.number("EXTINCT")
    airmass = cards.positive("AIRMASS", "AMSTART", "ESO TEL AIRM START")
    if magnitude and extinction is not None and airmass:
        magnitude -= extinction * (airmass - 1)
        yield "MAGZPT", ZeroPoint(magnitude + _magnitudes(seconds), system)


def _jansky_of_unit(cards: Cards, geometry: Geometry) -> float | None:
    """Return jansky per stored unit, if BUNIT is a flux density or a surface brightness."""
    name = str(cards.get("BUNIT", "")).strip()
    unit = units.Unit("MJy/sr" if name.upper() == "MJY/SR" else name, parse_strict="silent")
    if isinstance(unit, units.UnrecognizedUnit):
        return None
    if unit.is_equivalent(units.Jy / units.sr) and (area := _solid_angle(cards, geometry)):
        return float(unit.to(units.Jy / units.sr)) * area
    fluxes = (each for each in (units.Jy, units.Jy / units.pix) if unit.is_equivalent(each))
    return next((float(unit.to(each)) for each in fluxes), None)


def _solid_angle(cards: Cards, geometry: Geometry) -> float | None:
    """Return the solid angle, in steradians, of the nominal pixel (of relative area 1).

    With a WCS, PIXAR_SR is used only if the file has an AREA map. Otherwise that keyword is only an
    average, and often refers to another pixel grid.
    """
    stated = cards.positive("PIXAR_SR")
    if geometry.wcs is None or (stated and geometry.nominal_scale):
        return stated
    return float(abs(np.linalg.det(np.radians(geometry.wcs.pixel_scale_matrix))))


def _jansky_of_rate(cards: Cards) -> tuple[str, float] | None:
    """Return the flux calibration keyword and its value in Jy per (stored unit per second)."""
    # For WFC3/UVIS, PHOTFLAM applies to both chips only after FLUXCORR has put them on one scale.
    chip_key, scaled = f"PHTFLAM{cards.text('CCDCHIP')}", cards.text("FLUXCORR") in ("", "COMPLETE")
    key = chip_key if cards.positive(chip_key) and not scaled else "PHOTFLAM"
    per_wavelength, pivot = cards.positive(key), cards.positive("PHOTPLAM")
    if per_wavelength and pivot:
        density = per_wavelength * units.erg / units.s / units.cm**2 / units.AA
        return key, float(density.to_value(units.Jy, units.spectral_density(pivot * units.AA)))
    jansky = cards.positive("PHOTFNU")
    return ("PHOTFNU", jansky) if jansky else None
