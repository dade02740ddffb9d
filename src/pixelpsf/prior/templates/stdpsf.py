"""Anderson's STDPSF and STDPBF files: libraries of ePSFs on a grid over the detector."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from pixelpsf.errors import InputError
from pixelpsf.io.files import PathLike, atomic_path
from pixelpsf.io.fits import open_fits
from pixelpsf.io.inputs import find_files
from pixelpsf.io.unpacking import RECORD_BYTES
from pixelpsf.prior.templates.padding import pad
from pixelpsf.psf.grid import FINE, TEMPLATE_SIZE, Array
from pixelpsf.psf.layout import ACS_WFC_LAYOUT, GridLayout


@dataclass(frozen=True)
class TemplateGrid:
    """The ePSFs of one library file, and the detector positions of their nodes.

    `planes` is (focus, node, 101, 101), indexed [y, x], with 4 samples per pixel and the centre at
    [50, 50]. An STDPSF file has one focus, and an STDPBF file has several.
    """

    planes: Array
    layout: GridLayout

    def at(self, chip: int, x: float, y: float) -> Array:
        """Return the ePSF (101, 101) at middle focus, interpolated to a 0-based chip position."""
        return np.tensordot(self.layout.weights(chip, x, y), self.planes[len(self.planes) // 2], 1)


def read_grid(path: PathLike) -> TemplateGrid:
    """Read an STDPSF or STDPBF file, recognised by content, and set negative samples to zero."""
    with open_fits(path) as hdus:
        cubes = (hdu for hdu in hdus if len(getattr(hdu, "shape", ())) in (3, 4))
        hdu = next((hdu for hdu in cubes if hdu.shape[-2:] == (TEMPLATE_SIZE,) * 2), None)
        if hdu is None:
            raise InputError("not an STDPSF or STDPBF file: it has no cube of 101x101 templates")
        planes = np.array(hdu.data, dtype=np.float32, ndmin=4)
        layout = _read_layout(hdu.header, planes.shape[1])
        if not np.isfinite(planes).all():
            raise InputError("the templates hold NaN or infinite values")
        off_centre = planes[..., 48:53, 48:53].max((-2, -1)) < 0.5 * planes.max((-2, -1))
        if off_centre.any() or (planes[..., 50, 50] <= 0).any():
            raise InputError("a template is blank, or does not peak near [50, 50]")
    # Clip at zero, because some UVIS ePSFs mark unmeasured edge samples with -0.1.
    return TemplateGrid(np.maximum(planes, 0), layout)


def write_grid(
    path: PathLike, planes: Array, layout: GridLayout, cards: Sequence[fits.Card]
) -> None:
    """Write ePSFs (nodes, 101, 101) as an STDPSF file that hst1pass can read.

    hst1pass limits the primary header to one FITS record, so `cards` are added to it in order where
    they fit. An extension named ORIGIN contains all of the cards.
    """
    primary = fits.PrimaryHDU(planes.astype(np.float32))
    header = primary.header
    header.update(NXPSFS=len(layout.x), NYPSFS=len(layout.y))
    for prefix, nodes in (("IPSFX", layout.x), ("JPSFY", layout.y)):
        header.update({f"{prefix}{i + 1:02d}": int(node) + 1 for i, node in enumerate(nodes)})
    for card in cards:
        if len(header.tostring(padding=False) + card.image) <= RECORD_BYTES:
            header.append(card)
    origin = fits.ImageHDU(header=fits.Header(cards), name="ORIGIN")
    fits.HDUList([primary, origin]).writeto(stream := io.BytesIO(), output_verify="silentfix")
    content = stream.getvalue()
    # hst1pass needs mixed-case keywords, but astropy writes only upper case.
    for keyword in (b"NXPSFs  =", b"NYPSFs  ="):
        content = content.replace(keyword.upper(), keyword, 1)
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


def _read_layout(header: fits.Header, n_planes: int) -> GridLayout:
    """Read a grid's node positions from its header, and check their count against `n_planes`."""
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
    """Read the node coordinates along one axis, and convert them from 1-based to 0-based."""
    if f"{prefix}A5" in header:  # Older files list five nodes per header card.
        nodes = " ".join(str(header.get(f"{prefix}{card}5", "")) for card in "ABCD").split()
    else:
        nodes = [header[f"{prefix}{i + 1:02d}"] for i in range(header[count])]
    return tuple(float(node) - 1 for node in nodes[: header[count]])


@dataclass(frozen=True, eq=False)
class LibraryPSF:
    """A library's ePSF as a function of position, with unit flux within `norm_radius` pixels."""

    grid: TemplateGrid
    norm_radius: float

    def __call__(self, chip: int, x: float, y: float) -> Array:
        """Interpolate the ePSF to a 0-based position on a chip, and pad it to (128, 128)."""
        padded = pad(self.grid.at(chip, x, y)[None])[0]
        return FINE.normalise(padded.astype(float), self.norm_radius)


def find_library(library: PathLike, names: set[str]) -> Path:
    """Return a frame's template file: `library` itself, or the matching file if it is a folder.

    Exactly one file in the folder must start with one of the frame's `names`, such as its ROOTNAME.
    """
    if not Path(library).is_dir():
        return Path(library)
    starts = tuple(name.casefold() + end for name in names - {""} for end in "-_.")
    matches = [path for path in find_files(library) if path.name.casefold().startswith(starts)]
    if len(matches) != 1:
        wanted = " or ".join(sorted(names - {""}))
        raise InputError(f"{library}: {len(matches)} files are named after {wanted}; expected one")
    return matches[0]
