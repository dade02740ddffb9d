"""`library=`: the template grid of a frame, as a mean PSF at any position."""

from dataclasses import dataclass
from pathlib import Path

from pixelpsf.errors import InputError
from pixelpsf.io.files import PathLike
from pixelpsf.io.inputs import find_files
from pixelpsf.psf.raster import FINE, Array
from pixelpsf.templates.padding import pad
from pixelpsf.templates.stdpsf import TemplateGrid


@dataclass(frozen=True, eq=False)
class Library:
    """A template grid as a function of position, with unit flux within `norm_radius` pixels."""

    grid: TemplateGrid
    norm_radius: float

    def __call__(self, chip: int, x: float, y: float) -> Array:
        """Interpolate the ePSF to a 0-based position on a chip, and pad it to (128, 128)."""
        padded = pad(self.grid.at(chip, x, y)[None])[0]
        return FINE.normalise(padded.astype(float), self.norm_radius)


def library_file(library: PathLike, names: set[str]) -> Path:
    """Find a frame's template file.

    Parameters
    ----------
    library : str or Path
        The option `library`: one file for all frames, or a folder with a file for each.
    names : set of str
        The frame's names, such as its ROOTNAME. In a folder, one file's name must start with one.

    Returns
    -------
    Path
        The file.
    """
    if not Path(library).is_dir():
        return Path(library)
    starts = tuple(name.casefold() + end for name in names - {""} for end in "-_.")
    matches = [path for path in find_files(library) if path.name.casefold().startswith(starts)]
    if len(matches) != 1:
        wanted = " or ".join(sorted(names - {""}))
        raise InputError(f"{library}: {len(matches)} files are named after {wanted}; we need one")
    return matches[0]
