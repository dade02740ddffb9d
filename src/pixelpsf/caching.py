"""A `cached_property` for what threads work on side by side."""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

Value = TypeVar("Value")


def cached_property(method: Callable[[Any], Value]) -> "functools.cached_property[Value]":
    """Python 3.11's has one lock for all instances, so stars would wait for each other."""
    unlocked = functools.cached_property(method)
    vars(unlocked)["lock"] = nullcontext()
    return unlocked
