import shutil
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.wcs import WCS
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import imread

from pixelpsf.field.mosaic.model import InputExposure, Mosaic, StarCheck
from pixelpsf.field.options import Drizzling
from pixelpsf.field.verdict import Grade, Verdict
from pixelpsf.images.geometry import Geometry
from pixelpsf.psf.draws import PSFDraws
from pixelpsf.psf.headers import Origin
from pixelpsf.psf.plotting import Portrait, Sheet, save_figure, to_rgba
from pixelpsf.results.folder import Run
from pixelpsf.results.mosaics import write_mosaic
from pixelpsf.results.report import page, requested
from pixelpsf.results.report.figures import mosaic_figure
from pixelpsf.results.summary import Summary
from pixelpsf.results.tables import merge_tables

MOSAIC = "<b>$m_$"


@pytest.fixture
def results(tmp_path):
    return Run.open(shutil.copytree(Path(__file__).parents[2] / "format_2", tmp_path / "run"))


@pytest.fixture
def drawn(monkeypatch):
    """The figures that reports make, by name. Their files are empty, as rendering is slow."""
    figures = {}

    def keep(figure, path):
        figures[path.stem] = figure
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(b"")

    monkeypatch.setattr(page, "save_figure", keep)
    return figures


def report(results, **options):
    summary = Summary({"narrow": Verdict(Grade.UNTESTED, "No star.", warnings=("one is missing",))})
    figures = page.write_report(results, merge_tables(results, results.frames), summary, **options)
    return figures, (results.folder / "report.html").read_text("utf-8")


