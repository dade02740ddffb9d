"""Generate the --help text, and suggestions for mistyped options, from the files in `conf/`."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from difflib import SequenceMatcher
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf

from pixelpsf.io.files import bundled_folder


def help_text(command: str, overrides: Sequence[str]) -> str:
    """Return the --help text: the config groups, and all options with `overrides` applied.

    Hydra's built-in help is not used because it spends half a second on groups that it never shows.
    """
    config = _compose(command, overrides)
    inputs = "[FILE ...] " if "input" in config else ""
    lines = [f"Usage: pixelpsf-{command} {inputs}OPTION=VALUE ...", ""]
    if groups := _groups(command):
        lines.append("Groups of options:")
        lines += [f"  {name}={'|'.join(f.stem for f in files)}" for name, files in groups.items()]
        lines.append("")
    lines.append(OmegaConf.to_yaml(config))
    lines.append(f"The options are explained in {bundled_folder('conf') / command}")
    lines.append("--hydra-help lists the flags, such as --multirun.")
    return "\n".join(lines)


def explain_error(error: HydraException, command: str, overrides: Sequence[str]) -> str:
    """Rewrite a Hydra error as one line, omitting its advice to add `+`, which hides typos."""
    if isinstance(error, MissingConfigException) and error.options:
        group, _, value = str(error.missing_cfg_file).rpartition("/")
        return (
            f"there is no {group}={value}; the nearest is {group}={_nearest(value, error.options)} "
            f"(of {', '.join(error.options)})"
        )
    if unknown := re.match(r"Could not override '(.+?)'", str(error)):
        return suggest_option(unknown[1], command, overrides)
    text = re.split("Config search path|To append to|Either remove", str(error))[0]
    return " ".join(text.split())


def suggest_option(
    typed: str, command: str, overrides: Sequence[str], flags: Iterable[str] = ()
) -> str:
    """Return a message that the option `typed` is unavailable, naming the most similar option."""
    options = _option_keys(command, overrides) | dict.fromkeys(flags, "")
    nearest = _nearest(typed, options)
    if nearest == typed and options[nearest]:
        return f"{typed}= needs {options[nearest]}"
    needs = f", with {options[nearest]}" if options[nearest] else ""
    ending = "" if nearest.startswith("-") else "="
    return f"there is no option {typed}; the nearest is {nearest}{ending}{needs}"


def unused_overrides(command: str, overrides: Sequence[str]) -> Iterator[str]:
    """Yield a warning for each unknown top-level `+key=`. Nested keys are not checked.

    A nested key may be a valid extra argument of another library, as in `+trainer.NAME=VALUE`.
    """
    for override in overrides:
        added = re.match(r"\++([\w-]+)=", override)
        if added and added[1] not in _option_keys(command, overrides):
            yield suggest_option(added[1], command, overrides)


def _option_keys(command: str, overrides: Sequence[str]) -> dict[str, str]:
    """Map each dotted option name to the config group choice that it requires, or to "" if none.

    For example, "sampler.steps" maps to "sampler=paper", unless `overrides` already selects that.
    """
    groups = _groups(command)
    chosen = [o for o in overrides if o.partition("=")[0] in groups or o.startswith("hydra/")]
    try:
        config = _compose(command, chosen, return_hydra_config=True)
    except HydraException:  # Composing fails for a sweep, or for a plugin that is not installed.
        config = _compose(command, [], return_hydra_config=True)
    keys = [*config.hydra.runtime.choices, *_dotted_keys(OmegaConf.to_container(config))]
    elsewhere: dict[str, list[str]] = {}
    for group, files in groups.items():
        for file in files:
            # Read the files as plain YAML, because composing each one in Hydra would take seconds.
            text = file.read_text(encoding="utf-8")
            prefix = "" if text.startswith("# @package _global_") else f"{group}."
            for key in _dotted_keys(yaml.safe_load(text), prefix):
                if key.startswith(f"{group}.") and key not in keys:
                    elsewhere.setdefault(key, []).append(f"{group}={file.stem}")
    return dict.fromkeys(keys, "") | {key: " or ".join(need) for key, need in elsewhere.items()}


def _groups(command: str) -> dict[str, list[Path]]:
    folders = sorted(filter(Path.is_dir, (bundled_folder("conf") / command).iterdir()))
    return {folder.name: sorted(folder.glob("*.yaml")) for folder in folders}


def _compose(command: str, overrides: Sequence[str], **options: bool) -> DictConfig:
    with initialize_config_dir(str(bundled_folder("conf") / command), version_base="1.3"):
        return compose("config", list(overrides), **options)


def _dotted_keys(node: Any, prefix: str = "") -> Iterator[str]:
    for name, child in node.items() if isinstance(node, Mapping) else ():
        if name not in ("_target_", "defaults"):
            yield f"{prefix}{name}"
            yield from _dotted_keys(child, f"{prefix}{name}.")


def _nearest(typed: str, names: Iterable[str]) -> str:
    def similarity(name: str) -> tuple[float, float]:
        """Also compare the last dotted parts, so `threshold` matches `detection.threshold`."""
        one, other = typed.lower().lstrip("-"), name.lower().lstrip("-")
        whole = SequenceMatcher(None, one, other).ratio()
        last = SequenceMatcher(None, one.rpartition(".")[2], other.rpartition(".")[2]).ratio()
        return whole if name.startswith("hydra") else max(whole, last), whole

    return max(names, key=similarity)
