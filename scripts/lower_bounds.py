"""Print pip constraints that hold each dependency in pyproject.toml at its lower bound.

Give it a constraints file, and the packages named there keep that file's versions instead.
"""

import re
import sys
import tomllib
from itertools import chain
from pathlib import Path

PYPROJECT = Path(__file__).parents[1] / "pyproject.toml"


def _name(requirement: str) -> str:
    return re.split(r"[^\w.-]", requirement)[0]


def lower_bounds(project: dict, held: list[str]) -> list[str]:
    pins = {}
    for requirement in chain(project["dependencies"], *project["optional-dependencies"].values()):
        if bound := re.search(r">=\s*([\w.]+)", requirement):
            pins[_name(requirement)] = f"{_name(requirement)}=={bound[1]}"
    return list((pins | {_name(pin): pin for pin in held if _name(pin)}).values())


if __name__ == "__main__":
    held = [line for path in sys.argv[1:] for line in Path(path).read_text().splitlines()]
    print(*lower_bounds(tomllib.loads(PYPROJECT.read_text())["project"], held), sep="\n")
