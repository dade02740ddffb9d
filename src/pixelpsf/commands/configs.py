"""Which options a command has, by its folder of `conf`."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from pixelpsf.io.files import bundled


def help_text(command: str, overrides: Sequence[str]) -> str:
    """Hydra's own help takes half a second more, to list groups that it does not show."""
    config = _compose(command, overrides)
    inputs = "[FILE ...] " if "input" in config else ""
    lines = [f"Usage: pixelpsf-{command} {inputs}OPTION=VALUE ...", ""]
    if groups := _groups(command):
        lines.append("Groups of options:")
        lines += [f"  {name}={'|'.join(f.stem for f in files)}" for name, files in groups.items()]
        lines.append("")
    lines.append(OmegaConf.to_yaml(config))
    lines.append(f"Their meanings are in {bundled('conf') / command}")
    lines.append("--hydra-help lists the flags, such as --multirun.")
    return "\n".join(lines)


def option_keys(command: str, overrides: Sequence[str]) -> dict[str, str]:
    """Every option's key, with the choices that it needs if the command line has not made one."""
    groups = _groups(command)
    chosen = [o for o in overrides if o.partition("=")[0] in groups or o.startswith("hydra/")]
    try:
        config = _compose(command, chosen, return_hydra_config=True)
    except HydraException:  # As for a sweep, or a plugin that is not installed.
        config = _compose(command, [], return_hydra_config=True)
    keys = [*config.hydra.runtime.choices, *_keys(OmegaConf.to_container(config))]
    elsewhere: dict[str, list[str]] = {}
    for group, files in groups.items():
        for file in files:
            for key in _keys_in(file):
                if key.startswith(f"{group}.") and key not in keys:
                    elsewhere.setdefault(key, []).append(f"{group}={file.stem}")
    return dict.fromkeys(keys, "") | {key: " or ".join(need) for key, need in elsewhere.items()}


def _groups(command: str) -> dict[str, list[Path]]:
    folders = sorted(filter(Path.is_dir, (bundled("conf") / command).iterdir()))
    return {folder.name: sorted(folder.glob("*.yaml")) for folder in folders}


def _compose(command: str, overrides: Sequence[str], **how: bool) -> DictConfig:
    with initialize_config_dir(str(bundled("conf") / command), version_base="1.3"):
        return compose("config", list(overrides), **how)


def _keys_in(file: Path) -> Iterator[str]:
    """Those that one choice of a group sets. To compose each choice would take seconds."""
    text = file.read_text(encoding="utf-8")
    prefix = "" if text.startswith("# @package _global_") else f"{file.parent.name}."
    return _keys(yaml.safe_load(text), prefix)


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for name, child in node.items() if isinstance(node, Mapping) else ():
        if name not in ("_target_", "defaults"):
            yield f"{prefix}{name}"
            yield from _keys(child, f"{prefix}{name}.")
