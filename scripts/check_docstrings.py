"""Check with numpydoc the public API, and every other function that documents its parameters."""

import importlib
import inspect
import pkgutil
import sys

from numpydoc.validate import validate

import pixelpsf

# A summary may start beside the quotes and needs no sequel, and no name needs a "See Also". The
# tests require the examples.
IGNORED = {"GL01", "ES01", "SA01", "EX01"}
# A dataclass describes its fields as attributes, and a property or a class may be a noun phrase.
IGNORED_BUT_FOR_FUNCTIONS = {"PR01", "RT01", "SS05", "SS02", "GL02"}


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


def documented_functions() -> list[str]:
    """The modules' own functions that have a Parameters section, which must match them."""
    names = []
    for found in pkgutil.walk_packages(pixelpsf.__path__, "pixelpsf."):
        for name, value in vars(importlib.import_module(found.name)).items():
            own = inspect.isfunction(value) and value.__module__ == found.name
            if own and "Parameters\n" in (value.__doc__ or ""):
                names.append(f"{found.name}.{name}")
    return names


if __name__ == "__main__":
    names = public_names() | dict.fromkeys(documented_functions(), True)
    faults = [
        f"{name}: {code} {message}"
        for name, is_function in names.items()
        for code, message in validate(name)["errors"]
        if code not in IGNORED and (is_function or code not in IGNORED_BUT_FOR_FUNCTIONS)
    ]
    packages = {found.name for found in pkgutil.iter_modules(pixelpsf.__path__) if found.ispkg}
    for package in packages - {name.split(".")[1] for name in names}:
        faults.append(f"pixelpsf.{package}: none of its functions documents its parameters")
    sys.exit("\n".join(faults) or None)
