"""Numbers as numpy and astropy hand them over."""

import math
from typing import Any

from pixelpsf.errors import InputError

# One of astropy's, or its name: checking an option loads neither astropy nor numpy.
Unit = Any


def plain_number(name: str, value: Any, *allowed: Unit) -> Any:
    """The Python number in a numpy scalar, a 0-d array, or a Quantity in an `allowed` unit.

    A masked one is NaN. Any other value comes back as it is, for the caller to refuse.
    """
    if not hasattr(value, "item") or getattr(value, "ndim", None) != 0:
        return value
    if getattr(value, "mask", False):
        return math.nan
    if getattr(value, "unit", None) is not None:
        fitting = (u for u in (*allowed, "") if value.unit.is_equivalent(u))
        if (unit := next(fitting, None)) is None:
            wanted = " or in ".join(["a plain number", *map(str, allowed)])
            raise InputError(f"{name} must be {wanted}, not in {value.unit}")
        return float(value.to_value(unit))
    return value.item()


def coordinate(name: str, value: Any, unit: Unit = "pix") -> float:
    """One finite coordinate, in `unit`."""
    number = plain_number(name, value, unit)
    if isinstance(number, bool) or not isinstance(number, int | float) or not math.isfinite(number):
        raise InputError(f"{name} must be one finite number, not {' '.join(repr(value).split())}")
    return float(number)


def known(colour: Any) -> float | None:
    """A colour as a plain number; None if it is None, masked or NaN."""
    number = plain_number("colour", colour, "mag")
    if number is not None and not isinstance(number, int | float):
        raise InputError(f"colour must be a number, not {colour!r}")
    return None if number is None or not math.isfinite(number) else float(number)
