"""`measure=` on real images: one source four times, a mosaic, a quasar, and a catalogue."""

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.stats import mad_std
from astropy.table import Table
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure

from benchmarks.common import OUTPUT, ROOT, options, reference, show
from benchmarks.real_images import IMAGES
from benchmarks.trials import WEIGHTS
from pixelpsf import fit_image, open_results
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.layout import PixelLimit
from pixelpsf.images.planes import open_image
from pixelpsf.images.zero_points import zero_points
from pixelpsf.options.calibration import Calibration
from pixelpsf.photometry.image import Pixels
from pixelpsf.photometry.sources import UncertainPSF
from pixelpsf.photometry.target import measure_target
from pixelpsf.pipeline.job import Job
from pixelpsf.pipeline.run import run
from pixelpsf.psf.plotting import save_figure

FOLDER = OUTPUT / "measure"
EXPOSURE, MOSAIC = "iebc17enq_flc.fits", "iebc17030_drz.fits"
STAR, QUASAR = "wfc3ir_sci_psf.fits", "wfc3ir_sci_J0005-0006.fits"
# Pixels to each side of the quasar in its picture.
SHOWN = 14


def measured(name, files, targets, **more):
    targets.write(path := FOLDER / f"{name}.csv", overwrite=True)
    job = Job(files, FOLDER / name, measure=path, diagnostics=False, **more)
    assert not (failures := run(job).failures), failures
    return Table.read(job.output / "measurements.ecsv")


def repeats():
    """The source moves, so it is listed where each exposure's candidates have it."""
    files = [reference(name) for name in IMAGES if name.startswith("idsj02")]
    run(Job(files, FOLDER / "repeats", diagnostics=False))
    results, targets = open_results(FOLDER / "repeats"), []
    for frame in results.frames:
        stars = results.dataset(frame).candidates
        stars = stars[stars["status"] == "ok"]
        star = stars[np.hypot(stars["x"] - 248, stars["y"] - 265).argmin()]
        targets.append({"frame": frame, "x": round(star["x"]), "y": round(star["y"])})
    table = measured("repeats", files, Table(targets))
    flux, error = (table[name].value * table["pixel_area"].value for name in ("flux", "flux_err"))
    misses = (flux - np.average(flux, weights=error**-2)) / error
    table["off the mean, sigma"] = misses
    table["central chi2"] = table["chi2_central"] / table["n_central"]
    names = ("frame", "flux", "flux_err", "mag", "central chi2", "off the mean, sigma")
    show(f"One source: chi2 {misses @ misses:.1f} for 3", [dict(row) for row in table[names]])


def stars():
    def listed(name):
        return Table(rows=IMAGES[name], names=("x", "y"))

    exposure, mosaic = reference(EXPOSURE), reference(MOSAIC)
    alone = measured("exposure", exposure, listed(EXPOSURE))
    others = {
        "mosaic=": measured("mosaic", exposure, listed(MOSAIC), mosaic=mosaic),
        "as a frame": measured("drizzled", mosaic, listed(MOSAIC)),
    }
    rows = []
    for index, star in enumerate(alone):
        rows.append({"star": IMAGES[EXPOSURE][index], "mag": star["mag"]})
        for name, table in others.items():
            ratio = 10 ** (0.4 * (star["mag"] - table["mag"][index]))
            error = np.hypot(star["mag_err"], table["mag_err"][index]) * 0.4 * np.log(10)
            rows[-1][name] = f"{100 * (ratio - 1):+.1f} ± {100 * error:.1f}"
    show("The mosaic's total flux over the exposure's, %", rows)


