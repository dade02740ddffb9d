"""Terminal output of the commands: one-line messages, one-line errors and progress updates."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from omegaconf.errors import OmegaConfBaseException

from pixelpsf.errors import InputError, PixelPSFWarning, Progress

# Seconds between progress lines in a log. A fixed interval keeps the log short for many stars.
_LOG_INTERVAL = 3.0


class JobFailed(Exception):
    """Raised after a job's error has been printed. Unlike SystemExit, it lets a multirun go on."""


def _escape(message: str) -> str:
    """Escape control characters, so that a file name or header cannot send terminal commands."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in message)


def say(message: str, level: str = "") -> None:
    """Print one line to stdout, or to stderr with a prefix if `level` (e.g. "warning") is given."""
    stream = sys.stderr if level else sys.stdout
    stream.write(_escape(f"{level}: {message}" if level else message) + "\n")
    stream.flush()


@contextmanager
def one_line_errors() -> Iterator[None]:
    """Print pixelpsf's warnings and input errors as single lines; an error raises `JobFailed`."""
    default = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        if issubclass(category, PixelPSFWarning):
            say(str(message), "warning")
        else:
            default(message, category, *rest, **more)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        except (InputError, OSError, OmegaConfBaseException) as error:
            text = str(error)
            text = text.splitlines()[0] if isinstance(error, OmegaConfBaseException) else text
            say(text, "error")
            raise JobFailed(text) from None
        except KeyboardInterrupt:
            say("interrupted; run the same command again to resume", "error")
            raise SystemExit(130) from None


@contextmanager
def showing_progress() -> Iterator[Progress]:
    """Yield a callback that displays the name of the current processing stage.

    A terminal shows the stage beside a spinner. Redirected output gets a line every few seconds.
    """
    from rich.console import Console
    from rich.text import Text

    if (console := Console()).is_terminal:
        with console.status("starting") as status:
            yield lambda stage: status.update(Text(_escape(stage)))
        return
    stages, ended = ["starting"], threading.Event()

    def tick() -> None:
        while not ended.wait(_LOG_INTERVAL):
            say(f"... {stages[-1]}")

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield stages.append
    finally:
        ended.set()
        ticker.join()
