"""Converting numpy scalars and astropy Quantities to Python numbers, with neither imported."""

import math
from typing import Any

from pixelpsf.errors import InputError


def plain_number(name: str, value: Any, *allowed: Any) -> Any:
    """Convert a numpy scalar, a 0-d array or a Quantity to a Python number.

    Parameters
    ----------
    name : str
        The option's name, for the error message.
    value : object
        What the user gave.
    *allowed : str or astropy.units.Unit
        A Quantity is converted to the first of these that it can be, and otherwise refused.

    Returns
    -------
    object
        The number, or NaN if it is masked. Any other value is unchanged, for the caller to refuse.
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


def plain_coordinate(name: str, value: Any, unit: Any = "pix") -> float:
    """Convert the coordinate `name` to a float in `unit`, and refuse all but one finite number."""
    number = plain_number(name, value, unit)
    if isinstance(number, bool) or not isinstance(number, int | float) or not math.isfinite(number):
        raise InputError(f"{name} must be one finite number, not {' '.join(repr(value).split())}")
    return float(number)


def plain_colour(colour: Any) -> float | None:
    """Convert a source's colour to a float in magnitudes; None if it is None, masked or NaN."""
    number = plain_number("colour", colour, "mag")
    if number is not None and not isinstance(number, int | float):
        raise InputError(f"colour must be a number, not {colour!r}")
    return None if number is None or not math.isfinite(number) else float(number)
