"""Saying what was meant by an option that does not exist."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from difflib import SequenceMatcher

from hydra.errors import HydraException, MissingConfigException

from pixelpsf.commands.configs import option_keys


def explain(error: HydraException, command: str, overrides: Sequence[str]) -> str:
    """Hydra's error in one line. The `+` that it advises adds an option that nothing reads."""
    if isinstance(error, MissingConfigException) and error.options:
        group, _, value = str(error.missing_cfg_file).rpartition("/")
        return (
            f"there is no {group}={value}; the nearest is {group}={_nearest(value, error.options)} "
            f"(of {', '.join(error.options)})"
        )
    if unknown := re.match(r"Could not override '(.+?)'", str(error)):
        return no_such_option(unknown[1], command, overrides)
    text = re.split("Config search path|To append to|Either remove", str(error))[0]
    return " ".join(text.split())


def no_such_option(
    typed: str, command: str, overrides: Sequence[str], flags: Iterable[str] = ()
) -> str:
    return _no_such_option(typed, option_keys(command, overrides) | dict.fromkeys(flags, ""))


def _no_such_option(typed: str, options: Mapping[str, str]) -> str:
    nearest = _nearest(typed, options)
    if nearest == typed and options[nearest]:
        return f"{typed}= needs {options[nearest]}"
    needs = f", with {options[nearest]}" if options[nearest] else ""
    ending = "" if nearest.startswith("-") else "="
    return f"there is no option {typed}; the nearest is {nearest}{ending}{needs}"


def unread(command: str, overrides: Sequence[str]) -> Iterator[str]:
    """A line for each typo that a `+` lets through. Nested keys may be passed on, so are left."""
    for override in overrides:
        added = re.match(r"\++([\w-]+)=", override)
        if added and added[1] not in (options := option_keys(command, overrides)):
            yield _no_such_option(added[1], options)


def _nearest(typed: str, names: Iterable[str]) -> str:
    def likeness(name: str) -> tuple[float, float]:
        """The last parts count too, so that `threshold` finds `detection.threshold`."""
        one, other = typed.lower().lstrip("-"), name.lower().lstrip("-")
        whole = SequenceMatcher(None, one, other).ratio()
        last = SequenceMatcher(None, one.rpartition(".")[2], other.rpartition(".")[2]).ratio()
        return whole if name.startswith("hydra") else max(whole, last), whole

    return max(names, key=likeness)
