"""photutils models that it cannot mistake for each other.

photutils 3.0 remembers the model that it fits to a group of sources by the name of the PSF's class.
A second PSF of that class, such as the next draw, would silently be fitted as the first.
"""

import uuid
from typing import Any


def unique_subclass(model_class: type) -> type:
    """Subclass a model under a unique name. Pickle cannot find that, so a copy gets another."""

    def reduce(model: Any, _: int) -> tuple[Any, ...]:
        return _new_instance, (model_class,), vars(model)

    name = f"{model_class.__name__}_{uuid.uuid4().hex[:8]}"
    return type(name, (model_class,), {"__module__": __name__, "__reduce_ex__": reduce})


def _new_instance(model_class: type) -> object:
    return object.__new__(unique_subclass(model_class))
