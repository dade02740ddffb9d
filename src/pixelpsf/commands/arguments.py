"""Turning the words that a shell hands over into Hydra's overrides."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from hydra.core.override_parser.types import Quote, QuotedString

from pixelpsf.errors import InputError

_PATH_OPTIONS = (
    *("input", "output", "stars", "prior", "library", "psf_at", "resume", "source.pupil"),
    *("error", "variance", "weight", "mask", "mosaic", "measure"),
)
_KEY = r"[A-Za-z_][\w./@-]*"
_OVERRIDE = re.compile(rf"[+~]*{_KEY}=.*|~{_KEY}", re.DOTALL)
_BRACKETS = r"\[(?:[^][]|\[[^][]*\])*\]"
_QUOTED = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_ITEM = re.compile(rf"\s*({_QUOTED}|(?:{_BRACKETS}|[^,])+)")


def to_overrides(words: Sequence[str], lists: Sequence[str], multirun: bool = False) -> list[str]:
    """Quote the paths, and gather each of the options `lists` from wherever its items are.

    A shell makes `input=a input=b` of `input={a,b}`, and `input=a b` of `input=$(ls)`.
    """
    overrides, gathered = [], defaultdict(list)
    for key, word in _with_keys(words, lists):
        if key in lists:
            gathered[key].append(word)
        elif key in _PATH_OPTIONS and (value := word.removeprefix(f"{key}=")):
            overrides.append(f"{key}={_value(value, multirun)}")
        else:
            overrides.append(word)
    return [f"{key}={_gather(key, own, multirun)}" for key, own in gathered.items()] + overrides


def overruled(overrides: Sequence[str]) -> Iterator[str]:
    """A line for each option that is given several values, of which Hydra takes the last."""
    values = defaultdict(list)
    for override in overrides:
        key, _, value = override.partition("=")
        if not value.startswith("{"):  # Dictionaries are merged.
            values[key.lstrip("+")].append(value)
    for key, (*earlier, last) in values.items():
        if lost := [value for value in dict.fromkeys(earlier) if value != last]:
            yield f"{key}= is given more than once; {last} is used, and not {' or '.join(lost)}"


def _is_bare(word: str) -> bool:
    # Path.is_file would raise on a word too long for a name, as a [list] can be.
    return not _OVERRIDE.fullmatch(word) or os.path.isfile(word)  # noqa: PTH113


def _with_keys(words: Sequence[str], lists: Sequence[str]) -> list[tuple[str, str]]:
    """Each word with its option's key. A bare word goes on with the list before it."""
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
    """One value for all of a list option's words."""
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
    """A path, a [list] or a sweep of them, in a form that survives Hydra's grammar.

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
    return [item.strip() for item in _ITEM.findall(text) if item.strip()]


def _lines(text: str) -> list[str]:
    """The names in "$(ls)", which comes as one word."""
    return [text] if os.path.lexists(text) or _is_list(text) else text.strip("\n").split("\n")


def _quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
