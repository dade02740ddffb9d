"""The shipped template grids, each as its mean and its leading principal components.

python -m pixelpsf.templates.pack data/templates.npz FOLDER_OF_STDPSF_FILES
"""

import argparse
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from scipy import ndimage

from pixelpsf.errors import InputError
from pixelpsf.io.files import PathLike, atomic_path, bundled, fits_stem
from pixelpsf.io.inputs import find_files
from pixelpsf.psf.raster import Array
from pixelpsf.templates.layout import GridLayout
from pixelpsf.templates.stdpsf import TemplateGrid, read_grid

_N_COMPONENTS = 20
# A component's samples are whole numbers up to this, which compress well.
_LEVELS = 500
# Only a file's name tells its camera and filter: these are each label's camera and module.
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
    """The name of a library file, and what it says."""

    stem: str
    detector: str
    module: str | None
    filter: str

    @classmethod
    def parse(cls, stem: str) -> "GridName | None":
        match = _NAME.fullmatch(stem)
        if match is None or match["label"] not in _LABELS:
            return None
        return cls(stem, *_LABELS[match["label"]], match["filter"])


def shipped_pack() -> Path:
    return bundled("data") / "templates.npz"


@cache
def shipped_grids() -> tuple[GridName, ...]:
    with np.load(shipped_pack()) as pack:
        stems = sorted({key.partition(".")[0] for key in pack.files})
    return tuple(filter(None, map(GridName.parse, stems)))


def unpack_grid(stem: str, path: PathLike | None = None) -> TemplateGrid:
    """One grid of a pack; by default, of the shipped one."""
    with np.load(path or shipped_pack()) as pack:
        mean, components, weights, x, y = (
            pack[f"{stem}.{part}"] for part in ("mean", "components", "weights", "x", "y")
        )
    planes = mean + _scale(mean) * np.tensordot(weights, components, 1)
    layout = GridLayout(tuple(x.tolist()), tuple(y.tolist()))
    return TemplateGrid(np.maximum(planes, 0)[None], layout)


def write_pack(path: PathLike, templates: list[PathLike]) -> list[str]:
    """Pack those of the STDPSF files whose names tell their camera; returns their names."""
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


def _scale(mean: Array) -> Array:
    """Deviations are weighed as a bright star's photon noise would weigh them."""
    return np.sqrt(ndimage.gaussian_filter(mean, 1) + 1e-3 * mean.max())


def _compress(grid: TemplateGrid) -> dict[str, Array]:
    planes = grid.planes.mean(0)
    mean = planes.mean(0)
    deviations = ((planes - mean) / _scale(mean)).reshape(len(planes), -1)
    left, sizes, right = np.linalg.svd(deviations, full_matrices=False)
    rank = min(_N_COMPONENTS, len(planes) - 1)
    steps = np.abs(right[:rank]).max(1) / _LEVELS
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
