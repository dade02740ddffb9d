"""File formats for the PSF at one position, for `PSFDraws.write` and the option `exports=`.

Each public module here is one format, named after its file. It defines `write_psf(draws, path)`,
and `ENDING`, the suffix that `pixelpsf-sample` gives to the file's name.
"""

from importlib import import_module
from pathlib import Path
from types import ModuleType

# The formats are found from the file names, since importing them would load astropy.
PSF_FORMATS = tuple(sorted(path.stem for path in Path(__file__).parent.glob("[!_]*.py")))


def exporter(name: str) -> ModuleType:
    """Import the module that writes one of the `PSF_FORMATS`."""
    return import_module(f"{__name__}.{name}")
