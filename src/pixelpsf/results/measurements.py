"""`measurements.ecsv`, and the parts that it is merged from: one for each frame or mosaic."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from astropy.io import fits
from astropy.table import Table, vstack

from pixelpsf.images.dataset import read_table
from pixelpsf.io.files import atomic_path, header_text, set_aside
from pixelpsf.io.fits import open_fits, write_fits
from pixelpsf.results.tables import labelled

MEASUREMENTS = "measurements.ecsv"


@dataclass(frozen=True)
class MeasurementFiles:
    """Those of one `request`, a hash. Shards hold the folder's lock to `claim` and to `write`."""

    folder: Path
    request: str

    @property
    def table(self) -> Path:
        return self.folder / MEASUREMENTS

    def part(self, frame: str) -> Path:
        return self.folder / ".measurements" / self.request / f"{frame}.fits"

    def claim(self) -> None:
        """Move the table of an earlier request aside."""
        if self.table.exists() and self.request.encode() not in self.table.read_bytes():
            set_aside(self.table)
        for parts in self.folder.glob(".measurements/*"):
            if parts.name != self.request:
                shutil.rmtree(parts, ignore_errors=True)

    def write_part(self, frame: str, table: Table, bunit: str) -> None:
        hdu = fits.BinTableHDU(table)
        hdu.header["BUNIT"] = header_text(bunit)
        write_fits(self.part(frame), [fits.PrimaryHDU(), hdu])

    def read_part(self, frame: str) -> tuple[Table, str]:
        with open_fits(self.part(frame)) as hdus:
            return read_table(hdus[1]), hdus[1].header["BUNIT"]

    def write(self, parts: dict[str, tuple[Table, str]]) -> Table:
        """The table of these frames' parts, each with its flux's unit."""
        mixed = len({bunit for table, bunit in parts.values() if len(table)}) > 1
        tables = []
        for frame, (part, bunit) in parts.items():
            if len(part):
                tables.append(labelled(part, frame, bunit, mixed))
                tables[-1].add_column(part["row"], 0)
        table = vstack(tables)
        del table["id"]
        table.sort("row", kind="stable")
        table.meta["request"] = self.request
        with atomic_path(self.table) as scratch, scratch.open("w", encoding="utf-8") as stream:
            table.write(stream, format="ascii.ecsv")
        return table
