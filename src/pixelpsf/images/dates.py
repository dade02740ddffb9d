"""Reading the date and time of an exposure from the header keywords of many observatories."""

import re
import warnings
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

import erfa
import numpy as np
from astropy import constants
from astropy.coordinates import get_body_barycentric
from astropy.time import Time
from astropy.utils import iers

from pixelpsf.images.conventions import names_for
from pixelpsf.images.header import Cards
from pixelpsf.psf.grid import Array

SECONDS_PER_DAY = erfa.DAYSEC
_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
# Range of plausible MJDs (years 1886 to 2132). Values outside it are treated as placeholders.
_MJD_RANGE = (1e4, 1e5)
# The keywords whose time of day completes a bare date, for the start and for the end.
_CLOCK_CARDS = {
    "start": ("TIME-OBS", "UTSTART", "UT-START", "UTC-OBS", "UT", "UTC", "TIME-BEG"),
    "end": ("TIME-END", "UTSTOP", "UTEND", "UT-END", "UT-STOP", "UTC-END"),
}
# The words by which a card's comment says which moment of the exposure it gives.
_MOMENTS = {
    "start": re.compile(r"\b(start|begin|open)", re.I),
    "middle": re.compile(r"\bmid(dle|point|exp\w*)?\b|\bcent(er|re) of (the )?(exp|obs|int)", re.I),
    "end": re.compile(r"\b(end(ed|ing)?|stop(ped)?|finish(ed)?|closed?)\b", re.I),
}
# A calendar date and an MJD that differ by more days than this, and than their precision, disagree.
# The MJD is then used, since the date may be in local time.
_MJD_TOLERANCE = 0.005
# Two cards within this many seconds of each other give the same moment.
_SAME_SECONDS = 1.0
# The offset of each time scale from TAI, in seconds.
_AHEAD_OF_TAI = {"TAI": 0.0, "TT": 32.184, "TDB": 32.184, "GPS": -19.0}
# The seconds in each unit of time, by a pattern for its symbol or name.
_UNITS = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|millisec\w*": 1e-3,
    r"us|usecs?|microsec\w*": 1e-6,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": SECONDS_PER_DAY,
}


class _Stamp(NamedTuple):
    """A time in the header."""

    mjd: float  # In UTC.
    precision: float  # The value of its last digit, in days.
    is_text: bool


def julian_year(mjd: float | None) -> float | None:
    """Convert an MJD to a Julian year such as 2006.0. Return None if the MJD is implausible."""
    if mjd is None or not _MJD_RANGE[0] < mjd < _MJD_RANGE[1]:
        return None
    return 2000 + (float(mjd) - erfa.DJM00) / erfa.DJY


def read_epoch(cards: Cards) -> float | None:
    """Return the Julian year of an observation. A date without a time of day is sufficient."""
    days = (_parse_mjd(_iso_date(cards, key)[:10]) for key in names_for("start_cards"))
    return julian_year(mid_exposure(cards, None) or next(filter(None, days), None))


def exposure_length(cards: Cards) -> float | None:
    """Return the exposure time in seconds. Its unit is in its card's comment, or else TIMEUNIT."""
    for key in names_for("length_cards"):
        if value := cards.positive(key):
            value *= (cards.positive("COADDS") or 1) if key == "ITIME" else 1
            if unit := _seconds_in(cards.comments.get(key, "")):
                return value * unit
            # Many headers that count their dates in days still give the exposure in seconds.
            seconds = value * (_seconds_in(f"[{cards.text('TIMEUNIT')}]") or 1)
            return seconds if seconds < SECONDS_PER_DAY else value
    return None


def _seconds_in(comment: str) -> float | None:
    """Find a unit of time in a comment: in brackets, or else as a word of two or more letters."""
    words = re.findall(r"[\[(]\s*(\w+)\s*[\])]", comment) + re.findall(r"[A-Za-z]{2,}", comment)
    found = (n for word in words for unit, n in _UNITS.items() if re.fullmatch(unit, word, re.I))
    return next(found, None)


def mid_exposure(cards: Cards, seconds: float | None) -> float | None:
    """Return the exposure's midpoint as a UTC MJD, or None if the header has no time of day.

    If the header gives only the start or the end, the midpoint is half of `seconds` from it.
    """
    first, last = (_read_stamp(cards, key, ()) for key in ("EXPSTART", "EXPEND"))
    if first and last:  # Drizzle updates these two, and leaves the others from one exposure.
        return (first[0].mjd + last[0].mjd) / 2
    start, middle, end = _moments(cards)
    if middle or (start and end and start <= end):
        return middle or ((start or 0) + (end or 0)) / 2
    half = min(seconds or 0, SECONDS_PER_DAY) / 2 / SECONDS_PER_DAY
    return start + half if start else end and end - half


