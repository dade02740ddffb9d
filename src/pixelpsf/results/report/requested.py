"""Find the PSF files that the user requested, reading as little as possible of each file."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from pixelpsf.psf.exports import PSF_FORMATS, exporter
from pixelpsf.psf.grid import PSF_CENTRE
from pixelpsf.psf.plotting import Portrait
from pixelpsf.results.folder import Run

# Maximum number of PSF files that the report lists. Each one requires reading a FITS header.
MAX_LISTED = 500


@dataclass(frozen=True, eq=False)
class RequestedPSF:
    """The PSF file for one `row` of the `psf_at=` table, at 0-based `x`, `y` on an image's chip."""

    image: str
    row: int
    chip: int
    x: float
    y: float
    path: Path
    header: fits.Header

    @property
    def exports(self) -> dict[str, Path]:
        """The paths of this PSF's existing copies in other formats, keyed by format name."""
        paths = {
            name: self.path.with_name(self.path.stem + exporter(name).ENDING)
            for name in PSF_FORMATS
        }
        return {name: path for name, path in paths.items() if path.exists()}

    def portrait(self, pixel_scale: float | None, name_chip: bool = False) -> Portrait:
        """Load the data for a figure. For a large PSF, read only the draws' centres and KERNEL."""
        with fits.open(self.path, memmap=True) as hdus:
            draws = hdus["PSF"].data
            margin = max(draws.shape[-1] // 2 - (PSF_CENTRE - 1), 0)
            core = slice(margin, draws.shape[-1] - margin)
            whole = np.array(hdus["KERNEL"].data) if margin else None
            draws = draws[:, core, core].astype(np.float32)
        title = f"Row {self.row}, at ({self.x:.1f}, {self.y:.1f}) of {self.image}"
        title += f", chip {self.chip}" if name_chip else ""
        return Portrait(title, draws, self.header["OVERSAMP"], pixel_scale, whole)


def find_requests(results: Run) -> tuple[list[RequestedPSF], int]:
    """Return up to MAX_LISTED requested PSFs of a run, mosaics first, and their total number."""
    images = {name: rank for rank, name in enumerate([*results.mosaics, *results.frames])}
    found = []
    for path in (results.folder / "psfs").glob("*.fits"):
        if (match := re.fullmatch(r"(.+)_([0-9]+)", path.stem)) and match[1] in images:
            found.append((images[match[1]], int(match[2]), match[1], path))
    requests = []
    for _, row, image, path in sorted(found)[:MAX_LISTED]:
        with suppress(OSError):  # Skip unreadable files, which must not prevent the report.
            if (header := fits.getheader(path)).get("PIXELPSF") == "psf":
                chip, x, y = header["CCDCHIP"], header["X"], header["Y"]
                requests.append(RequestedPSF(image, row, chip, x, y, path, header))
    return requests, len(requests) + len(found[MAX_LISTED:])
