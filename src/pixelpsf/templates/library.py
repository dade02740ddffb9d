"""`library=`: the template grid of a frame, as a mean PSF at any position."""

from dataclasses import dataclass
from pathlib import Path

from pixelpsf.errors import InputError
from pixelpsf.io.files import PathLike
from pixelpsf.io.inputs import find_files
from pixelpsf.psf.raster import Array
from pixelpsf.templates.padding import smooth_psf
from pixelpsf.templates.stdpsf import TemplateGrid


@dataclass(frozen=True, eq=False)
class Library:
    grid: TemplateGrid
    norm_radius: float

    def __call__(self, chip: int, x: float, y: float) -> Array:
        """The library's ePSF (128, 128) at a detector position."""
        return smooth_psf(self.grid.at(chip, x, y), self.norm_radius)


def library_file(library: PathLike, names: set[str]) -> Path:
    """The library itself, or the file in that folder whose name starts with one of `names`."""
    if not Path(library).is_dir():
        return Path(library)
    starts = tuple(name.casefold() + end for name in names - {""} for end in "-_.")
    matches = [path for path in find_files(library) if path.name.casefold().startswith(starts)]
    if len(matches) != 1:
        wanted = " or ".join(sorted(names - {""}))
        raise InputError(f"{library}: {len(matches)} files are named after {wanted}; we need one")
    return matches[0]
