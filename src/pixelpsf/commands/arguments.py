"""Convert command-line arguments to Hydra overrides."""

import argparse
import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from hydra import __version__ as hydra_version
from hydra.core.override_parser.types import Quote, QuotedString

from pixelpsf.errors import InputError
from pixelpsf.io.files import split_extension

_SWITCH = {"action": "store_true"}
_VERSION = {"action": "version", "version": f"Hydra {hydra_version}"}
_INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")
# Hydra's flags. Each has a short form, a help text, and keyword arguments for argparse.
FLAGS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "--help": ("-h", "list the options", _SWITCH),
    "--hydra-help": ("", "list these flags", _SWITCH),
    "--version": ("", "print Hydra's version", _VERSION),
    "--run": ("-r", "run one job, which is the default", _SWITCH),
    "--multirun": ("-m", "run a job for each value of a sweep, such as seed=1,2", _SWITCH),
    "--cfg": ("-c", "print the config: job, hydra or all", {"choices": ("job", "hydra", "all")}),
    "--resolve": ("", "with --cfg, fill in the interpolations", _SWITCH),
    "--package": ("-p", "with --cfg, print only this part of the config", {}),
    "--info": ("-i", "print Hydra's state", {"nargs": "?", "const": "all", "choices": _INFO}),
    "--shell-completion": ("-sc", "with install=bash, zsh or fish, print code to eval", _SWITCH),
    "--config-dir": ("-cd", "look for config groups in this folder too", {}),
    "--config-path": ("-cp", "read the config from this folder instead of conf/", {}),
    "--config-name": ("-cn", "use this main config file instead of config.yaml", {}),
    "--experimental-rerun": ("", "rerun a job from its pickled config", {}),
}
# For each command, the list-valued options, which the shell may expand to several arguments.
_LIST_OPTIONS = {"sample": ("input",), "train": ("input",), "download": ("grids", "frames")}
_PATH_OPTIONS = (
    *("input", "output", "stars", "prior", "library", "psf_at", "resume", "source.pupil"),
    *("error", "variance", "weight", "mask", "mosaic", "measure", "match_to"),
)
# Regular expressions for an override, and for a list item, which may contain quotes or brackets.
_KEY = r"[A-Za-z_][\w./@-]*"
_OVERRIDE = re.compile(rf"[+~]*{_KEY}=.*|~{_KEY}", re.DOTALL)
_BRACKETS = r"\[(?:[^][]|\[[^][]*\])*\]"
_QUOTED = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_ITEM = re.compile(rf"\s*({_QUOTED}|(?:{_BRACKETS}|[^,])+)")


def argument_parser() -> argparse.ArgumentParser:
    """Build the parser for Hydra's flags. All other arguments are parsed as a list, `overrides`."""
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("overrides", nargs="*", help="file names, and OPTION=VALUE")
    for flag, (short, meaning, settings) in FLAGS.items():
        parser.add_argument(flag, *short.split(), help=meaning, **settings)
    return parser


def to_overrides(words: Sequence[str], command: str, multirun: bool) -> list[str]:
    """Convert command-line arguments (without flags) to Hydra overrides, quoting any paths.

    The items of a list option are merged, because a shell expands `input={a,b}` to `input=a
    input=b` and `input=$(ls)` to `input=a b`. If `multirun` is true, `a,b` is a sweep over two
    paths; otherwise it is one path that contains a comma.
    """
    lists = _LIST_OPTIONS[command]
    overrides, gathered = [], defaultdict(list)
    for key, word in _with_keys(words, lists):
        if key in lists:
            gathered[key].append(word)
        elif key in _PATH_OPTIONS and (value := word.removeprefix(f"{key}=")):
            overrides.append(f"{key}={_value(value, multirun)}")
        else:
            overrides.append(word)
    return [f"{key}={_gather(key, items, multirun)}" for key, items in gathered.items()] + overrides


