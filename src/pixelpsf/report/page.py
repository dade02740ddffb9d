"""The self-contained report, and the PNG files of its figures."""

import base64
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from pixelpsf import __version__
from pixelpsf.field.base import FIELDS
from pixelpsf.files import write_text
from pixelpsf.inference.posterior import sample_prior
from pixelpsf.plotting import psf_rows, save_figure
from pixelpsf.report import figures
from pixelpsf.results.folder import Folder, star_id
from pixelpsf.results.record import read_record
from pixelpsf.results.tables import Overview, method_summary

_COLUMNS = {
    "id": "", "status": "", "note": "", "chip": "d", "x": ".2f", "y": ".2f", "flux": ".5g",
    "flux_err": ".2g", "chi2": ".1f", "n_pixels": "d", "ks_p": ".2g",
}  # fmt: skip


def _figures(
    results: Folder, name: str, overview: Overview
) -> Iterator[tuple[str, str, str, Figure]]:
    """Each figure's file name, title and caption. Stars are shown from one frame."""
    dataset, record = results.dataset(name), read_record(results.paths(name).record, True)
    cutouts, prior = dataset.cutouts, results.prior_for(dataset)

    def panel(label: str, method: str, row: int) -> figures.Panel:
        return figures.Panel(label, cutouts[row], *record.gallery[method, row])

    def column(method: str) -> list[figures.Panel]:
        return [panel(f"Star {row}", m, row) for m, row in record.gallery if m == method]

    methods = [m for m in dict.fromkeys(method for method, _ in record.gallery) if m not in FIELDS]
    rows = [row for method, row in record.gallery if method == "posterior"]
    if rows:
        panels = [panel(m, m, rows[0]) for m in methods if (m, rows[0]) in record.gallery]
        caption = (
            f"Star {rows[0]}, the brightest. The posterior is one draw. Grey pixels are masked."
        )
        yield "comparison", "The methods side by side", caption, figures.fits_figure(panels)
    caption = "Red circles are stars; blue squares are blends, galaxies and other rejected sources."
    yield (
        "frame",
        "The frame",
        caption,
        figures.frame_figure(dataset, record.tables["catalog"]),
    )
    for method in methods:
        yield (
            method,
            f"Fits: {method}",
            "From bright to faint.",
            figures.fits_figure(column(method)),
        )
    if rows and results.settings["n_samples"] > 1:
        ends = {f"Star {r}": results.posterior(star_id(name, r)) for r in (rows[0], rows[-1])}
        caption = "The brightest star and the faintest."
        yield "variance", "How sure the posterior is", caption, figures.variance_figure(ends)
    if len(methods) > 1 or len(set(overview.tables["comparison"]["method"])) > 1:
        caption = "All stars of the run. The grey band is the posterior's standard deviation."
        yield "flux", "Fluxes", caption, figures.flux_figure(overview.tables["comparison"])
    for method in FIELDS:
        if panels := column(method):
            caption = "Each star is fitted with the PSF that the other stars predict at its place."
            title = f"Leave one out: {method}"
            yield f"leave_one_out_{method}", title, caption, figures.fits_figure(panels)
    if (examples := prior.examples) is not None and not dataset.starless:
        psfs = {"Templates": examples, "Prior draws": sample_prior(prior, len(examples))}
        yield "prior", "The prior", "Augmented templates, and independent draws.", psf_rows(psfs)


def _cells(catalog: Table) -> list[list[str]]:
    order = np.argsort(catalog["status"] != "ok", kind="stable")
    columns = [
        ["" if value != value else format(value, style) for value in catalog[name][order].tolist()]
        for name, style in _COLUMNS.items()
    ]
    return [list(row) for row in zip(*columns, strict=True)]


def write_report(results: Folder, overview: Overview, redraw: bool = True) -> dict[str, Path]:
    """Write report.html and the figures folder, and return the figures by name."""
    frame = max(overview.stars_in, key=overview.stars_in.__getitem__)
    shown: list[dict[str, Any]] = []
    paths = {}
    for name, title, caption, figure in _figures(results, frame, overview):
        paths[name] = results.folder / "figures" / f"{name}.png"
        save_figure(figure, paths[name])
        png = base64.b64encode(paths[name].read_bytes()).decode()
        shown.append({"name": name, "title": title, "caption": caption, "png": png})
    for stale in set((results.folder / "figures").glob("*.png")) - set(paths.values()):
        if stale.stem.startswith("leave_one_out_") or stale.stem in (
            "moffat",
            "template",
            "psfex",
            "flux",
        ):
            stale.unlink()
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pixelpsf.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = environment.get_template("page.html").render(
        version=__version__,
        overview=overview,
        settings=results.settings,
        prior=results.prior_of(frame),
        exposure=results.dataset(frame).exposure,
        frame=frame,
        comparison=method_summary(overview.tables["comparison"]),
        left_out=method_summary(overview.tables["leave_one_out"]),
        figures=shown,
        columns=list(_COLUMNS),
        rows=_cells(overview.tables["catalog"]),
    )
    write_text(results.folder / "report.html", page)
    return paths
