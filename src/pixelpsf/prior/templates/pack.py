"""The pack: shipped template grids, each compressed to a mean and leading principal components.

To write the pack: python -m pixelpsf.prior.templates.pack data/templates.npz FOLDER_OF_STDPSF_FILES
"""

import argparse
import re
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage

from pixelpsf.errors import InputError
from pixelpsf.io.files import PathLike, atomic_path, bundled_folder, fits_stem
from pixelpsf.io.inputs import find_files
from pixelpsf.prior.templates.stdpsf import TemplateGrid, read_grid
from pixelpsf.psf.grid import Array
from pixelpsf.psf.layout import GridLayout

SHIPPED_PACK = bundled_folder("data") / "templates.npz"
# The number of principal components kept per grid, which limits the size of the pack file.
_N_COMPONENTS = 20
# Components are quantised to integers of at most this magnitude, which compress well.
_QUANTISATION_LEVELS = 500
# The camera and filter appear only in a file's name. `_LABELS` maps its label to (camera, module).
_NAME = re.compile(r"(?:STDPSF|PSFSTD)_(?P<label>[A-Z0-9]+)_(?P<filter>F[A-Z0-9]+)(_\w+)?")
_LABELS = {
    "ACSWFC": ("ACS/WFC", None),
    "WFC3UV": ("WFC3/UVIS", None),
    "WFC3IR": ("WFC3/IR", None),
    "NRCAL": ("NIRCAM/LONG", "NRCALONG"),
    "NRCBL": ("NIRCAM/LONG", "NRCBLONG"),
}


@dataclass(frozen=True)
class GridName:
    """The stem of an STDPSF file's name, and the camera, module and filter that it encodes."""

    stem: str
    detector: str
    module: str | None
    filter: str

    @classmethod
    def parse(cls, stem: str) -> "GridName | None":
        """Parse a name like "STDPSF_ACSWFC_F814W". Return None for any other form or camera."""
        match = _NAME.fullmatch(stem)
        if match is None or match["label"] not in _LABELS:
            return None
        return cls(stem, *_LABELS[match["label"]], match["filter"])


@cache
def shipped_grids() -> tuple[GridName, ...]:
    """Return the names of the template grids that are installed with pixelpsf."""
    with np.load(SHIPPED_PACK) as pack:
        stems = sorted({key.partition(".")[0] for key in pack.files})
    return tuple(filter(None, map(GridName.parse, stems)))


def unpack_grid(stem: str, path: PathLike = SHIPPED_PACK) -> TemplateGrid:
    """Decompress the template grid named `stem` from the pack at `path`.

    The grid has one focus. Each ePSF is `mean + photon noise * sum(weights * PCA components)`.
    """
    with np.load(path) as pack:
        mean, components, weights, x, y = (
            pack[f"{stem}.{part}"] for part in ("mean", "components", "weights", "x", "y")
        )
    planes = mean + _photon_noise(mean) * np.tensordot(weights, components, 1)
    layout = GridLayout(tuple(x.tolist()), tuple(y.tolist()))
    return TemplateGrid(np.maximum(planes, 0)[None], layout)


def write_pack(path: PathLike, templates: list[PathLike]) -> list[str]:
    """Compress the STDPSF files with recognised names into one file, and return those names."""
    files = {fits_stem(file): file for file in find_files(templates)}
    stems = sorted(filter(GridName.parse, files))
    if not stems:
        raise InputError("no file is named like STDPSF_ACSWFC_F814W.fits")
    arrays = {
        f"{stem}.{part}": array
        for stem in stems
        for part, array in _compress(read_grid(files[stem])).items()
    }
    with atomic_path(path) as scratch, scratch.open("wb") as stream:
        np.savez_compressed(stream, allow_pickle=False, **arrays)
    return stems


def _photon_noise(mean: Array) -> Array:
    """Return a bright star's photon noise per sample, up to a factor, for weighting the PCA."""
    return np.sqrt(ndimage.gaussian_filter(mean, 1) + 1e-3 * mean.max())


def _compress(grid: TemplateGrid) -> dict[str, Array]:
    """Average a grid over focus, and compress it by PCA to the arrays that `unpack_grid` reads."""
    planes = grid.planes.mean(0)
    mean = planes.mean(0)
    deviations = ((planes - mean) / _photon_noise(mean)).reshape(len(planes), -1)
    left, sizes, right = np.linalg.svd(deviations, full_matrices=False)
    rank = min(_N_COMPONENTS, len(planes) - 1)
    steps = np.abs(right[:rank]).max(1) / _QUANTISATION_LEVELS
    components = np.rint(right[:rank] / steps[:, None]).astype(np.int16)
    return {
        "mean": mean,
        "components": components.reshape(rank, *mean.shape),
        "weights": left[:, :rank] * sizes[:rank] * steps,
        "x": np.array(grid.layout.x),
        "y": np.array(grid.layout.y),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Pack STDPSF files for prior=auto.")
    parser.add_argument("output")
    parser.add_argument("templates", nargs="+", help="files, folders or globs")
    options = parser.parse_args()
    try:
        print(*write_pack(options.output, options.templates), sep="\n")
    except InputError as error:
        parser.error(str(error))
