"""What the commands share: starting Hydra, and reporting errors in one line."""

import argparse
import atexit
import functools
import gc
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

import hydra
from hydra._internal.utils import get_args_parser
from hydra.errors import HydraException, InstantiationException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from pixelpsf.commands.arguments import overruled, to_overrides
from pixelpsf.commands.configs import help_text
from pixelpsf.commands.typos import explain, no_such_option, unread
from pixelpsf.errors import InputError, PixelPSFWarning
from pixelpsf.io.files import bundled

T = TypeVar("T")

# The options of each command that a shell may spread over several words.
_LISTS = {"sample": ("input",), "train": ("input",), "download": ("grids", "frames")}
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


class Failed(Exception):
    """A job failed, and has said why. Unlike SystemExit, it lets a multirun's other jobs finish."""


@contextmanager
def _help_unchecked() -> Iterator[None]:
    """From Python 3.14, argparse refuses help that is not a string, as one of Hydra 1.3's is."""
    argparse.ArgumentParser._check_help = lambda *_: None  # type: ignore[attr-defined,method-assign]
    try:
        yield
    finally:
        del argparse.ArgumentParser._check_help  # type: ignore[attr-defined]


def _read_arguments(arguments: list[str], command: str) -> tuple[list[str], list[str], bool]:
    """The overrides, Hydra's own flags with their values, and whether this is a multirun."""
    parser = get_args_parser()
    parsed, unknown = parser.parse_known_intermixed_args(arguments)
    if unknown:
        typed, known = unknown[0].partition("=")[0], parser._option_string_actions
        raise InputError(no_such_option(typed, command, parsed.overrides, known))
    flags = [argument for argument in arguments if argument != "--"]
    for word in parsed.overrides:
        flags.remove(word)
    multirun = parsed.multirun or "hydra.mode=MULTIRUN" in parsed.overrides
    return to_overrides(parsed.overrides, _LISTS[command], multirun), flags, multirun


@_help_unchecked()
def launch(task: Callable[[DictConfig], Any], command: str) -> None:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # Or Python would search every object for garbage as it ends.
    try:
        overrides, flags, multirun = _read_arguments(sys.argv[1:], command)
    except InputError as error:
        _stop(str(error))
    for note in (*overruled(overrides), *unread(command, overrides)):
        say(note, "warning")
    sys.argv[1:] = [*overrides, *flags]

    @functools.wraps(task)
    def alone(config: DictConfig) -> Any:
        try:
            return task(config)
        except Failed:
            raise SystemExit(1) from None

    # With this, Hydra raises errors for us to report, where it would print a traceback.
    os.environ.setdefault("HYDRA_FULL_ERROR", "1")
    start = hydra.main(str(bundled("conf") / command), "config", version_base="1.3")
    try:
        if flags in (["-h"], ["--help"]):
            print(help_text(command, overrides))
        else:
            start(task if multirun else alone)()
    except Failed as failure:  # A launcher may have kept the job's own output in a log.
        _stop(str(failure))
    except HydraException as error:
        _stop(explain(error, command, overrides))


@contextmanager
def loading_libraries() -> Iterator[None]:
    """For the heavy imports, which wait until the options have been checked.

    They make a million lasting objects, which the collector would visit again and again.
    """
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # A later job of a multirun would freeze this one's garbage.
            gc.freeze()
        gc.enable()


def _stop(message: str) -> NoReturn:
    say(message, "error")
    raise SystemExit(1) from None


def as_list(value: Any) -> list[str]:
    """An option that may be a [list], one name, or null."""
    return [str(item) for item in (value if isinstance(value, list) else [value] * bool(value))]


def build(node: DictConfig) -> Any:
    """Instantiate a config node's `_target_`, with its own error if it refuses its options."""
    try:
        return hydra.utils.instantiate(node, _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
        if isinstance(cause, InputError | OSError):
            raise cause from None
        raise InputError(str(cause).splitlines()[0]) from None


def build_group(kind: type[T], config: DictConfig, group: str, **more: Any) -> T:
    """The options of a group that has no `_target_`, as a dataclass."""
    given = plain(config[group])
    if unknown := given.keys() - (inspect.signature(kind).parameters.keys() - more.keys()):
        raise InputError(f"there is no option {group}.{min(unknown)}")
    return kind(**given, **more)


def plain(node: DictConfig) -> Any:
    return OmegaConf.to_container(node, resolve=True)


def printable(message: str) -> str:
    """One line, which file names and header text cannot break, or steer the terminal with."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in message)


def say(message: str, level: str = "") -> None:
    stream = sys.stderr if level else sys.stdout
    stream.write(printable(f"{level}: {message}" if level else message) + "\n")
    stream.flush()


@contextmanager
def one_line_errors() -> Iterator[None]:
    """Show our warnings as plain lines, and exit on bad input without a traceback."""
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
            raise Failed(text) from None
        except KeyboardInterrupt:
            say("interrupted; run the same command again to resume", "error")
            raise SystemExit(130) from None
