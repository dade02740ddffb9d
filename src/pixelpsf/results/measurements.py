"""`measurements.ecsv`, and the parts that it is merged from: one for each frame or mosaic."""

import shutil
from pathlib import Path

from astropy.io import fits
from astropy.table import Table, vstack

from pixelpsf.images.dataset import read_table
from pixelpsf.io.files import atomic_path, header_text, set_aside
from pixelpsf.io.fits import open_fits, write_fits
from pixelpsf.results.tables import label_table

MEASUREMENTS = "measurements.ecsv"


def reserve_parts(folder: Path, key: str) -> Path:
    """Name the subfolder for the parts of the request that has this hash.

    Any other request's table is moved aside, and its parts are deleted. Hold the folder's lock.
    """
    table = folder / MEASUREMENTS
    if table.exists() and key.encode() not in table.read_bytes():
        set_aside(table)
    for parts in folder.glob(".measurements/*"):
        if parts.name != key:
            shutil.rmtree(parts, ignore_errors=True)
    return folder / ".measurements" / key


def write_part(table: Table, bunit: str, path: Path) -> None:
    """Write one image's rows, and the unit of their fluxes."""
    hdu = fits.BinTableHDU(table)
    hdu.header["BUNIT"] = header_text(bunit)
    write_fits(path, [fits.PrimaryHDU(), hdu])


def read_part(path: Path) -> tuple[Table, str]:
    """Read one image's rows, and the unit of their fluxes."""
    with open_fits(path) as hdus:
        return read_table(hdus[1]), hdus[1].header["BUNIT"]


def write_measurements(parts: dict[str, tuple[Table, str]], key: str, folder: Path) -> Table:
    """Join the images' parts, and write them as `measurements.ecsv`. Hold the folder's lock.

    Parameters
    ----------
    parts : dict[str, tuple[Table, str]]
        As from `read_part`, by the image's name.
    key : str
        The request's hash, which the table keeps.
    folder : Path
        The run's output.

    Returns
    -------
    Table
        In the order of the user's rows, and then of the images.
    """
    mixed = len({bunit for table, bunit in parts.values() if len(table)}) > 1
    tables = []
    for frame, (part, bunit) in parts.items():
        if len(part):
            tables.append(label_table(part, frame, bunit, mixed))
            tables[-1].add_column(part["row"], 0)
    table = vstack(tables)
    del table["id"]
    table.sort("row", kind="stable")
    table.meta["request"] = key
    with atomic_path(folder / MEASUREMENTS) as path, path.open("w", encoding="utf-8") as stream:
        table.write(stream, format="ascii.ecsv")
    return table
