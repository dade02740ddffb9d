"""The mean PSF as a PSFEx model."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from pixelpsf.io.fits import write_fits
from pixelpsf.psf.exports._images import Exportable
from pixelpsf.psf.grid import Array, PSFGrid
from pixelpsf.psf.headers import Cards, Origin

ENDING = ".psf"


def write_psf(draws: Exportable, path: Path) -> None:
    """Write the mean PSF at one position, as a PSFEx model that is the same everywhere."""
    zero, components = np.array([draws.x, draws.y]) + 1, draws.image()[None].astype(np.float32)
    write_model(components, 0, zero, np.ones(2), draws.origin, {"CCDCHIP": draws.chip}, path)


def write_model(
    components: Array,
    degree: int,
    zero: Array,
    scale: Array,
    origin: Origin,
    cards: Cards,
    path: Path,
) -> None:
    """Write a PSFEx model: images (terms, y, x) of a polynomial in `(position - zero) / scale`."""
    shape = components.shape[::-1]
    primary = origin.primary("psfex", shape[0] // 2)
    primary.header.update(cards)
    n_stars = primary.header.get("NSTARS", 0)
    column = fits.Column("PSF_MASK", f"{components.size}E", dim=str(shape), array=components[None])
    table = fits.BinTableHDU.from_columns([column], name="PSF_DATA")
    table.header.update(LOADED=n_stars, ACCEPTED=n_stars, CHI2=0.0, POLNAXIS=2)
    for axis, name in enumerate(("X_IMAGE", "Y_IMAGE")):
        values = {"POLGRP": 1, "POLNAME": name, "POLZERO": zero[axis], "POLSCAL": scale[axis]}
        table.header.update({f"{key}{axis + 1}": value for key, value in values.items()})
    table.header.update(
        POLNGRP=1,
        POLDEG1=degree,
        PSF_FWHM=PSFGrid(origin.oversampling).fwhm(components[0]),
        PSF_SAMP=1 / origin.oversampling,
        PSFNAXIS=3,
        **{f"PSFAXIS{axis + 1}": length for axis, length in enumerate(shape)},
    )
    write_fits(path, [primary, table])
