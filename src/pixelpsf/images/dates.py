"""When an exposure was taken, from the cards as observatories spell them."""

import re
from contextlib import suppress
from datetime import UTC, datetime

import erfa

from pixelpsf.images.header import Cards

_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
# 1886 to 2132. Other values are placeholders.
_MJD_RANGE = (1e4, 1e5)
# The keywords of an exposure's middle and of its start: numbers, and then text.
_MIDDLE_CARDS = ("MJD-AVG", "EXPMID", "MJD-MID"), ("DATE-AVG", "DATE-MID")
_START_CARDS = ("MJD-BEG", "MJD-OBS", "EXPSTART", "MJD", "JD-OBS", "JD"), ("DATE-BEG", "DATE-OBS")
_TIME_CARDS = ("TIME-OBS", "UTSTART", "UT-START", "UTC-OBS", "UT", "UTC", "TIME-BEG")
# In days. Text has more digits than many a number, but may be in local time.
_MJD_TOLERANCE = 0.005
# In seconds, how far other time scales are ahead of TAI.
_AHEAD_OF_TAI = {"TAI": 0.0, "TT": 32.184, "TDB": 32.184, "GPS": -19.0}


def julian_year(mjd: float | None) -> float | None:
    """Convert a modified Julian date to a Julian year, such as 2006.0.

    Parameters
    ----------
    mjd : float or None
        Days.

    Returns
    -------
    float or None
        None for what cannot be the date of an image.
    """
    if mjd is None or not _MJD_RANGE[0] < mjd < _MJD_RANGE[1]:
        return None
    return 2000 + (float(mjd) - erfa.DJM00) / erfa.DJY


def read_epoch(cards: Cards) -> float | None:
    """The Julian year of an observation, for which its day alone is enough."""
    return julian_year(
        mid_exposure(cards, None) or _parse_mjd(_iso_date(cards, _START_CARDS[1])[:10])
    )


def mid_exposure(cards: Cards, seconds: float | None) -> float | None:
    """Find the middle of an exposure.

    Parameters
    ----------
    cards : Cards
        Its header.
    seconds : float or None
        The exposure time, half of which is added where the header gives only the start.

    Returns
    -------
    float or None
        An MJD in UTC; None unless the header tells the time of day.
    """
    first, last = (cards.number(key) for key in ("EXPSTART", "EXPEND"))
    if first and last and julian_year(first) and julian_year(last):
        middle: float | None = (first + last) / 2  # A mosaic's exposures may be years apart.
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
    """Read an MJD from keywords with an MJD or JD, and with a date that may lack its `time`."""
    values = (n - offset for n in map(cards.number, numbers) if n for offset in (0, erfa.DJM0))
    number, text = next(filter(julian_year, values), None), _iso_date(cards, texts)
    if ":" not in text:
        time = re.sub(r"^\d:", r"0\g<0>", time)  # ISO 8601 gives the hour two digits.
        text = f"{text[:10]}T{time}" if ":" in time else ""
    written = _parse_mjd(text)
    return written if written and (not number or abs(written - number) < _MJD_TOLERANCE) else number


def _iso_date(cards: Cards, keys: tuple[str, ...]) -> str:
    """Read a date as ISO 8601, also from YYYY/MM/DD and from FITS's older DD/MM/YY of the 1900s."""
    return re.sub(r"^(\d\d)/(\d\d)/(\d\d)\b", r"19\3-\2-\1", cards.text(*keys)).replace("/", "-")


def _parse_mjd(text: str) -> float | None:
    """Parse an ISO 8601 date, taken as UTC unless it has a zone; None if it is invalid."""
    with suppress(ValueError, OverflowError):
        moment = datetime.fromisoformat(text)
        mjd = (
            moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO
        ).total_seconds() / erfa.DAYSEC
        return mjd if julian_year(mjd) else None
    return None
