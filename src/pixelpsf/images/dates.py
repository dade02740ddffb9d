"""When an exposure was taken, from the cards as observatories spell them."""

import re
from contextlib import suppress
from datetime import UTC, datetime

import erfa

from pixelpsf.images.cards import Cards

_MJD_ZERO, _MJD_2000, _JD_OF_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC), 51544.5, 2400000.5
# 1886 to 2132. Other values are placeholders.
_MJD_RANGE = (1e4, 1e5)
_DAY = 86400
# Numbers, and then text, that tell the middle and the start.
_MIDDLE = ("MJD-AVG", "EXPMID", "MJD-MID"), ("DATE-AVG", "DATE-MID")
_START = ("MJD-BEG", "MJD-OBS", "EXPSTART", "MJD", "JD-OBS", "JD"), ("DATE-BEG", "DATE-OBS")
_TIME_OF_DAY = ("TIME-OBS", "UTSTART", "UT-START", "UTC-OBS", "UT", "UTC", "TIME-BEG")
# In days. Text has more digits than many a number, but may be in local time.
_ROUNDING = 0.005
# In seconds, how far other time scales are ahead of TAI.
_AHEAD_OF_TAI = {"TAI": 0.0, "TT": 32.184, "TDB": 32.184, "GPS": -19.0}


def julian_year(mjd: float | None) -> float | None:
    """None for what cannot be the date of an image."""
    if mjd is None or not _MJD_RANGE[0] < mjd < _MJD_RANGE[1]:
        return None
    return 2000 + (float(mjd) - _MJD_2000) / 365.25


def epoch(cards: Cards) -> float | None:
    """The Julian year, for which the day alone is enough."""
    return julian_year(mid_exposure(cards, None) or _parsed(_date(cards, _START[1])[:10]))


def mid_exposure(cards: Cards, seconds: float | None) -> float | None:
    """As an MJD in UTC; None unless the header tells the time of day."""
    first, last = (cards.number(key) for key in ("EXPSTART", "EXPEND"))
    if first and last and julian_year(first) and julian_year(last):
        middle: float | None = (first + last) / 2  # A mosaic's exposures may be years apart.
    elif (middle := _instant(cards, *_MIDDLE, "")) is None:
        start = _instant(cards, *_START, cards.text(*_TIME_OF_DAY))
        middle = start and start + min(seconds or 0, _DAY) / 2 / _DAY
    if middle and (scale := cards.text("TIMESYS")) in _AHEAD_OF_TAI:
        leap_seconds = erfa.ufunc.dat(*erfa.jd2cal(_JD_OF_MJD_ZERO, middle))[0]
        middle -= (_AHEAD_OF_TAI[scale] + float(leap_seconds)) / _DAY
    return middle


def _instant(
    cards: Cards, numbers: tuple[str, ...], texts: tuple[str, ...], time: str
) -> float | None:
    values = (
        n - offset for n in map(cards.number, numbers) if n for offset in (0, _JD_OF_MJD_ZERO)
    )
    number, text = next(filter(julian_year, values), None), _date(cards, texts)
    if ":" not in text:
        text = f"{text[:10]}T{'0' * (time[1:2] == ':')}{time}" if ":" in time else ""
    written = _parsed(text)
    return written if written and (not number or abs(written - number) < _ROUNDING) else number


def _date(cards: Cards, keys: tuple[str, ...]) -> str:
    """As ISO 8601 has it, also from YYYY/MM/DD and from FITS's older DD/MM/YY of the 1900s."""
    return re.sub(r"^(\d\d)/(\d\d)/(\d\d)\b", r"19\3-\2-\1", cards.text(*keys)).replace("/", "-")


def _parsed(text: str) -> float | None:
    with suppress(ValueError, OverflowError):
        moment = datetime.fromisoformat(text)
        mjd = (moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO).total_seconds() / _DAY
        return mjd if julian_year(mjd) else None
    return None
