"""Showing what a long run is doing."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pixelpsf.commands.launch import printable, say

# A log gets a line this often, so that it grows with the time and not with the stars.
_SECONDS = 3.0


@contextmanager
def showing_progress() -> Iterator[Callable[[str], None]]:
    """Gives a function that is told each stage as it begins.

    A terminal shows the stage beside a spinner. Other output gets it every few seconds.
    """
    from rich.console import Console
    from rich.text import Text

    if (console := Console()).is_terminal:
        with console.status("starting") as status:
            yield lambda stage: status.update(Text(printable(stage)))
        return
    stages, ended = ["starting"], threading.Event()

    def tick() -> None:
        while not ended.wait(_SECONDS):
            say(f"... {stages[0]}")

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield lambda stage: stages.__setitem__(0, stage)
    finally:
        ended.set()
        ticker.join()