def quasar():
    field = fit_image(reference(STAR), weight=reference(WEIGHTS[STAR]))
    psf = UncertainPSF.of(field.at(*IMAGES[STAR][0]))
    path, calibration = reference(QUASAR), Calibration(weight=reference(WEIGHTS[QUASAR]))
    frame, place = read_frame(path, calibration), IMAGES[QUASAR][0]
    with open_image(path, PixelLimit()) as image:
        pixels = Pixels.of_frame(frame, zero_points(image, frame.geometry, calibration))
    found = measure_target(pixels.cut(1, *place, field.raster), np.array([place], float), [psf])
    blend = found.blend
    cutout, sources, (_, sky) = blend.cutout, blend.sources, blend.parts()
    spread = np.square(sources.through(psf.modes)).sum(0)
    residual = np.where(cutout.good, cutout.data - sources.light - sky, np.nan)
    core = cutout.good & (sources.distances()[0] < 2)
    row = {
        "flux": found.flux,
        "error": found.flux_err,
        "AB": pixels.zero_points[1].magnitude - 2.5 * np.log10(found.flux / psf.enclosed),
        "core chi2, noise alone": np.mean((residual**2 / cutout.variance)[core]),
        "with the PSF's variance": np.mean((residual**2 / (cutout.variance + spread))[core]),
        "the PSF's doubt grew by": np.linalg.norm(blend.psf.modes) / np.linalg.norm(psf.modes),
    }
    show("J0005-0006, with the PSF of one star of another image", [row])
    save_figure(
        picture(cutout.data - sky, residual, spread, cutout), ROOT / "docs/images/quasar.png"
    )


def picture(data, residual, spread, cutout):
    middle, noise = len(data) // 2, np.sqrt(np.nanmedian(cutout.variance))
    window = (slice(middle - SHOWN, middle + SHOWN + 1),) * 2
    most = max(np.nanmax(np.abs(residual[window])), np.sqrt(spread.max()))
    signed = {"cmap": "RdBu_r", "norm": AsinhNorm(5 * noise, -most, most)}
    panels = {
        "Quasar, e/s": (data, {"cmap": "magma", "norm": AsinhNorm(5 * noise, 0)}),
        "Less the mean PSF": (residual, signed),
        "The PSF's uncertainty": (np.sqrt(spread), signed),
        "Residual over total error": (
            residual / np.sqrt(cutout.variance + spread),
            {"cmap": "RdBu_r", "vmin": -5, "vmax": 5},
        ),
    }
    figure = Figure((9, 2.9), layout="constrained")
    for axes, (title, (image, style)) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        axes.set(xticks=[], yticks=[], facecolor="0.6")
        axes.set_title(title, fontsize=10)
        shown = axes.imshow(image[window], origin="lower", **style)
        ticks = [-1, -0.1, 0, 0.1, 1] if "norm" in style else None
        bar = figure.colorbar(shown, location="bottom", ticks=ticks, format="%g")
        bar.ax.set_xlim(shown.get_clim())
        bar.ax.tick_params(labelsize=8)
    return figure


def glimpse():
    """A Galactic WCS, with targets in RA and Dec, against the survey's own fluxes."""
    listed = Table.read(reference("irac_glimpse_catalog.xml"))
    sky = SkyCoord(listed["l"], listed["b"], frame="galactic").icrs
    targets = Table({"ra": sky.ra.deg, "dec": sky.dec.deg})
    table = measured("glimpse", reference("irac_glimpse.fits"), targets)
    table = table[table["status"] == "ok"]
    jansky = 3631 * 10 ** (-0.4 * table["mag"].value)
    ratios = 1e3 * jansky / np.asarray(listed["f4_5"])[table["row"]]
    offsets = SkyCoord(table["ra"], table["dec"]).separation(sky[table["row"]]).arcsec
    row = {"ok": f"{len(table)} of {len(listed)}", "median ratio": np.nanmedian(ratios)}
    row |= {"scatter": mad_std(ratios, ignore_nan=True), "median arcsec off": np.median(offsets)}
    show("Total fluxes over GLIMPSE's", [row])


if __name__ == "__main__":
    arguments, _ = options(__doc__, parts=["repeats", "stars", "quasar", "glimpse"])
    FOLDER.mkdir(exist_ok=True)
    for part in (repeats, stars, quasar, glimpse):
        if part.__name__ in arguments.parts:
            part()
