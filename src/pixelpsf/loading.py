"""Importing the heavy libraries quickly, and only when they are needed."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def loading_libraries(freeze: bool = False) -> Iterator[None]:
    """Pause the garbage collector, which would repeatedly scan the objects that imports create.

    With `freeze`, all existing objects are also excluded from later collections. That affects the
    whole process, so only the commands ask for it.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if freeze and not gc.get_freeze_count():  # Freezing again would keep a job's garbage.
            gc.freeze()
        if was_enabled:
            gc.enable()
