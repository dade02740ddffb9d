"""Turning the words that a shell hands over into Hydra's overrides."""

import argparse
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from hydra import __version__ as hydra_version
from hydra.core.override_parser.types import Quote, QuotedString

from pixelpsf.errors import InputError

_SWITCH = {"action": "store_true"}
_INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")
# Hydra's flags, each with its short form, its help and how argparse reads it.
FLAGS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "--help": ("-h", "list the options", _SWITCH),
    "--hydra-help": ("", "list these flags", _SWITCH),
    "--version": ("", "show Hydra's", {"action": "version", "version": f"Hydra {hydra_version}"}),
    "--run": ("-r", "run one job, which is the default", _SWITCH),
    "--multirun": ("-m", "run a job for each value of a sweep, such as seed=1,2", _SWITCH),
    "--cfg": ("-c", "print the config: job, hydra or all", {"choices": ("job", "hydra", "all")}),
    "--resolve": ("", "with --cfg, fill in the interpolations", _SWITCH),
    "--package": ("-p", "with --cfg, print only this part", {}),
    "--info": ("-i", "describe Hydra", {"nargs": "?", "const": "all", "choices": _INFO}),
    "--shell-completion": ("-sc", "with install=bash, zsh or fish, print code to eval", _SWITCH),
    "--config-dir": ("-cd", "look for config groups in this folder too", {}),
    "--config-path": ("-cp", "use this folder in place of the command's own", {}),
    "--config-name": ("-cn", "use this file of it in place of config.yaml", {}),
    "--experimental-rerun": ("", "run again the job of a pickled config", {}),
}
# The options of each command that a shell may spread over several words.
_LIST_OPTIONS = {"sample": ("input",), "train": ("input",), "download": ("grids", "frames")}
_PATH_OPTIONS = (
    *("input", "output", "stars", "prior", "library", "psf_at", "resume", "source.pupil"),
    *("error", "variance", "weight", "mask", "mosaic", "measure"),
)
# Patterns for an override, and for the items of a list, which may hold quotes or brackets.
_KEY = r"[A-Za-z_][\w./@-]*"
_OVERRIDE = re.compile(rf"[+~]*{_KEY}=.*|~{_KEY}", re.DOTALL)
_BRACKETS = r"\[(?:[^][]|\[[^][]*\])*\]"
_QUOTED = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_ITEM = re.compile(rf"\s*({_QUOTED}|(?:{_BRACKETS}|[^,])+)")


def argument_parser() -> argparse.ArgumentParser:
    """Build the parser that gives Hydra its `FLAGS`, and the other words as `overrides`."""
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("overrides", nargs="*", help="file names, and OPTION=VALUE")
    for flag, (short, meaning, how) in FLAGS.items():
        parser.add_argument(flag, *short.split(), help=meaning, **how)
    return parser


def to_overrides(words: Sequence[str], command: str, multirun: bool) -> list[str]:
    """Quote the paths among a command's words, and gather each list from wherever its items are.

    A shell makes `input=a input=b` of `input={a,b}`, and `input=a b` of `input=$(ls)`.

    Parameters
    ----------
    words : list of str
        The command line, without its flags.
    command : {"sample", "train", "download"}
        Which decides the options that are lists.
    multirun : bool
        Whether `a,b` is a sweep over two paths, and not one path with a comma.

    Returns
    -------
    list of str
        Overrides in Hydra's grammar.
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
    return [f"{key}={_gather(key, own, multirun)}" for key, own in gathered.items()] + overrides


def repeated_overrides(overrides: Sequence[str]) -> Iterator[str]:
    """Yield a warning for each option that is given several values. Hydra takes the last."""
    values = defaultdict(list)
    for override in overrides:
        key, _, value = override.partition("=")
        if not value.startswith("{"):  # Dictionaries are merged.
            values[key.lstrip("+")].append(value)
    for key, (*earlier, last) in values.items():
        if lost := [value for value in dict.fromkeys(earlier) if value != last]:
            yield f"{key}= is given more than once; {last} is used, and not {' or '.join(lost)}"


def _is_bare(word: str) -> bool:
    """Whether a word is a value with no `key=`, as a file named "x=1.fits" is too."""
    # Path.is_file would raise on a word too long for a name, as a [list] can be.
    return not _OVERRIDE.fullmatch(word) or os.path.isfile(word)  # noqa: PTH113


def _with_keys(words: Sequence[str], lists: Sequence[str]) -> list[tuple[str, str]]:
    """Pair each word with its option's key. A bare word continues the list before it."""
    stretches: list[tuple[str, list[str]]] = [("", [])]
    for word in words:
        if _is_bare(word):
            stretches[-1][1].append(word)
        else:
            stretches.append((word, []))
    keys = [option.partition("=")[0] for option, _ in stretches]
    places = sum(key in lists or bool(bare) for key, (_, bare) in zip(keys, stretches, strict=True))
    keyed = []
    for key, (option, bare) in zip(keys, stretches, strict=True):
        if option:
            keyed.append((key, option))
        # In `input=a mask=b c`, c is more likely a second mask than a second input.
        ambiguous = len(lists) > 1 or (key in _PATH_OPTIONS and places > 1)
        if bare and key not in lists and ambiguous:
            wanted = " or ".join(f"{name}=" for name in lists)
            cause = f"{key}= takes one value" if option else "no option is named"
            raise InputError(f"{bare[0]}: {cause}; put it after {wanted} if it belongs there")
        keyed += [(key if key in lists else lists[0], word) for word in bare]
    return keyed


def _gather(key: str, words: list[str], multirun: bool) -> str:
    """Join all the words of one list option into a single value, without repeats."""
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
    """Quote a path, a [list] or a sweep of paths, so that it survives Hydra's grammar.

    The grammar refuses non-ASCII letters and brackets, and would read `007` as a number.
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
    """Split at the commas that are outside quotes and brackets."""
    return [item.strip() for item in _ITEM.findall(text) if item.strip()]


def _lines(text: str) -> list[str]:
    """Split the output of "$(ls)", which comes as one word, into names."""
    return [text] if os.path.lexists(text) or _is_list(text) else text.strip("\n").split("\n")


def _quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
