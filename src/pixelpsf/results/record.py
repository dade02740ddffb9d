"""A frame's record: the file with what it adds to the run's tables and figures."""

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
from pixelpsf.results.fits_files import Origin, require_kind

TABLES = ("catalog", "comparison", "leave_one_out")
SIMULATED = "the frame is simulated"
# How the notes begin that say nothing against a PSF. Records hold only their text.
_REMARK = re.compile(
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


def is_remark(note: str) -> bool:
    """Tell whether a note only informs, and so does not count against the verdict."""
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
    hdus += [fits.BinTableHDU(record.tables[name], name=name) for name in TABLES]
    for version, ((method, row), images) in enumerate(record.gallery.items(), 1):
        for name, image in zip(("MODEL", "PSF"), images, strict=True):
            hdus.append(fits.ImageHDU(image.astype("f4"), name=name, ver=version))
            hdus[-1].header.update(METHOD=method, ROW=row)
    write_fits(path, hdus)


def read_flux_unit(path: Path) -> str:
    """Read the BUNIT of a record's fluxes. Format 1 knew only one, and did not state it."""
    bunit = primary_value(path, "BUNIT")
    return "ELECTRONS/S" if bunit is None else str(bunit)


def read_notes(path: Path) -> list[str]:
    """Read only a record's notes, which is far quicker than reading its tables."""
    return json.loads(str(primary_value(path, "NOTES")))


def read_record(path: Path, with_gallery: bool = False) -> FrameRecord:
    """Read a frame's record.

    Parameters
    ----------
    path : Path
        The `record` of `Run.paths`.
    with_gallery : bool
        Whether to read its pictures. Otherwise its `gallery` is empty.

    Returns
    -------
    FrameRecord
        Its tables have no units yet.
    """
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
