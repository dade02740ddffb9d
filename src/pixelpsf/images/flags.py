"""The meaning of the bits of a data-quality array, from their names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any

from pixelpsf.images.conventions import names_for

_BITS = 63


@dataclass(frozen=True)
class Flags:
    """Bit masks that interpret a data-quality array. By default, any set bit marks a bad pixel."""

    usable: int = 0  # Bits that do not make a pixel bad.
    saturated: int = 0  # Bits that identify a bad pixel as saturated.
    cosmic_ray: int = 0  # Bits that identify a bad pixel as a cosmic-ray hit.
    do_not_use: int = 0  # The pipeline's general rejection bit, set along with a specific reason.

    @classmethod
    def named(cls, /, **values: int) -> "Flags":
        """Interpret bits, given as NAME=value, by the table of `conventions`."""

        def bits(kind: str) -> int:
            pattern = re.compile("|".join(names_for(f"{kind}_bits")))
            return reduce(or_, (v for name, v in values.items() if pattern.fullmatch(name)), 0)

        summary = bits("summary")
        usable = ~(summary | bits("unusable")) if summary else bits("harmless")
        return cls(usable, bits("saturated"), bits("cosmic_ray"), summary)


def bits_in_header(cards: Mapping[str, Any]) -> dict[str, int]:
    """Read the names and values of a mask's bits from its header.

    A card such as MP_SAT = 1 gives a bit's number. Or else MSKN0001 = 'SAT' names a bit, and
    MSKM0001 = 2 gives its value.
    """
    numbered, values = re.compile(rf"(?:{'|'.join(names_for('bit_prefixes'))})(\w+)"), {}
    for key, value in cards.items():
        if (match := numbered.fullmatch(key)) and value in range(_BITS):
            values[match[1]] = 1 << int(value)
        elif match := re.fullmatch(r"MSKN(\d{1,4})", key):
            stated = cards.get(f"MSKM{match[1]}", 1 << int(match[1]))
            if isinstance(stated, int) and 0 < stated < 1 << _BITS:
                values[str(value).strip().upper()] = stated
    return values
