"""A field's mean PSF as a grid in Anderson's STDPSF format."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.field.base import Field
from pixelpsf.images.exposure import Exposure
from pixelpsf.prior.templates.stdpsf import write_grid
from pixelpsf.psf.grid import FINE, TEMPLATE_SIZE
from pixelpsf.psf.layout import ACS_WFC_LAYOUT, GridLayout, Position
from pixelpsf.results.fits_files import Cards, Origin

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
# The nodes along each axis of a grid that has no templates' nodes to follow.
_EVEN_NODES = 5


def _grid(field: Field, layout: GridLayout | None) -> tuple[GridLayout, list[Position]]:
    """Choose the nodes: the templates' own where they fit the chips, or else an even grid."""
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

    It refuses a detector that it does not know, so the file of such a camera names neither.
    """
    names = (exposure.detector, exposure.module)
    detector = next((_STDPSF_DETECTORS[name] for name in names if name in _STDPSF_DETECTORS), None)
    filter_name = re.sub(r"[^A-Za-z0-9+]", "-", exposure.filter or "UNKNOWN")
    return f"STDPSF_{detector}_{filter_name}.fits" if detector else "STDPSF.fits"


def write_field(
    field: Field,
    origin: Origin,
    cards: Cards,
    folder: Path,
    exposure: Exposure,
    layout: GridLayout | None,
) -> None:
    """Write it under the frame's name, and a copy for photutils. Nodes are on the detector."""
    layout, nodes = _grid(field, layout)
    half = TEMPLATE_SIZE // 2
    # The format is at 4x, whatever the field's own sampling.
    rows = field.psf_grid.cubic_weights(np.arange(-half, half + 1) / FINE.oversampling)
    planes = rows @ field.means(list(map(field.nearest_known, nodes))) @ rows.T
    header = replace(origin, oversampling=FINE.oversampling).header("stdpsf", half)
    header.update(cards)
    in_order = sorted(header.cards, key=lambda card: card.keyword not in _FIRST_CARDS)
    for_photutils = folder / "photutils" / origin.frame / _photutils_name(exposure)
    for path in (folder / f"{origin.frame}_stdpsf.fits", for_photutils):
        write_grid(path, planes, layout, in_order)
