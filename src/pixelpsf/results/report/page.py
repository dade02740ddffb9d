"""Write the self-contained `report.html`, and a PNG file for each of its figures."""

import base64
import re
from collections.abc import Sequence
from pathlib import Path

import jinja2
import numpy as np
from astropy.table import Table

from pixelpsf.errors import first_few
from pixelpsf.images.status import Status
from pixelpsf.io.files import write_text
from pixelpsf.psf.plotting import save_figure
from pixelpsf.results.folder import Run
from pixelpsf.results.matched import MatchedFile
from pixelpsf.results.mosaics import read_mosaic
from pixelpsf.results.report.pictures import FramePictures, matching_pictures, request_pictures
from pixelpsf.results.report.requested import find_requests
from pixelpsf.results.summary import Summary
from pixelpsf.results.tables import Overview, summarise_methods
from pixelpsf.version import __version__

# The catalogue columns that the report lists, each with its format specification.
_COLUMNS = {
    "id": "", "status": "", "note": "", "chip": "d", "x": ".2f", "y": ".2f", "flux": ".5g",
    "flux_err": ".2g", "chi2": ".1f", "n_pixels": "d", "ks_p": ".2g",
}  # fmt: skip
# Maximum number of light curves embedded in the page. The rest are available as PNG files.
_MAX_LIGHT_CURVES = 3
# Names of figures that an earlier report may have written, which are deleted when no longer used.
# Files with other names may belong to the user, and are kept.
_STALE_FIGURES = re.compile(
    r"psf|moffat|template|psfex|flux|leave_one_out_\w+|size_magnitude|shape_maps|rho|survey"
    r"|(requested|places|growth|mosaic_(psf|stars))_\d+"
)


def write_report(
    results: Run,
    overview: Overview,
    summary: Summary,
    central: Sequence[Path] = (),
    redraw: bool = True,
    matched: Sequence[MatchedFile] = (),
) -> dict[str, Path]:
    """Write `report.html` and the `figures` folder, and return the figures' paths by name.

    `central` lists the files that hold each image's central PSF. If `redraw` is false, existing
    figures are reused, except those of requested PSFs, mosaics and matched images.
    """
    mosaics = {name: read_mosaic(results.mosaic_path(name)) for name in results.mosaics}
    requests, n_requests = find_requests(results)
    frame = FramePictures(results, overview)
    of_requests = request_pictures(results, requests, mosaics)
    of_requests["matching"] = list(matching_pictures(matched))
    of_frame = {
        "psf": [] if of_requests["portraits"] else list(frame.psf()),
        "surveys": list(frame.surveys()),
        "stars": list(frame.stars()),
        "shapes": list(frame.shapes()),
        "other_methods": list(frame.other_methods()),
        "prior": list(frame.prior_draws()),
    }
    folder, paths = results.folder / "figures", {}
    for section, pictures in (of_requests | of_frame).items():
        for picture in pictures:
            path = paths[picture.name] = folder / f"{picture.name}.png"
            if redraw or section in of_requests or not path.exists():
                save_figure(picture.draw(), path)
    for path in set(folder.glob("*.png")) - set(paths.values()):
        if _STALE_FIGURES.fullmatch(path.stem):
            path.unlink()
    curves = sorted(folder.glob("light_curve_*.png"), key=lambda path: (len(path.name), path))
    completeness = folder / "artificial_stars.png"
    loader = jinja2.PackageLoader("pixelpsf.results.report", ".")
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    page = templates.get_template("page.html").render(
        version=__version__,
        overview=overview,
        summary=summary,
        remarks=[f"{first_few(frames, 3)}: {note}" for note, frames in overview.remarks.items()],
        settings=results.settings,
        frame=frame,
        mosaics=mosaics,
        requests=requests,
        n_requests=n_requests,
        files={path.name for path in results.folder.iterdir()},
        comparison=summarise_methods(overview.tables["comparison"]),
        left_out=summarise_methods(overview.tables["leave_one_out"]),
        pictures=of_requests | of_frame,
        png={name: _base64(path) for name, path in paths.items()},
        central=central,
        matched=matched,
        light_curves=[_base64(path) for path in curves[:_MAX_LIGHT_CURVES]],
        completeness=_base64(completeness) if completeness.exists() else "",
        columns=list(_COLUMNS),
        rows=_cells(overview.tables["catalog"]),
    )
    write_text(results.folder / "report.html", page)
    return paths


def _base64(path: Path) -> str:
    return base64.b64encode(path.read_bytes()).decode()


def _cells(catalog: Table) -> list[list[str]]:
    """Format the catalogue's rows as text, with accepted stars first and NaN values left blank."""
    order = np.argsort(catalog["status"] != Status.OK, kind="stable")
    columns = [
        ["" if value != value else format(value, style) for value in catalog[name][order].tolist()]
        for name, style in _COLUMNS.items()
    ]
    return [list(row) for row in zip(*columns, strict=True)]
