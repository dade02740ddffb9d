"""Tolerant reading of FITS header values, including invalid and repeated cards."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from numbers import Real
from types import MappingProxyType
from typing import Any

from astropy.io import fits
from astropy.wcs import WCS

# grizli overwrites these JWST keywords with Hubble values, and saves each original as "O" + name.
_GRIZLI_CARDS = ("TELESCOP", "INSTRUME", "DETECTOR", "FILTER", "PUPIL", "EXP_TYPE", "BUNIT")
# The keywords that describe how pixels were stored, or that refer to other extensions of the file.
_STORAGE_CARDS = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|N?EXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|EXT(NAME|VER|TYPE)"
    r"|INHERIT|CHECKSUM|DATA(SUM|MIN|MAX)|BAYERPAT|(CPDIS|CPERR|DP\d|D2IM|AXISCORR).*"
)


class Cards(dict[str, Any]):
    """The parseable values of a header, keyed by upper-case keyword.

    `text`, `number` and `positive` take several keywords and return the first suitable value.
    """

    # Keywords that occur more than once with different values.
    repeated: frozenset[str] = frozenset()
    # The cards' comments, which often hold a unit or say what a time refers to.
    comments: Mapping[str, str] = MappingProxyType({})

    @classmethod
    def from_header(cls, header: fits.Header | Mapping[str, Any]) -> "Cards":
        """Read a FITS header or a dict, keeping the first value of any repeated keyword."""
        cards = cls()
        if isinstance(header, fits.Header):
            readable = list(readable_cards(header))
            pairs = [(card.keyword, card.value) for card in readable]
            cards.comments = {card.keyword.upper(): card.comment for card in reversed(readable)}
        else:
            pairs = list(header.items())
        for name, value in pairs:
            key = str(name).upper()
            if value is None or key in ("", "COMMENT", "HISTORY"):
                continue
            if key in cards and str(cards[key]) != str(value):
                cards.repeated |= {key}
            cards.setdefault(key, value)
        return cards

    def updated(self, other: Mapping[str, Any]) -> "Cards":
        """Return a copy in which the values and comments of other cards take precedence."""
        merged = Cards({**self, **other})
        merged.comments = {**self.comments, **dict.fromkeys(other, "")}
        merged.comments |= getattr(other, "comments", {})
        return merged

    @property
    def from_grizli(self) -> bool:
        """Whether the header is from a JWST exposure that grizli prepared for AstroDrizzle."""
        return "OBUNIT" in self and "NDRIZIM" not in self

    def without_grizli_aliases(self) -> "Cards":
        """Return a copy with the original values of the keywords that grizli overwrote."""
        kept = {key: f"O{key[:7]}" for key in _GRIZLI_CARDS if self.from_grizli}
        return self.updated({key: self[true] for key, true in kept.items() if true in self})

    def text(self, *keys: str) -> str:
        """Return the first non-empty value of the keywords as upper-case text, or ""."""
        return next(filter(None, (str(self.get(key, "")).strip().upper() for key in keys)), "")

    def number(self, *keys: str) -> float | None:
        """Return the first value of the keywords that is a finite number, or None."""
        return next(iter(self._numbers(keys)), None)

    def positive(self, *keys: str) -> float | None:
        """Return the first value of the keywords that is a finite positive number, or None."""
        return next((value for value in self._numbers(keys) if value > 0), None)

    def _numbers(self, keys: tuple[str, ...]) -> list[float]:
        values = (self.get(key) for key in keys)
        numbers = (float(v) for v in values if isinstance(v, Real) and not isinstance(v, bool))
        return list(filter(math.isfinite, numbers))


def header_of_copy(cards: Cards, wcs: WCS | None) -> fits.Header:
    """Make the header for a processed copy of an image. Distortion lookup tables are left out."""
    header = fits.Header()
    with warnings.catch_warnings(action="ignore", category=fits.verify.VerifyWarning):
        for key in (key for key in cards if not _STORAGE_CARDS.fullmatch(key)):
            with suppress(ValueError, fits.VerifyError):  # An image's metadata may be any object.
                header[key] = cards[key]
    # A CCDData keeps its WCS apart. A plate solution has no CTYPE, and must not get a second WCS.
    if wcs is not None and not {"CTYPE1", "PLTRAH"} & cards.keys():
        header.update(wcs.to_header(relax=True))
    return header


def readable_cards(header: fits.Header) -> Iterator[fits.Card]:
    """Yield the header cards whose value is defined and can be parsed by astropy."""
    for card in header.cards:
        with suppress(fits.VerifyError, ValueError):
            if card.value not in (fits.card.UNDEFINED, None):
                yield card
