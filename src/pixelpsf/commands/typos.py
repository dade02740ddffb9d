"""Saying what was meant by an option that does not exist."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from difflib import SequenceMatcher
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf

from pixelpsf.files import bundled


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
    options = _options(command, overrides) | dict.fromkeys(flags, "")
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
        if added and added[1] not in _options(command, overrides):
            yield no_such_option(added[1], command, overrides)


def _nearest(typed: str, names: Iterable[str]) -> str:
    def likeness(name: str) -> tuple[float, float]:
        """The last parts count too, so that `threshold` finds `detection.threshold`."""
        one, other = typed.lower().lstrip("-"), name.lower().lstrip("-")
        whole = SequenceMatcher(None, one, other).ratio()
        last = SequenceMatcher(None, one.rpartition(".")[2], other.rpartition(".")[2]).ratio()
        return whole if name.startswith("hydra") else max(whole, last), whole

    return max(names, key=likeness)


def _options(command: str, overrides: Sequence[str]) -> dict[str, str]:
    """Every option's key, with the choices that it needs if the command line has not made one."""
    folder = bundled("conf") / command
    with initialize_config_dir(str(folder), version_base="1.3"):
        groups = list(compose("config", return_hydra_config=True).hydra.runtime.choices)
        chosen = [override for override in overrides if override.partition("=")[0] in groups]
        at_hand = dict.fromkeys([*groups, *(_keys_with(chosen) or _keys_with([]))], "")
        elsewhere: dict[str, list[str]] = {}
        for file in sorted(folder.glob("*/*.yaml")):
            group, choice = file.parent.name, f"{file.parent.name}={file.stem}"
            for key in _keys_with([choice]):
                if key.startswith(f"{group}.") and key not in at_hand:
                    elsewhere.setdefault(key, []).append(choice)
    return at_hand | {key: " or ".join(choices) for key, choices in elsewhere.items()}


def _keys_with(choices: list[str]) -> list[str]:
    with suppress(HydraException):  # As for a sweep, or a plugin that is not installed.
        config = compose("config", choices, return_hydra_config=True)
        return list(_keys(OmegaConf.to_container(config)))
    return []


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for name, child in node.items() if isinstance(node, Mapping) else ():
        if name != "_target_":
            yield f"{prefix}{name}"
            yield from _keys(child, f"{prefix}{name}.")
