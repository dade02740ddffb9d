"""`<frame>_psf.fits`, which every run writes: the mean PSF at the middle of each chip."""

import itertools
from contextlib import suppress
from pathlib import Path

from pixelpsf.errors import InputError
from pixelpsf.io.fits import primary_value
from pixelpsf.pipeline.mosaic import StoredImage
from pixelpsf.pipeline.stored import StoredFrame
from pixelpsf.psf.draws import PSFDraws
from pixelpsf.results.fits_files import write_kernels

_KIND = "kernel"
_USAGE = [
    "The mean PSF at X, Y: a star at the centre of a pixel, on the image's",
    "own pixels. For the PSF at a target, oversampled and with its",
    "uncertainty, run pixelpsf-sample with x= and y=, or with ra= and dec=.",
]


def write_central_psf(image: StoredImage, folder: Path) -> None:
    """Write an image's central PSF, unless the file is there and was made from the same inputs.

    Parameters
    ----------
    image : StoredFrame or StoredMosaic
        Its joint field is used, since the paper's fields cannot always be fitted.
    folder : Path
        The run's output.
    """
    path, key = _path(folder, image.name), image.key()
    if path.exists() and primary_value(path, "INPUTS") == key:
        return
    field = image.core_field("joint") if isinstance(image, StoredFrame) else image.field
    psfs = []
    for chip, geometry in sorted(field.chips.items()):
        place = field.nearest_known(field.place(*geometry.middle, chip))
        x, y = (at - start for at, start in zip(place[1:], geometry.origin, strict=True))
        mean = field.means([place])[:, 1:, 1:]
        psfs.append(PSFDraws(mean, field.norm_radius, chip, x, y, field.oversampling))
    cards = {"NSTARS": (field.n_stars, "stars used; 0 means the prior alone"), "INPUTS": key}
    write_kernels(_KIND, psfs, 1, _USAGE, image.origin, dict(cards), path)


def central_psf_files(folder: Path, names: list[str]) -> list[Path]:
    """List the central PSFs that a folder has of some images."""
    return list(filter(Path.exists, (_path(folder, name) for name in names)))


def _path(folder: Path, name: str) -> Path:
    """Name an image's file. It gets a number if a file of the user's has the plain name."""
    path, numbers = folder / f"{name}_psf.fits", itertools.count(1)
    while path.exists():
        with suppress(InputError):
            if primary_value(path, "PIXELPSF") == _KIND:
                break
        path = folder / f"{name}_psf.{next(numbers)}.fits"
    return path
