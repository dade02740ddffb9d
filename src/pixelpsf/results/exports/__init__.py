"""What `exports=` writes. Each module here is one choice, and goes by its file's name.

A module defines one or both of these, where `origin` and `cards` are for the file's header:

- `ENDING`, and `write_psf(draws, origin, cards, path)`, for the `PSFDraws` at a requested position.
- `write_field(field, origin, cards, folder, exposure, layout)`, for the `Field` of a whole image.
  `layout` has the nodes of its camera's PSF grids, or is None.
"""

from collections.abc import Iterable
from importlib import import_module
from types import ModuleType

from pixelpsf.field.options import EXPORTS


def exporters(function: str, names: Iterable[str] = EXPORTS) -> dict[str, ModuleType]:
    """Find the export modules that can write one kind of result.

    Parameters
    ----------
    function : str
        "write_psf" or "write_field".
    names : iterable of str
        The exports to look at; by default all.

    Returns
    -------
    dict[str, module]
        By name, those that define that function.
    """
    modules = {name: import_module(f"{__name__}.{name}") for name in names}
    return {name: module for name, module in modules.items() if hasattr(module, function)}
