"""What `exports=` writes. A field's mean PSF goes into an STDPSF grid or a PSFEx model."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from pixelpsf.baselines.psfex import polynomial_terms
from pixelpsf.conventions import FINE, TEMPLATE_SIZE, Array, Raster
from pixelpsf.errors import InputError
from pixelpsf.field.base import Field
from pixelpsf.field.draws import PSFDraws
from pixelpsf.fits_io import write_fits
from pixelpsf.frames.exposure import Exposure
from pixelpsf.results.fits_files import Origin
from pixelpsf.results.plain import write_galfit, write_imfit
from pixelpsf.templates.layout import ACS_WFC_LAYOUT, GridLayout
from pixelpsf.templates.stdpsf import write_grid

# photutils splits a grid into two chips only if it has the nodes of ACS/WFC's or WFC3/UVIS's.
_TWO_CHIP_SHAPES = ((9, 10), (7, 8))
# As many cards as such a grid's primary header is sure to have room for.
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
# Along each axis of a grid that has no templates' nodes to follow.
_EVEN_NODES = 5
# Over a chip of up to this many pixels, a PSF changes little enough for this degree.
_SMALL_CHIP, _SMALL_DEGREE = 600, 3


def _grid(
    field: Field, layout: GridLayout | None
) -> tuple[GridLayout, list[tuple[int, float, float]]]:
    """The templates' own nodes where they fit the frame's chips, or else an even grid."""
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
    return GridLayout(x, y), [(chip, column, row) for row in y for column in x]


def _photutils_name(exposure: Exposure) -> str:
    """photutils takes detector and filter from a name that has three or four parts.

    It refuses a detector that it does not know, so the file of such a camera names neither.
    """
    names = (exposure.detector, exposure.module)
    detector = next((_STDPSF_DETECTORS[name] for name in names if name in _STDPSF_DETECTORS), None)
    filter_name = re.sub(r"[^A-Za-z0-9+]", "-", exposure.filter or "UNKNOWN")
    return f"STDPSF_{detector}_{filter_name}.fits" if detector else "STDPSF.fits"


def write_stdpsf(
    field: Field,
    layout: GridLayout | None,
    origin: Origin,
    cards: dict[str, object],
    path: Path,
    exposure: Exposure,
) -> None:
    """Anderson's format, at `path` and in `photutils/<frame>` beside it under a name for photutils.

    Nodes are detector positions.
    """
    layout, nodes = _grid(field, layout)
    half = TEMPLATE_SIZE // 2
    # The format is at 4x, whatever the field's own sampling.
    rows = field.raster.cubic_weights(np.arange(-half, half + 1) / FINE.oversampling)
    planes = rows @ field.means(list(map(field.nearest_known, nodes))) @ rows.T
    header = replace(origin, oversampling=FINE.oversampling).header("stdpsf", half)
    header.update(cards)
    in_order = sorted(header.cards, key=lambda card: card.keyword not in _FIRST_CARDS)
    name = _photutils_name(exposure)
    for target in (path, path.parent / "photutils" / origin.frame / name):
        write_grid(target, planes, layout, in_order)


def write_psfex(
    field: Field, chip: int, origin: Origin, cards: dict[str, object], path: Path
) -> None:
    """A polynomial in 1-based X_IMAGE and Y_IMAGE, fitted over one chip's array."""
    size = np.array(field.chips[chip].shape[::-1], float)
    degree = field.degree if size.max() > _SMALL_CHIP else _SMALL_DEGREE
    along = np.linspace(-0.5, 0.5, 2 * degree + 1)
    steps = np.array([(x, y) for x in along for y in along])
    scale, zero = np.maximum(size - 1, 1), (size + 1) / 2
    places = [field.place(x, y, chip) for x, y in zero - 1 + steps * (size - 1)]
    images = field.means(list(map(field.nearest_known, places)))[:, 1:, 1:]
    design = np.array([polynomial_terms(x, y, degree) for x, y in steps])
    components = np.tensordot(np.linalg.pinv(design), images, 1).astype(np.float32)
    misses = np.abs(np.tensordot(design, components, 1) - images).max((1, 2)) / images.max((1, 2))
    error = {"FITERR": (round(misses.max(), 5), "polynomial's largest miss, over the peak")}
    cards = cards | error | {"CCDCHIP": chip}
    _write_psfex(components, degree, zero, scale, origin, cards, path)


def write_psfex_at(draws: PSFDraws, origin: Origin, cards: dict[str, object], path: Path) -> None:
    """The mean PSF at one position, as a PSFEx model that is the same everywhere."""
    zero, components = np.array([draws.x, draws.y]) + 1, draws.image()[None].astype(np.float32)
    cards = cards | {"CCDCHIP": draws.chip}
    _write_psfex(components, 0, zero, np.ones(2), origin, cards, path)


def _write_psfex(
    components: Array,
    degree: int,
    zero: Array,
    scale: Array,
    origin: Origin,
    cards: dict[str, object],
    path: Path,
) -> None:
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
        PSF_FWHM=Raster(origin.oversampling).fwhm(components[0]),
        PSF_SAMP=1 / origin.oversampling,
        PSFNAXIS=3,
        **{f"PSFAXIS{axis + 1}": length for axis, length in enumerate(shape)},
    )
    write_fits(path, [primary, table])


# What each export adds beside a requested PSF: the ending of its name, and what writes it.
BESIDE_PSFS = {
    "psfex": (".psf", write_psfex_at),
    "galfit": ("_galfit.fits", write_galfit),
    "imfit": ("_imfit.fits", write_imfit),
}
