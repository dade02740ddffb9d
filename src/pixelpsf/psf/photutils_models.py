"""Give each photutils PSF model a unique class name, to avoid stale entries in photutils' cache.

photutils 3.0 caches the model for a group of sources by the name of the PSF's class. A second PSF
of the same class, such as the next posterior draw, would silently be replaced by the first.
"""

import uuid
from typing import Any


def unique_subclass(model_class: type) -> type:
    """Return a uniquely named subclass of a model. An unpickled instance gets a new subclass."""

    def reduce(model: Any, _: int) -> tuple[Any, ...]:
        return _new_instance, (model_class,), vars(model)

    name = f"{model_class.__name__}_{uuid.uuid4().hex[:8]}"
    return type(name, (model_class,), {"__module__": __name__, "__reduce_ex__": reduce})


def _new_instance(model_class: type) -> object:
    return object.__new__(unique_subclass(model_class))
