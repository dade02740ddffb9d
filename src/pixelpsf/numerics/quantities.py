"""Convert NumPy scalars and astropy Quantities to Python numbers, without importing either."""

import math
from typing import Any

from pixelpsf.errors import InputError


def plain_number(name: str, value: Any, *allowed: Any) -> Any:
    """Convert a NumPy scalar, 0-d array or Quantity to a Python number (NaN if it is masked).

    A Quantity is converted to the first compatible unit in `allowed`; otherwise it must be
    dimensionless, or an InputError names the option `name`. Other values are returned unchanged.
    """
    if not hasattr(value, "item") or getattr(value, "ndim", None) != 0:
        return value
    if getattr(value, "mask", False):
        return math.nan
    if getattr(value, "unit", None) is not None:
        compatible = (u for u in (*allowed, "") if value.unit.is_equivalent(u))
        if (unit := next(compatible, None)) is None:
            wanted = " or in ".join(["a plain number", *map(str, allowed)])
            raise InputError(f"{name} must be {wanted}, not in {value.unit}")
        return float(value.to_value(unit))
    return value.item()


def plain_coordinate(name: str, value: Any, unit: Any = "pix") -> float:
    """Convert a coordinate to a float in `unit`. Raise InputError unless it is a finite scalar."""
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
