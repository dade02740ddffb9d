"""The mean PSF as a PSFEx model."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from pixelpsf.field.base import Field
from pixelpsf.inference.psfex import polynomial_terms
from pixelpsf.io.fits import write_fits
from pixelpsf.psf.draws import PSFDraws
from pixelpsf.psf.grid import Array, PSFGrid
from pixelpsf.results.fits_files import Cards, Origin

ENDING = ".psf"
# Over a chip of up to this many pixels on a side, a PSF changes little enough for a polynomial of
# this degree.
_SMALL_CHIP_SIDE, _SMALL_CHIP_DEGREE = 600, 3


def write_field(field: Field, origin: Origin, cards: Cards, folder: Path, *_: object) -> None:
    """Write a file for each chip: a polynomial in 1-based X_IMAGE and Y_IMAGE over its array."""
    for chip in field.chips:
        _write_chip(field, chip, origin, cards, folder / f"{origin.frame}_chip{chip}.psf")


def _write_chip(field: Field, chip: int, origin: Origin, cards: Cards, path: Path) -> None:
    """Fit the polynomial by least squares to the mean PSFs on an even grid, and write it."""
    size = np.array(field.chips[chip].shape[::-1], float)
    degree = field.degree if size.max() > _SMALL_CHIP_SIDE else _SMALL_CHIP_DEGREE
    along = np.linspace(-0.5, 0.5, 2 * degree + 1)
    steps = np.array([(x, y) for x in along for y in along])
    scale, zero = np.maximum(size - 1, 1), (size + 1) / 2
    places = [field.place(x, y, chip) for x, y in zero - 1 + steps * (size - 1)]
    images = field.means(list(map(field.nearest_known, places)))[:, 1:, 1:]
    design = np.array([polynomial_terms(x, y, degree) for x, y in steps])
    components = np.tensordot(np.linalg.pinv(design), images, 1).astype(np.float32)
    misses = np.abs(np.tensordot(design, components, 1) - images).max((1, 2)) / images.max((1, 2))
    error = {"FITERR": (round(misses.max(), 5), "polynomial's largest miss, over the peak")}
    _write(components, degree, zero, scale, origin, cards | error | {"CCDCHIP": chip}, path)


def write_psf(draws: PSFDraws, origin: Origin, cards: Cards, path: Path) -> None:
    """Write the mean PSF at one position, as a PSFEx model that is the same everywhere."""
    zero, components = np.array([draws.x, draws.y]) + 1, draws.image()[None].astype(np.float32)
    cards = cards | {"CCDCHIP": draws.chip}
    _write(components, 0, zero, np.ones(2), origin, cards, path)


def _write(
    components: Array,
    degree: int,
    zero: Array,
    scale: Array,
    origin: Origin,
    cards: Cards,
    path: Path,
) -> None:
    """Write the polynomial's `components` (n, side, side), in (position - `zero`) / `scale`."""
    shape = components.shape[::-1]
    primary = origin.primary("psfex", shape[0] // 2)
    primary.header.update(cards)
    n_stars = primary.header["NSTARS"]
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
