"""File formats for a field's mean PSF over the whole image: STDPSF grids and PSFEx models."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.field.base import Field
from pixelpsf.images.exposure import Exposure
from pixelpsf.inference.psfex import polynomial_terms
from pixelpsf.prior.templates.stdpsf import write_grid
from pixelpsf.psf.exports.psfex import write_model
from pixelpsf.psf.grid import FINE, TEMPLATE_SIZE
from pixelpsf.psf.layout import ACS_WFC_LAYOUT, GridLayout, Position

# On a chip of up to this many pixels a side, a polynomial of this degree follows the PSF.
_SMALL_CHIP_SIDE, _SMALL_CHIP_DEGREE = 600, 3
# photutils splits a grid into two chips only if it has as many PSFs as ACS/WFC or WFC3/UVIS.
_TWO_CHIP_SHAPES = ((9, 10), (7, 8))
# FITS cards written first, since a grid's primary header may have no room for the others.
_FIRST_CARDS = ("FORMATV", "NORMRAD", "PIXINCL", "SAMPLER", "PRIORSHA", "SEED", "VERSION")
# The cameras, and NIRCam's modules, that photutils knows in a file's name.
_STDPSF_DETECTORS = {
    "ACS/WFC": "ACSWFC",
    "ACS/HRC": "ACSHRC",
    "WFC3/UVIS": "WFC3UV",
    "WFC3/IR": "WFC3IR",
    **{name: name for name in ("WFPC2", "NIRISS", "MIRI")},
    **{f"NRC{side}{n}": f"NRC{side}{n}" for side in "AB" for n in "1234"},
    **{f"NRC{side}{n}": f"NRC{side}L" for side in "AB" for n in ("5", "LONG")},
}
# The number of evenly spaced PSFs along each axis, for a camera that has no template grid.
_EVEN_NODES = 5


def _grid_nodes(field: Field, layout: GridLayout | None) -> tuple[GridLayout, list[Position]]:
    """Place the grid's PSFs as in the template `layout` if it suits the chips, or else evenly."""
    if (
        layout is not None
        and layout.two_chips
        and (len(layout.x), len(layout.y)) in _TWO_CHIP_SHAPES
        and set(field.chips) <= {1, 2}
    ):
        return layout, layout.nodes()
    if len(field.chips) > 1:
        if set(field.chips) != {1, 2}:
            raise InputError("an STDPSF grid holds one chip, or CCDCHIP 1 and 2")
        x = tuple(np.linspace(-1, field.chips[1].shape[1] - 1, len(ACS_WFC_LAYOUT.x)).round())
        layout = GridLayout(x, ACS_WFC_LAYOUT.y)
        return layout, layout.nodes()
    ((chip, geometry),) = field.chips.items()
    x, y = (
        tuple(np.linspace(start, start + size - 1, _EVEN_NODES).round())
        for start, size in zip(geometry.origin, geometry.shape[::-1], strict=True)
    )
    return GridLayout(x, y), [Position(chip, column, row) for row in y for column in x]


def _photutils_name(exposure: Exposure) -> str:
    """Name a grid so that photutils can take its detector and filter from the name.

    photutils refuses an unknown detector, so the name then has neither detector nor filter.
    """
    names = (exposure.detector, exposure.module)
    detector = next((_STDPSF_DETECTORS[name] for name in names if name in _STDPSF_DETECTORS), None)
    filter_name = re.sub(r"[^A-Za-z0-9+]", "-", exposure.filter or "UNKNOWN")
    return f"STDPSF_{detector}_{filter_name}.fits" if detector else "STDPSF.fits"


def write_stdpsf(field: Field, exposure: Exposure, layout: GridLayout | None, folder: Path) -> None:
    """Write the field as a grid in Anderson's STDPSF format, with a copy named for photutils.

    `layout` has the detector positions of the camera's template PSFs, if there are any.
    """
    layout, nodes = _grid_nodes(field, layout)
    half = TEMPLATE_SIZE // 2
    # The format always has 4 samples per pixel.
    rows = field.psf_grid.cubic_weights(np.arange(-half, half + 1) / FINE.oversampling)
    planes = rows @ field.means(list(map(field.nearest_known, nodes))) @ rows.T
    header = replace(field.origin, oversampling=FINE.oversampling).header("stdpsf", half)
    in_order = sorted(header.cards, key=lambda card: card.keyword not in _FIRST_CARDS)
    for_photutils = folder / "photutils" / field.origin.frame / _photutils_name(exposure)
    for path in (folder / f"{field.origin.frame}_stdpsf.fits", for_photutils):
        write_grid(path, planes, layout, in_order)


def write_psfex(field: Field, folder: Path) -> None:
    """Write a PSFEx model for each chip: a polynomial in the 1-based X_IMAGE and Y_IMAGE."""
    for chip in field.chips:
        _write_psfex_chip(field, chip, folder / f"{field.origin.frame}_chip{chip}.psf")


def _write_psfex_chip(field: Field, chip: int, path: Path) -> None:
    """Fit a polynomial in (x, y) to a chip's mean PSFs on an even grid, and write it for PSFEx."""
    size = np.array(field.chips[chip].shape[::-1], float)
    degree = field.degree if size.max() > _SMALL_CHIP_SIDE else _SMALL_CHIP_DEGREE
    along = np.linspace(-0.5, 0.5, 2 * degree + 1)
    steps = np.array([(x, y) for x in along for y in along])
    scale, zero = np.maximum(size - 1, 1), (size + 1) / 2
    positions = [field.place(x, y, chip) for x, y in zero - 1 + steps * (size - 1)]
    images = field.means(list(map(field.nearest_known, positions)))[:, 1:, 1:]
    design = np.array([polynomial_terms(x, y, degree) for x, y in steps])
    components = np.tensordot(np.linalg.pinv(design), images, 1).astype(np.float32)
    errors = np.abs(np.tensordot(design, components, 1) - images).max((1, 2)) / images.max((1, 2))
    error = {"FITERR": (round(errors.max(), 5), "largest error of the polynomial, over the peak")}
    write_model(components, degree, zero, scale, field.origin, error | {"CCDCHIP": chip}, path)
