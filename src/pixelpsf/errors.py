"""What the package raises, warns about and reports."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

# Is told each stage of some long work, in a few words, as it begins.
Progress = Callable[[str], None]


def silent(stage: str) -> None:
    """The `Progress` that shows nothing."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause, and fits on one line.

    Examples
    --------
    >>> pixelpsf.fit_image("missing.fits")
    Traceback (most recent call last):
    pixelpsf.errors.InputError: missing.fits: no such file
    """


class PixelPSFWarning(UserWarning):
    """The work goes on, but the user should know something about its result.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=pixelpsf.PixelPSFWarning):
    ...     cutout = pixelpsf.Cutout.from_image(data, 100 * variance, x=30.3, y=28.6)
    Traceback (most recent call last):
    pixelpsf.errors.PixelPSFWarning: ...
    """


def warn(message: str) -> None:
    warnings.warn(message, PixelPSFWarning, stacklevel=3)


def first_few(names: Iterable[str], most: int) -> str:
    """For a message: "a, b and 3 more"."""
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def first_line(error: BaseException) -> str:
    """For a message: another library's error, which may have many lines or none."""
    return str(error).strip().partition("\n")[0] or type(error).__name__


def require_range(name: str, value: object, low: float, high: float, whole: bool = False) -> None:
    """Refuse an option that is not a number from `low` to `high`."""
    numeric = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not numeric or not low <= value <= high:  # type: ignore[operator]
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{name} must be {kind} from {low:.10g} to {high:.10g}, not {value!r}")


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def require_switches(options: Any, prefix: str = "") -> None:
    """Refuse a word in any `bool` field of a dataclass: `no` and `off` would count as true."""
    for field in fields(options):
        if field.type is bool and isinstance(value := getattr(options, field.name), str):
            raise InputError(f"{prefix}{field.name} must be true or false, not {value!r}")