def gaussian(major, minor, side=127):
    """At 4x, with these FWHM in pixels along axes that are turned by 30 degrees."""
    y, x = (np.indices((side, side)) - side // 2) / 4
    turned = (x + 1j * y) * np.exp(-1j * np.pi / 6)
    return 0.5 ** ((2 * turned.real / major) ** 2 + (2 * turned.imag / minor) ** 2)


def origin(name):
    return Origin(name, "moment", "cubic", 0, "", 10)


def ask(results, image, row, side=127, n=2):
    psf = (gaussian(3, 3, side) * np.linspace(0.99, 1.01, n)[:, None, None]).astype("f4")
    draws = PSFDraws(psf, 10, 1, 20.25, 30, modes=psf[:1], enclosed=0.9)
    replace(draws, origin=replace(origin(image), cards={"NSTARS": 7})).write(
        results.folder / f"psfs/{image}_{row}.fits"
    )


def chip(scale, tangent_point):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [10, 20]
    wcs.wcs.cdelt, wcs.wcs.crpix = [-scale / 3600, scale / 3600], np.add(tangent_point, 1)
    return Geometry((100, 100), wcs=wcs)


def mosaic_of(results):
    """Its pixels are half as large as its exposures', whose corners are at (0, 0) and (-20, 0)."""
    star = results.posterior("narrow_00000")
    layers = [
        InputExposure("narrow", "narrow", {1: chip(0.1, (-0.5, -0.5))}, 1, 1),
        InputExposure("lost", "narrow", {1: chip(0.1, (9.5, -0.5))}, 1, 1, missing=True),
    ]
    return Mosaic(
        *(MOSAIC, results.dataset("narrow").exposure, chip(0.05, (0, 0))),
        *(Drizzling("square", 0.8), layers, 0),
        stars=[StarCheck(star.cutout, star.model[0], star.psf[0], 50, 60, 1e3, 1.2, 0.02)],
        notes=["one is missing"],
    )


def clipped_labels(figure):
    """How many dots of the axes and their labels lie beyond the figure."""
    drawn = figure.get_tightbbox(FigureCanvasAgg(figure).get_renderer()).extents * figure.dpi
    return np.max([-drawn[:2], drawn[2:] - figure.bbox.size])


@pytest.mark.parametrize(("major", "minor"), [(1.6, 1.6), (2.5, 2), (12, 6)])
def test_width_and_ellipticity_are_those_of_a_known_gaussian(major, minor):
    shape = Portrait("", gaussian(major, minor)[None], 4).shape
    assert shape.fwhm == pytest.approx(np.sqrt(major * minor), abs=0.01)
    assert shape.ellipticity == pytest.approx(1 - minor / major, abs=0.005)


def test_a_tile_has_its_first_row_at_the_bottom_and_masked_pixels_grey(tmp_path):
    sheet = Sheet(["a", "b"], ["c"])
    sheet.show(0, 0, to_rgba(np.array([[0, np.nan], [1, 1]]), "gray"))
    save_figure(sheet.figure, tmp_path / "sheet.png")
    x, y = sheet.dots(0, 0, np.array([0.25, 0.75, 0.25]), np.array([0.25, 0.25, 0.75]))
    shades = imread(tmp_path / "sheet.png")[-y.astype(int), x.astype(int), 0]
    assert shades == pytest.approx([0, 0.6, 1], abs=0.01)


def test_a_psf_that_is_cut_inside_its_core_has_no_width():
    assert Portrait("", gaussian(4, 4, side=11)[None], 4).shape is None


def test_a_mosaics_page_opens_with_its_psf_and_clips_no_label(results, drawn):
    write_mosaic(mosaic_of(results), origin(MOSAIC), results.mosaic_path(MOSAIC))
    ask(results, MOSAIC, 3, side=255)
    (results.folder / "measurements.ecsv").touch()
    (results.folder / f"psfs/{MOSAIC}_3_galfit.fits").touch()
    figures, html = report(results)
    assert [name for name, figure in drawn.items() if clipped_labels(figure) > 0.01] == []
    assert {"posterior", "requested_3", "places_1", "mosaic_stars_1"} <= set(figures)
    assert html.count("<img") == len(figures) == len(drawn)
    assert "<b>" not in html
    opening = html[: html.index("<h2>Details")]
    for words in ("Untested", "one is missing", "Row 3, at (20.2, 30.0)", "3.00 pixels", "(0.15″)"):
        assert words in opening
    assert "1.4%</strong> of the peak" in opening
    assert 'href="measurements.ecsv"' in opening
    assert "_3_galfit.fits" in opening
    assert "imfit" not in opening


def test_footprints_lie_where_the_wcs_puts_them(results):
    given, missing = mosaic_figure(mosaic_of(results), []).axes[0].collections[:2]
    for layer, corners in ((given, (0, 0, 200, 200)), (missing, (-20, 0, 180, 200))):
        assert layer.get_paths()[0].get_extents().extents == pytest.approx(corners, abs=1e-3)


def test_a_later_request_draws_only_its_own_figures(results, drawn):
    psfs = results.folder / "psfs"
    shutil.rmtree(psfs)
    before, html = report(results)
    assert "At the brightest star" in html
    assert "measurements.ecsv" not in html
    for name in ("posterior", "mine", "requested_1", "requested_2"):
        (results.folder / f"figures/{name}.png").write_bytes(b"old")
    before["frame"].unlink()
    ask(results, "wide", 0)
    after, html = report(results, redraw=False)
    old = {path.stem for path in results.folder.glob("figures/*") if path.read_bytes() == b"old"}
    assert old == {"posterior", "mine"}
    assert set(after) ^ set(before) == {"psf", "requested_1", "places_1"}
    assert "<td>wide_0.fits</td>" in html


def test_many_requests_are_listed_by_row_up_to_a_limit(results, monkeypatch):
    psfs = results.folder / "psfs"
    for row in (10, 2, 9):
        shutil.copy(psfs / "narrow_0.fits", psfs / f"narrow_{row}.fits")
    for stranger in ("notes.fits", "narrow_1.fits"):
        (psfs / stranger).touch()
    monkeypatch.setattr(requested, "MAX_LISTED", 4)
    listed, total = requested.find_requests(results)
    assert ([request.row for request in listed], total) == ([0, 2, 9], 5)


def test_a_large_psf_is_not_loaded(results):
    ask(results, "narrow", 0, side=1023, n=4)
    request = requested.find_requests(results)[0][0]
    tracemalloc.start()
    portrait = request.portrait(None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < request.path.stat().st_size / 10
    assert portrait.whole.shape == (255, 255)
    assert portrait.mean == pytest.approx(gaussian(3, 3), abs=1e-6)
