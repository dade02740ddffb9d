"""A frame's record: the file that holds its rows of the run's tables, and images for the report."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path

from astropy.io import fits
from astropy.table import Table

from pixelpsf.images.dataset import read_table
from pixelpsf.io.files import escape_for_header
from pixelpsf.io.fits import open_fits, primary_value, write_fits
from pixelpsf.psf.grid import Array
from pixelpsf.psf.headers import Origin, require_kind

TABLES = ("catalog", "comparison", "leave_one_out", "star_shapes")
# A table of one row, which compares the PSF with that of the frame's survey.
SURVEY = "survey_psf"
SIMULATED = "the frame is simulated"
# Matches the notes that are only informative. Older records also hold the verdict's warnings.
_REMARK = re.compile(
    rf"{SIMULATED}|no (\w+ baseline|leave-one-out test of \w+): |there is no library="
)


@dataclass(frozen=True, eq=False)
class FrameRecord:
    """One frame's part of the tables and the report.

    `key` is a hash of the options, so that the record is made again when they change. Each of
    `TABLES` has a column `row`, the candidate's index. `gallery` has the model image and PSF of a
    few stars by method and row. `facts` describes the frame's prior and noise in words.
    """

    key: str
    tables: dict[str, Table]
    gallery: dict[tuple[str, int], tuple[Array, Array]]
    notes: list[str]
    facts: dict[str, str] = field(default_factory=dict)


def is_remark(note: str) -> bool:
    """Return whether a note is only informative, and not one of the verdict's warnings."""
    return bool(_REMARK.match(note))


def write_record(record: FrameRecord, origin: Origin, path: Path) -> None:
    """Write a frame's record, with the `origin` in its header."""
    hdus = [origin.primary("frame")]
    hdus[0].header.update(
        KEY=record.key,
        NOTES=json.dumps(record.notes),
        FACTS=json.dumps(record.facts),
        BUNIT=escape_for_header(origin.unit),
    )
    hdus += [fits.BinTableHDU(table, name=name) for name, table in record.tables.items()]
    for version, ((method, row), images) in enumerate(record.gallery.items(), 1):
        for name, image in zip(("MODEL", "PSF"), images, strict=True):
            hdus.append(fits.ImageHDU(image.astype("f4"), name=name, ver=version))
            hdus[-1].header.update(METHOD=method, ROW=row)
    write_fits(path, hdus)


def read_flux_unit(path: Path) -> str:
    """Read the BUNIT of a record's fluxes. Format 1 always used ELECTRONS/S, and had no card."""
    bunit = primary_value(path, "BUNIT")
    return "ELECTRONS/S" if bunit is None else str(bunit)


def read_record(path: Path, with_gallery: bool = False) -> FrameRecord:
    """Read a frame's record. Its `gallery` is left empty unless `with_gallery` is true."""
    with open_fits(path) as hdus:
        header = require_kind(hdus, "frame")
        gallery = {
            (hdu.header["METHOD"], hdu.header["ROW"]): (hdu.data, hdus["PSF", hdu.ver].data)
            for hdu in (hdus if with_gallery else [])
            if hdu.name == "MODEL"
        }
        tables = {name: read_table(hdus[name]) for name in (*TABLES, SURVEY) if name in hdus}
        notes, facts = json.loads(header["NOTES"]), json.loads(header.get("FACTS", "{}"))
        return FrameRecord(header["KEY"], tables, gallery, notes, facts)
