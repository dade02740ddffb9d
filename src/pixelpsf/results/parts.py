"""Tables that are written one image at a time, so that shards can share the work."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from astropy.io import fits
from astropy.table import Table

from pixelpsf.images.dataset import read_table
from pixelpsf.io.files import escape_for_header, rename_to_backup, write_text
from pixelpsf.io.fits import open_fits, write_fits
from pixelpsf.results.tables import ecsv_text


@dataclass(frozen=True)
class PartedTable:
    """An ECSV file, and a hidden folder with each image's part of it. `key` names the request."""

    path: Path
    key: str

    def part(self, image: str) -> Path:
        """Name the file of an image's part."""
        return self.path.with_name(f".{self.path.stem}") / self.key / f"{image}.fits"

    def reserve(self) -> None:
        """Rename the table of any other request, and delete that request's parts."""
        if self.path.exists() and self.key.encode() not in self.path.read_bytes():
            rename_to_backup(self.path)
        for parts in self.path.parent.glob(f".{self.path.stem}/*"):
            if parts.name != self.key:
                shutil.rmtree(parts, ignore_errors=True)

    def write_part(self, image: str, table: Table, bunit: str) -> None:
        hdu = fits.BinTableHDU(table)
        hdu.header["BUNIT"] = escape_for_header(bunit)
        write_fits(self.part(image), [fits.PrimaryHDU(), hdu])

    def read_parts(self, images: list[str]) -> dict[str, tuple[Table, str]]:
        """Read the table and the BUNIT of those of the images that have a part."""
        parts = {}
        for image in (image for image in images if self.part(image).exists()):
            with open_fits(self.part(image)) as hdus:
                parts[image] = read_table(hdus[1]), hdus[1].header["BUNIT"]
        return parts

    def write(self, table: Table) -> None:
        """Write the whole table."""
        table.meta["request"] = self.key
        write_text(self.path, ecsv_text(table))
