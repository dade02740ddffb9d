"""The package's exception and warning classes, its progress callback, and checks of options."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

# A callback that receives a short description of each stage of a long computation as it begins.
Progress = Callable[[str], None]


def silent(stage: str) -> None:
    """Ignore a progress update. This is the `Progress` callback that shows nothing."""


class InputError(ValueError):
    """The error raised for an unusable file, array or option. Its one-line message names the cause.

    Examples
    --------
    >>> pixelpsf.fit_image("missing.fits")
    Traceback (most recent call last):
    pixelpsf.errors.InputError: missing.fits: no such file
    """


class PixelPSFWarning(UserWarning):
    """The warning issued for a problem that may affect the result but does not stop the analysis.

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
    """Join the first `most` names for a message and count the rest, as in "a, b and 3 more"."""
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def first_line(error: BaseException) -> str:
    """Return the first line of an exception's message, or its type's name if it has no message."""
    return str(error).strip().partition("\n")[0] or type(error).__name__


def require_range(name: str, value: object, low: float, high: float, whole: bool = False) -> None:
    """Raise InputError unless `value` is a number (an integer if `whole`) in [`low`, `high`]."""
    numeric = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not numeric or not low <= value <= high:  # type: ignore[operator]
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{name} must be {kind} from {low:.10g} to {high:.10g}, not {value!r}")


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def require_booleans(options: Any, prefix: str = "") -> None:
    """Raise InputError if a `bool` field of a dataclass holds a string, as "no" would be true."""
    for field in fields(options):
        if field.type is bool and isinstance(value := getattr(options, field.name), str):
            raise InputError(f"{prefix}{field.name} must be true or false, not {value!r}")
