"""The cutout dataset: all that later stages need of one frame, in one small FITS file."""

import json
from dataclasses import asdict, dataclass

import numpy as np
from astropy.io import fits
from astropy.table import Table

from pixelpsf import __version__
from pixelpsf.conventions import Array
from pixelpsf.files import PathLike, open_fits, require_format, write_fits
from pixelpsf.frames.cutout import SHAPE, Cutout
from pixelpsf.frames.frame import Exposure
from pixelpsf.frames.geometry import Geometry, pack_wcs, unpack_wcs

FORMAT_VERSION = 1
_KIND = "cutouts"
_PLANES = ("data", "variance", "mask", "neighbours")


@dataclass(frozen=True, eq=False)
class CutoutDataset:
    """Attributes:
    candidates: one row each, with `chip`, `x`, `y`, `status`, `note`, and a first `flux` and `sky`.
    cutouts: by row of `candidates`, for those whose status is "ok".
    previews: a small picture of each chip.
    source_sha256: the hash of the file that the run read.
    """

    exposure: Exposure
    geometry: dict[int, Geometry]
    previews: dict[int, Array]
    candidates: Table
    cutouts: dict[int, Cutout]
    source_sha256: str = ""


def is_dataset(path: PathLike) -> bool:
    with open_fits(path) as hdus:
        return hdus[0].header.get("PIXELPSF") == _KIND


def write_dataset(dataset: CutoutDataset, path: PathLike) -> None:
    primary = fits.PrimaryHDU()
    primary.header.update(
        PIXELPSF=_KIND,
        FORMATV=FORMAT_VERSION,
        VERSION=__version__,
        SOURCE=dataset.source_sha256,
        EXPOSURE=json.dumps(asdict(dataset.exposure)),
        BUNIT="ELECTRONS/S",
    )
    cutouts = list(dataset.cutouts.values())
    index = Table(
        {
            "row": np.array(list(dataset.cutouts), int),
            "chip": np.array([cutout.chip for cutout in cutouts], int),
            "x0": np.array([cutout.corner[0] for cutout in cutouts], int),
            "y0": np.array([cutout.corner[1] for cutout in cutouts], int),
        }
    )
    hdus = [primary, fits.BinTableHDU(dataset.candidates, name="CANDIDATES")]
    hdus.append(fits.BinTableHDU(index, name="INDEX"))
    for name in _PLANES:
        planes = np.array([getattr(cutout, name) for cutout in cutouts]).reshape(-1, *SHAPE)
        hdus.append(fits.ImageHDU(planes, name=name.upper()))
    for chip, geometry in dataset.geometry.items():
        preview = fits.ImageHDU(dataset.previews[chip], name="PREVIEW", ver=chip)
        preview.header.update(
            CCDCHIP=chip,
            ROWS=geometry.shape[0],
            COLUMNS=geometry.shape[1],
            ORIGINX=geometry.origin[0],
            ORIGINY=geometry.origin[1],
            IDCSCALE=geometry.nominal_scale or 0.0,
        )
        hdus.append(preview)
        if geometry.wcs is not None:
            hdus.append(fits.ImageHDU(pack_wcs(geometry.wcs), name=f"WCS{chip}"))
    primary.header["NEXTEND"] = len(hdus) - 1
    write_fits(path, hdus)


def read_dataset(path: PathLike) -> CutoutDataset:
    with open_fits(path) as hdus:
        header = hdus[0].header
        version = header.get("FORMATV") if header.get("PIXELPSF") == _KIND else None
        require_format(version, FORMAT_VERSION, "cutout dataset")
        if len(hdus) - 1 < header["NEXTEND"]:
            raise EOFError
        exposure = Exposure(**json.loads(header["EXPOSURE"]))
        geometry, previews = {}, {}
        for hdu in (hdu for hdu in hdus if hdu.name == "PREVIEW"):
            cards = hdu.header
            chip = cards["CCDCHIP"]
            previews[chip] = hdu.data
            geometry[chip] = Geometry(
                (cards["ROWS"], cards["COLUMNS"]),
                (cards["ORIGINX"], cards["ORIGINY"]),
                unpack_wcs(hdus[f"WCS{chip}"].data) if f"WCS{chip}" in hdus else None,
                cards["IDCSCALE"] or None,
            )
        cutouts = {
            int(row): Cutout(
                **{name: hdus[name].data[plane] for name in _PLANES},
                corner=(int(x0), int(y0)),
                chip=int(chip),
                origin=geometry[chip].origin,
                exposure=exposure.rootname,
            )
            for plane, (row, chip, x0, y0) in enumerate(hdus["INDEX"].data)
        }
        candidates = read_table(hdus["CANDIDATES"])
        return CutoutDataset(exposure, geometry, previews, candidates, cutouts, header["SOURCE"])


def read_table(hdu: fits.BinTableHDU) -> Table:
    """A FITS table with native numbers, plain text, and NaN left unmasked."""
    columns = {name: np.array(hdu.data[name]) for name in hdu.columns.names}
    return Table(
        {
            name: np.char.rstrip(values.astype(str))
            if values.dtype.kind in "SU"
            else values.astype(values.dtype.newbyteorder("="))
            for name, values in columns.items()
        }
    )
