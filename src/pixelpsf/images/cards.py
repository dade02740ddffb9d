"""Header values, whatever state the header is in."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

from astropy.io import fits

# grizli gives a JWST exposure a Hubble camera's cards, and keeps each true one as O and its name.
_DISGUISED = ("TELESCOP", "INSTRUME", "DETECTOR", "FILTER", "PUPIL", "EXP_TYPE", "BUNIT")


class Cards(dict[str, Any]):
    """A header's readable values. Of several keywords, the first that has a fit value counts.

    Attributes
    ----------
    repeated : frozenset[str]
        The keywords that the header has more than once, with different values.
    """

    repeated: frozenset[str] = frozenset()

    @classmethod
    def of(cls, header: fits.Header | Mapping[str, Any]) -> "Cards":
        cards = cls()
        pairs = header.items() if not isinstance(header, fits.Header) else readable_cards(header)
        for name, value, *_ in pairs:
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

    def undisguised(self) -> "Cards":
        kept = {key: f"O{key[:7]}" for key in _DISGUISED if self.from_grizli}
        return Cards(self | {key: self[true] for key, true in kept.items() if true in self})

    def text(self, *keys: str) -> str:
        """In upper case; "" if there is none."""
        return next(filter(None, (str(self.get(key, "")).strip().upper() for key in keys)), "")

    def number(self, *keys: str) -> float | None:
        return next(iter(self._numbers(keys)), None)

    def positive(self, *keys: str) -> float | None:
        return next((value for value in self._numbers(keys) if value > 0), None)

    def _numbers(self, keys: tuple[str, ...]) -> list[float]:
        values = (self.get(key) for key in keys)
        numbers = (float(v) for v in values if isinstance(v, Real) and not isinstance(v, bool))
        return list(filter(math.isfinite, numbers))


def readable_cards(header: fits.Header) -> Iterator[fits.Card]:
    for card in header.cards:
        with suppress(fits.VerifyError, ValueError):
            if card.value is not fits.card.UNDEFINED and card.value is not None:
                yield card
