"""photutils models that it cannot mistake for each other.

photutils 3.0 remembers the model that it fits to a group of sources by the name of the PSF's class.
A second PSF of that class, such as the next draw, would silently be fitted as the first.
"""

import uuid
from typing import Any


def distinct(kind: type) -> type:
    """A subclass with a name of its own. Pickle cannot find that, so a copy gets another."""

    def taken_apart(model: Any, _: int) -> tuple[Any, ...]:
        return _blank, (kind,), vars(model)

    name = f"{kind.__name__}_{uuid.uuid4().hex[:8]}"
    return type(name, (kind,), {"__module__": __name__, "__reduce_ex__": taken_apart})


def _blank(kind: type) -> object:
    return object.__new__(distinct(kind))
