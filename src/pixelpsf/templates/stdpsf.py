"""Anderson's STDPSF and STDPBF files."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from pixelpsf.errors import InputError
from pixelpsf.io.files import PathLike, atomic_path
from pixelpsf.io.fits import open_fits
from pixelpsf.psf.raster import TEMPLATE_SIZE, Array
from pixelpsf.templates.layout import ACS_WFC_LAYOUT, GridLayout

_RECORD_BYTES = 2880


@dataclass(frozen=True)
class TemplateGrid:
    """ePSFs `[focus, plane, y, x]` at 4x, centred on [50, 50]. STDPSF files have one focus."""

    planes: Array
    layout: GridLayout

    def at(self, chip: int, x: float, y: float) -> Array:
        """The ePSF (101, 101) at a detector position, at the middle focus."""
        return np.tensordot(self.layout.weights(chip, x, y), self.planes[len(self.planes) // 2], 1)


def holds_templates(hdu: fits.hdu.base._BaseHDU) -> bool:
    shape = getattr(hdu, "shape", ())
    return len(shape) in (3, 4) and shape[-2:] == (TEMPLATE_SIZE, TEMPLATE_SIZE)


def read_grid(path: PathLike) -> TemplateGrid:
    """Read a template file, recognised by its content."""
    with open_fits(path) as hdus:
        hdu = next(filter(holds_templates, hdus), None)
        if hdu is None:
            raise InputError("not an STDPSF or STDPBF file: it has no cube of 101x101 templates")
        planes = np.array(hdu.data, dtype=np.float32, ndmin=4)
        layout = _layout(hdu.header, planes.shape[1])
        if not np.isfinite(planes).all():
            raise InputError("the templates hold NaN or infinite values")
        off_centre = planes[..., 48:53, 48:53].max((-2, -1)) < 0.5 * planes.max((-2, -1))
        if off_centre.any() or (planes[..., 50, 50] <= 0).any():
            raise InputError("a template is blank, or does not peak near [50, 50]")
    # Some UVIS planes mark unmeasured edge samples with -0.1.
    return TemplateGrid(np.maximum(planes, 0), layout)


def write_grid(
    path: PathLike, planes: Array, layout: GridLayout, cards: Sequence[fits.Card]
) -> None:
    """Write an STDPSF file. hst1pass allows its primary header one record.

    That header takes `cards` in order while they fit, and the extension ORIGIN has them all.
    """
    primary = fits.PrimaryHDU(planes.astype(np.float32))
    header = primary.header
    header.update(NXPSFS=len(layout.x), NYPSFS=len(layout.y))
    for prefix, nodes in (("IPSFX", layout.x), ("JPSFY", layout.y)):
        header.update({f"{prefix}{i + 1:02d}": int(node) + 1 for i, node in enumerate(nodes)})
    for card in cards:
        if len(header.tostring(padding=False) + card.image) <= _RECORD_BYTES:
            header.append(card)
    origin = fits.ImageHDU(header=fits.Header(cards), name="ORIGIN")
    fits.HDUList([primary, origin]).writeto(stream := io.BytesIO(), output_verify="silentfix")
    content = stream.getvalue()
    for keyword in (b"NXPSFs  =", b"NYPSFs  ="):  # hst1pass minds the case; astropy has only one.
        content = content.replace(keyword.upper(), keyword, 1)
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


def _layout(header: fits.Header, n_planes: int) -> GridLayout:
    if "NXPSFS" not in header and n_planes == len(ACS_WFC_LAYOUT):
        return ACS_WFC_LAYOUT
    try:
        layout = GridLayout(_nodes(header, "NXPSFS", "IPSFX"), _nodes(header, "NYPSFS", "JPSFY"))
    except KeyError as error:
        raise InputError(f"the template grid's header is incomplete: {error.args[0]}") from None
    if len(layout) != n_planes:
        raise InputError(f"NXPSFS x NYPSFS is {len(layout)}, but the file has {n_planes} planes")
    return layout


def _nodes(header: fits.Header, count: str, prefix: str) -> tuple[float, ...]:
    if f"{prefix}A5" in header:  # Older files list five nodes a card.
        nodes = " ".join(str(header.get(f"{prefix}{card}5", "")) for card in "ABCD").split()
    else:
        nodes = [header[f"{prefix}{i + 1:02d}"] for i in range(header[count])]
    return tuple(float(node) - 1 for node in nodes[: header[count]])
