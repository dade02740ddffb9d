"""The check of options that are on or off."""

from dataclasses import fields
from typing import Any

from pixelpsf.errors import InputError


def require_switches(options: Any, prefix: str = "") -> None:
    """Refuse a word in any `bool` field of a dataclass: `no` and `off` would count as true."""
    for field in fields(options):
        if field.type is bool and isinstance(value := getattr(options, field.name), str):
            raise InputError(f"{prefix}{field.name} must be true or false, not {value!r}")