def timing_warning(cards: Cards, seconds: float | None) -> str:
    """Word a warning if the header dates an exposure but does not give its midpoint, or else ""."""
    start, middle, end = _moments(cards)
    if seconds or middle or bool(start) == bool(end):
        return ""
    return (
        f"no header card gives the exposure's length, so mjd is its {'start' if start else 'end'} "
        "and not its middle; give exposure_time="
    )


def without_dates(cards: Cards) -> Cards:
    """Return a copy of a header without the keywords that date an exposure."""
    kept = cards.updated({})
    for moment in _MOMENTS:
        for key in names_for(f"{moment}_cards"):
            kept.pop(key, None)
    return kept


def _moments(cards: Cards) -> list[float | None]:
    """Read the UTC MJDs of an exposure's start, middle and end.

    A card's comment overrules its keyword, as when DATE-OBS is said to be the end.
    """
    stamps: dict[str, list[_Stamp]] = {moment: [] for moment in _MOMENTS}
    for moment in _MOMENTS:
        for key in names_for(f"{moment}_cards"):
            if found := _read_stamp(cards, key, _CLOCK_CARDS.get(moment, ())):
                said = (name for name, words in _MOMENTS.items() if words.search(found[1]))
                stamps[next(said, moment)].append(found[0])
    # A start that equals a stated end or middle is the same stamp, in a card without a comment.
    later = [*stamps["middle"], *stamps["end"]]
    stamps["start"] = [s for s in stamps["start"] if not any(_same(s, t) for t in later)]
    return list(map(_most_precise, stamps.values()))


def _same(first: _Stamp, second: _Stamp) -> bool:
    return abs(first.mjd - second.mjd) * SECONDS_PER_DAY < _SAME_SECONDS


def _most_precise(stamps: list[_Stamp]) -> float | None:
    """Choose between the first number and the first calendar date that give one moment."""
    number, text = (next((s for s in stamps if s.is_text == kind), None) for kind in (False, True))
    if number is None or text is None:
        return stamps[0].mjd if stamps else None
    agree = abs(number.mjd - text.mjd) < max(_MJD_TOLERANCE, number.precision, text.precision)
    return text.mjd if agree and text.precision <= number.precision else number.mjd


def _read_stamp(cards: Cards, key: str, clocks: tuple[str, ...]) -> tuple[_Stamp, str] | None:
    """Read an MJD, a Julian date or a calendar date, and the comments that describe it.

    The first of the keywords `clocks` that the header has gives a bare date its time of day.
    """
    comment, text = cards.comments.get(key, ""), _iso_date(cards, key)
    if number := cards.number(key):
        mjd = next(filter(julian_year, (number, number - erfa.DJM0)), None)
        precision = 10.0 ** -len(f"{number:.15g}".partition(".")[2])
    else:
        if ":" not in text and (clock := next((k for k in clocks if ":" in cards.text(k)), None)):
            # ISO 8601 requires a two-digit hour.
            text = f"{text[:10]}T" + re.sub(r"^\d:", r"0\g<0>", cards.text(clock))
            comment = cards.comments.get(clock, "") or comment
        mjd = _parse_mjd(text) if ":" in text else None
        digits = re.search(r":\d\d:\d\d\.?(\d*)", text)
        precision = (10.0 ** -len(digits[1]) if digits else 60) / SECONDS_PER_DAY
        precision = 1.0 if mjd is not None and mjd % 1 == 0 else precision  # A placeholder.
    if mjd is None:
        return None
    in_utc = text.endswith("Z") or re.search(r"\bUTC\b", comment)
    if not in_utc and (scale := cards.text("TIMESYS")) in _AHEAD_OF_TAI:
        leap_seconds = erfa.ufunc.dat(*erfa.jd2cal(erfa.DJM0, mjd))[0]
        mjd -= (_AHEAD_OF_TAI[scale] + float(leap_seconds)) / SECONDS_PER_DAY
    return _Stamp(mjd, precision, not number), comment


def _iso_date(cards: Cards, key: str) -> str:
    """Read a date as ISO 8601 text, converting YYYY/MM/DD and the old FITS DD/MM/YY (1900s)."""
    return re.sub(r"^(\d\d)/(\d\d)/(\d\d)\b", r"19\3-\2-\1", cards.text(key)).replace("/", "-")


def _parse_mjd(text: str) -> float | None:
    """Convert an ISO 8601 date to an MJD, assuming UTC if it has no zone; None if invalid."""
    with suppress(ValueError, OverflowError):
        moment = datetime.fromisoformat(text)
        elapsed = moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO
        mjd = elapsed.total_seconds() / SECONDS_PER_DAY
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