def repeated_overrides(overrides: Sequence[str]) -> Iterator[str]:
    """Yield a warning for each option that is repeated with different values; the last is used."""
    values = defaultdict(list)
    for override in overrides:
        key, _, value = override.partition("=")
        if not value.startswith("{"):  # Hydra merges repeated dictionaries, so none is lost.
            values[key.lstrip("+")].append(value)
    for key, (*earlier, last) in values.items():
        if ignored := [value for value in dict.fromkeys(earlier) if value != last]:
            yield f"{key}= is given more than once; {last} is used, and not {' or '.join(ignored)}"


def _is_bare(word: str) -> bool:
    """Return whether an argument is a plain value, not an override. An existing file is a value."""
    # Path.is_file would raise an error if the argument, such as a [list], is too long for a path.
    return not _OVERRIDE.fullmatch(word) or os.path.isfile(word)  # noqa: PTH113


def _with_keys(words: Sequence[str], lists: Sequence[str]) -> list[tuple[str, str]]:
    """Pair each argument with its option's name. A value without `key=` joins a list option."""
    groups: list[tuple[str, list[str]]] = [("", [])]
    for word in words:
        if _is_bare(word):
            groups[-1][1].append(word)
        else:
            groups.append((word, []))
    keys = [option.partition("=")[0] for option, _ in groups]
    n_lists = sum(key in lists or bool(bare) for key, (_, bare) in zip(keys, groups, strict=True))
    keyed = []
    for key, (option, bare) in zip(keys, groups, strict=True):
        if option:
            keyed.append((key, option))
        # `input=a mask=b c` is rejected as ambiguous: c may be meant as a second mask or input.
        ambiguous = len(lists) > 1 or (key in _PATH_OPTIONS and n_lists > 1)
        if bare and key not in lists and ambiguous:
            wanted = " or ".join(f"{name}=" for name in lists)
            cause = f"{key}= takes one value" if option else "no option is named"
            raise InputError(f"{bare[0]}: {cause}; put it after {wanted} if it belongs there")
        keyed += [(key if key in lists else lists[0], word) for word in bare]
    return keyed


def _gather(key: str, words: list[str], multirun: bool) -> str:
    """Merge all the arguments of one list option into a single Hydra value, without duplicates."""
    items: list[str] = []
    for word in words:
        value = word if _is_bare(word) else word.removeprefix(f"{key}=")
        if not value.strip():
            raise InputError(f"{key}= is empty")
        if _is_bare(word):
            items += map(_quote, _lines(value))
        elif len(words) == 1 and len(_lines(value)) == 1:
            return _value(value, multirun)
        elif _is_list(value):
            items += map(_value, _items(value[1:-1]))
        elif value != "null":
            items += map(_value, _lines(value))
    items = list(dict.fromkeys(items))
    return items[0] if len(items) == 1 else f"[{','.join(items)}]"


def _value(text: str, sweep: bool = False) -> str:
    """Quote a path, a [list] of paths or a sweep of paths, so that Hydra reads each path literally.

    Unquoted, Hydra rejects non-ASCII letters and brackets, and reads `007` as a number.
    """
    if text == "null":
        return text
    if os.path.lexists(text):
        return _quote(text)
    if sweep:
        return ",".join(map(_value, _items(text)))
    if _is_list(text):
        return f"[{','.join(map(_value, _items(text[1:-1])))}]"
    return text if re.fullmatch(_QUOTED, text) else _quote(text)


def _is_list(text: str) -> bool:
    return text.startswith("[") and text.endswith("]") and not os.path.lexists(text)


def _items(text: str) -> list[str]:
    """Split text at the commas that are outside quotes and brackets."""
    return [item.strip() for item in _ITEM.findall(text) if item.strip()]


def _lines(text: str) -> list[str]:
    """Split an argument that has one file name per line, as from a quoted "$(ls)", into names."""
    return [text] if os.path.lexists(text) or _is_list(text) else text.strip("\n").split("\n")


def _quote(text: str) -> str:
    """Quote a path. `${` is escaped in the name of an existing file, and else interpolated."""
    if "${" in text and (os.path.lexists(split_extension(text)[0]) or glob.glob(text)):  # noqa: PTH207
        text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
    return QuotedString(text, Quote.single).with_quotes()
