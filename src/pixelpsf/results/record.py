"""What a finished frame adds to the run's tables and figures."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.table import Table

from pixelpsf.images.dataset import read_table
from pixelpsf.io.files import header_text
from pixelpsf.io.fits import open_fits, write_fits
from pixelpsf.psf.raster import PSF_CENTRE, Array
from pixelpsf.results.fits_files import Origin, require_kind

TABLES = ("catalog", "comparison", "leave_one_out")
SIMULATED = "the frame is simulated"
# How the notes begin that say nothing against a PSF. Records hold only their text.
_ASIDE = re.compile(
    rf"{SIMULATED}|no (\w+ baseline|leave-one-out test of \w+): |there is no library="
)


@dataclass(frozen=True, eq=False)
class FrameRecord:
    """One frame's part of the tables and the report.

    Attributes
    ----------
    key : str
        Identifies the comparison's settings, so that a record is redone when they change.
    tables : dict[str, Table]
        By name; each has a `row` column that counts the frame's candidates.
    gallery : dict[tuple[str, int], tuple[ndarray, ndarray]]
        (model, PSF) by (method, row), for the few stars that the figures show.
    notes : list[str]
        What the user should know about this frame.
    facts : dict[str, str]
        Its "prior" and its "noise", in words.
    """

    key: str
    tables: dict[str, Table]
    gallery: dict[tuple[str, int], tuple[Array, Array]]
    notes: list[str]
    facts: dict[str, str] = field(default_factory=dict)


def is_aside(note: str) -> bool:
    return bool(_ASIDE.match(note))


def write_record(record: FrameRecord, origin: Origin, path: Path) -> None:
    hdus = [origin.primary("frame", PSF_CENTRE)]
    hdus[0].header.update(
        KEY=record.key,
        NOTES=json.dumps(record.notes),
        FACTS=json.dumps(record.facts),
        BUNIT=header_text(origin.unit),
    )
    hdus += [fits.BinTableHDU(record.tables[name], name=name) for name in TABLES]
    for version, ((method, row), images) in enumerate(record.gallery.items(), 1):
        for name, image in zip(("MODEL", "PSF"), images, strict=True):
            hdus.append(fits.ImageHDU(image.astype("f4"), name=name, ver=version))
            hdus[-1].header.update(METHOD=method, ROW=row)
    write_fits(path, hdus)


def record_header(path: Path) -> dict[str, Any]:
    """With its KEY, and the BUNIT of its fluxes, of which format 1 knew only one."""
    with open_fits(path) as hdus:
        return {"BUNIT": "ELECTRONS/S"} | dict(require_kind(hdus, "frame"))


def read_record(path: Path, with_gallery: bool = False) -> FrameRecord:
    with open_fits(path) as hdus:
        header = require_kind(hdus, "frame")
        gallery = {
            (hdu.header["METHOD"], hdu.header["ROW"]): (hdu.data, hdus["PSF", hdu.ver].data)
            for hdu in (hdus if with_gallery else [])
            if hdu.name == "MODEL"
        }
        tables = {name: read_table(hdus[name]) for name in TABLES}
        notes, facts = json.loads(header["NOTES"]), json.loads(header.get("FACTS", "{}"))
        return FrameRecord(header["KEY"], tables, gallery, notes, facts)
