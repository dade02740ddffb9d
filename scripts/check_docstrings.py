"""Check that the public API has full numpydoc, and that internal docstrings have no sections."""

import ast
import inspect
import re
import sys
from pathlib import Path

from numpydoc.validate import validate

import pixelpsf

# A summary may start beside the quotes and needs no sequel, and no name needs a "See Also". The
# tests require the examples.
IGNORED = {"GL01", "ES01", "SA01", "EX01"}
# A dataclass describes its fields as attributes, and a property or a class may be a noun phrase.
IGNORED_BUT_FOR_FUNCTIONS = {"PR01", "RT01", "SS05", "SS02", "GL02"}
# An internal docstring has a summary, and prose for what the signature does not show.
SECTION = re.compile(r"^(Parameters|Returns|Yields|Attributes|Raises)\n-+$", re.MULTILINE)


def public_names() -> dict[str, bool]:
    """Each name, and whether it is a function's."""
    names = {}
    for name in pixelpsf.__all__:
        public = getattr(pixelpsf, name)
        names[f"pixelpsf.{name}"] = not inspect.isclass(public)
        ours = [kind for kind in getattr(public, "__mro__", ()) if "pixelpsf" in kind.__module__]
        for member, value in (item for kind in ours for item in vars(kind).items()):
            is_method = inspect.isfunction(value) or isinstance(value, classmethod)
            if not member.startswith("_") and (is_method or isinstance(value, property)):
                names[f"pixelpsf.{name}.{member}"] = is_method
    return names


def internal_faults(public: set[str]) -> list[str]:
    """List the modules that have no docstring, and internal docstrings with numpydoc sections."""
    faults = []
    for path in sorted(Path(pixelpsf.__file__).parent.rglob("*.py")):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        if not ast.get_docstring(tree):
            faults.append(f"{path}: the module has no docstring")
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                text = ast.get_docstring(node) or ""
                if SECTION.search(text) and text not in public:
                    faults.append(f"{path}:{node.lineno}: an internal docstring has a section")
    return faults


if __name__ == "__main__":
    names = public_names()
    results = {name: validate(name) for name in names}
    faults = [
        f"{name}: {code} {message}"
        for name, result in results.items()
        for code, message in result["errors"]
        if code not in IGNORED and (names[name] or code not in IGNORED_BUT_FOR_FUNCTIONS)
    ]
    faults += internal_faults({inspect.cleandoc(each["docstring"]) for each in results.values()})
    sys.exit("\n".join(faults) or None)
