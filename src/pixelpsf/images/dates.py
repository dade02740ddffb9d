"""Reading the date and time of an exposure from the header keywords of many observatories."""

import re
import warnings
from contextlib import suppress
from datetime import UTC, datetime

import erfa
import numpy as np
from astropy import constants
from astropy.coordinates import get_body_barycentric
from astropy.time import Time
from astropy.utils import iers

from pixelpsf.images.header import Cards
from pixelpsf.psf.grid import Array

_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
# Range of plausible MJDs (years 1886 to 2132). Values outside it are treated as placeholders.
_MJD_RANGE = (1e4, 1e5)
# Keywords for an exposure's midpoint and start, each as (MJD or JD keywords, date-string keywords).
_MIDDLE_CARDS = ("MJD-AVG", "EXPMID", "MJD-MID"), ("DATE-AVG", "DATE-MID")
_START_CARDS = ("MJD-BEG", "MJD-OBS", "EXPSTART", "MJD", "JD-OBS", "JD"), ("DATE-BEG", "DATE-OBS")
_TIME_CARDS = ("TIME-OBS", "UTSTART", "UT-START", "UTC-OBS", "UT", "UTC", "TIME-BEG")
# A date string is preferred to a numeric MJD if they agree within this many days. The string is
# often more precise, but may be in local time.
_MJD_TOLERANCE = 0.005
# The offset of each time scale from TAI, in seconds.
_AHEAD_OF_TAI = {"TAI": 0.0, "TT": 32.184, "TDB": 32.184, "GPS": -19.0}


def julian_year(mjd: float | None) -> float | None:
    """Convert an MJD to a Julian year such as 2006.0. Return None if the MJD is implausible."""
    if mjd is None or not _MJD_RANGE[0] < mjd < _MJD_RANGE[1]:
        return None
    return 2000 + (float(mjd) - erfa.DJM00) / erfa.DJY


def read_epoch(cards: Cards) -> float | None:
    """Return the Julian year of an observation. A date without a time of day is sufficient."""
    return julian_year(
        mid_exposure(cards, None) or _parse_mjd(_iso_date(cards, _START_CARDS[1])[:10])
    )


def mid_exposure(cards: Cards, seconds: float | None) -> float | None:
    """Return the exposure's midpoint as a UTC MJD, or None if the header has no time of day.

    If the header gives only the start, half of the exposure time `seconds` is added.
    """
    first, last = (cards.number(key) for key in ("EXPSTART", "EXPEND"))
    if first and last and julian_year(first) and julian_year(last):
        middle: float | None = (first + last) / 2  # A mosaic may span years, so ignore `seconds`.
    elif (middle := _read_mjd(cards, *_MIDDLE_CARDS, "")) is None:
        start = _read_mjd(cards, *_START_CARDS, cards.text(*_TIME_CARDS))
        middle = start and start + min(seconds or 0, erfa.DAYSEC) / 2 / erfa.DAYSEC
    if middle and (scale := cards.text("TIMESYS")) in _AHEAD_OF_TAI:
        leap_seconds = erfa.ufunc.dat(*erfa.jd2cal(erfa.DJM0, middle))[0]
        middle -= (_AHEAD_OF_TAI[scale] + float(leap_seconds)) / erfa.DAYSEC
    return middle


def _read_mjd(
    cards: Cards, numbers: tuple[str, ...], texts: tuple[str, ...], time: str
) -> float | None:
    """Read an MJD from numeric (MJD or JD) or date keywords. `time` completes a bare date."""
    values = (n - offset for n in map(cards.number, numbers) if n for offset in (0, erfa.DJM0))
    number, text = next(filter(julian_year, values), None), _iso_date(cards, texts)
    if ":" not in text:
        time = re.sub(r"^\d:", r"0\g<0>", time)  # ISO 8601 requires a two-digit hour.
        text = f"{text[:10]}T{time}" if ":" in time else ""
    written = _parse_mjd(text)
    return written if written and (not number or abs(written - number) < _MJD_TOLERANCE) else number


def _iso_date(cards: Cards, keys: tuple[str, ...]) -> str:
    """Read a date as ISO 8601 text, converting YYYY/MM/DD and the old FITS DD/MM/YY (1900s)."""
    return re.sub(r"^(\d\d)/(\d\d)/(\d\d)\b", r"19\3-\2-\1", cards.text(*keys)).replace("/", "-")


def _parse_mjd(text: str) -> float | None:
    """Convert an ISO 8601 date to an MJD, assuming UTC if it has no zone; None if invalid."""
    with suppress(ValueError, OverflowError):
        moment = datetime.fromisoformat(text)
        mjd = (
            moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO
        ).total_seconds() / erfa.DAYSEC
        return mjd if julian_year(mjd) else None
    return None


def barycentric_dates(mjd: float | None, ra: Array, dec: Array) -> Array:
    """Convert a UTC date to the barycentric Julian date (TDB) of each direction, in degrees.

    The observer is taken to be at the Earth's centre, which is right to 0.02 s from the ground or
    from a low orbit, and to 5 s from L2. Nothing is downloaded.
    """
    if mjd is None:
        return np.full(len(ra), np.nan)
    # Dates beyond the bundled table of leap seconds cause warnings.
    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings(action="ignore"):
        time = Time(mjd, format="mjd", scale="utc").tdb
        earth = get_body_barycentric("earth", time, "builtin").xyz / constants.c
        return time.jd + erfa.s2c(np.radians(ra), np.radians(dec)) @ earth.to_value("day")
