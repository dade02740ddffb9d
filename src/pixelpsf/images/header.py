"""Reading a FITS header's values, whatever state the header is in."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

from astropy.io import fits

# grizli gives a JWST exposure a Hubble camera's cards, and keeps each true one as O and its name.
_GRIZLI_CARDS = ("TELESCOP", "INSTRUME", "DETECTOR", "FILTER", "PUPIL", "EXP_TYPE", "BUNIT")


class Cards(dict[str, Any]):
    """A header's readable values, by upper-case keyword.

    Its getters take several keywords, and return the first value that is of the right kind.

    Attributes
    ----------
    repeated : frozenset[str]
        The keywords that the header has more than once, with different values.
    """

    repeated: frozenset[str] = frozenset()

    @classmethod
    def from_header(cls, header: fits.Header | Mapping[str, Any]) -> "Cards":
        """Read a FITS header or a dict. Of a repeated keyword, the first value counts."""
        cards = cls()
        if isinstance(header, fits.Header):
            pairs = [(card.keyword, card.value) for card in readable_cards(header)]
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

    @property
    def from_grizli(self) -> bool:
        """Whether these are of a JWST exposure that grizli has made ready for AstroDrizzle."""
        return "OBUNIT" in self and "NDRIZIM" not in self

    def without_grizli_aliases(self) -> "Cards":
        """Return a copy with the true cards in place of those that grizli replaced."""
        kept = {key: f"O{key[:7]}" for key in _GRIZLI_CARDS if self.from_grizli}
        return Cards(self | {key: self[true] for key, true in kept.items() if true in self})

    def text(self, *keys: str) -> str:
        """The first value that is not empty, as upper-case text; "" if there is none."""
        return next(filter(None, (str(self.get(key, "")).strip().upper() for key in keys)), "")

    def number(self, *keys: str) -> float | None:
        """The first value that is a finite number, or None."""
        return next(iter(self._numbers(keys)), None)

    def positive(self, *keys: str) -> float | None:
        """The first value that is a finite number above zero, or None."""
        return next((value for value in self._numbers(keys) if value > 0), None)

    def _numbers(self, keys: tuple[str, ...]) -> list[float]:
        values = (self.get(key) for key in keys)
        numbers = (float(v) for v in values if isinstance(v, Real) and not isinstance(v, bool))
        return list(filter(math.isfinite, numbers))


def readable_cards(header: fits.Header) -> Iterator[fits.Card]:
    """Yield the cards that have a value which astropy can parse."""
    for card in header.cards:
        with suppress(fits.VerifyError, ValueError):
            if card.value not in (fits.card.UNDEFINED, None):
                yield card
