"""`<frame>_psf.fits`, which every run writes: the mean PSF at the middle of each chip."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from pixelpsf.errors import InputError
from pixelpsf.field.base import Field
from pixelpsf.io.fits import primary_value
from pixelpsf.psf.draws import PSFDraws
from pixelpsf.results.fits_files import Origin
from pixelpsf.results.plain import write_plain

_KIND = "kernel"
_USAGE = [
    "The mean PSF at X, Y: a star at the centre of a pixel, on the image's",
    "own pixels. For the PSF at a target, oversampled and with its",
    "uncertainty, run pixelpsf-sample with x= and y=, or with ra= and dec=.",
]


def central_psf_path(folder: Path, frame: str) -> Path:
    """It gets a number if a file of the user's has the plain name."""

    def free(path: Path) -> bool:
        with suppress(InputError):
            return not path.exists() or primary_value(path, "PIXELPSF") == _KIND
        return False

    endings = itertools.chain([""], (f".{n}" for n in itertools.count(1)))
    return next(filter(free, (folder / f"{frame}_psf{ending}.fits" for ending in endings)))


def write_central_psf(fit: Callable[[], Field], key: str, origin: Origin, folder: Path) -> None:
    """`fit` is not called if the file is there with this `key`, a hash of its inputs."""
    path = central_psf_path(folder, origin.frame)
    if path.exists() and primary_value(path, "INPUTS") == key:
        return
    field, psfs = fit(), []
    for chip, geometry in sorted(field.chips.items()):
        place = field.nearest_known(field.place(*geometry.middle, chip))
        x, y = (at - start for at, start in zip(place[1:], geometry.origin, strict=True))
        mean = field.means([place])[:, 1:, 1:]
        psfs.append(PSFDraws(mean, field.norm_radius, chip, x, y, field.oversampling))
    cards = {"NSTARS": (field.n_stars, "stars used; 0 means the prior alone"), "INPUTS": key}
    write_plain(_KIND, psfs, 1, _USAGE, origin, dict(cards), path)
