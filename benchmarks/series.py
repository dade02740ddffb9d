"""Steady stars in two real series: their scatter from frame to frame, by each method.

All methods get the same stars, places and comparison. The apertures are circles with the sky of a
ring, and each star has whichever radius is best for it on this very test. Ours are kept
in `outputs/benchmarks/series` until you delete them.
"""

import time
import warnings

import numpy as np
from astropy.io import fits
from astropy.table import Table
from crowdsource import crowdsource_base, psf
from matplotlib.figure import Figure
from photutils.aperture import ApertureStats, CircularAnnulus, CircularAperture
from scipy.spatial import KDTree

from benchmarks.common import OUTPUT, ROOT, options, reference, show
from pixelpsf import open_results
from pixelpsf.pipeline.job import Job
from pixelpsf.pipeline.run import run

FOLDER = OUTPUT / "series"
# Each one's gain, saturation level and aperture radii.
SERIES = {
    "hatp32": (55, 4000, (1.5, 2, 2.5, 3, 4, 5, 6)),
    "bulge": (1.9, 5e4, (3, 4, 5, 6, 8, 10)),
}
HAT_P_32 = (422.9, 291.4)
# By their rank among the steady stars that most frames hold.
GROUPS = {"bright": slice(0, 20), "faint": slice(60, 160)}
# The middle of the transit, in MJD, and the spans in days that lie within it and outside it.
TRANSIT, INSIDE, OUTSIDE = 58107.205, 0.04, 0.07


def measured(name, step):
    """(stars, frames) of some columns. Row 0 of hatp32 is the transiting star."""
    files = sorted(reference(name).glob("*.fits"))[::step]
    job = {"output": FOLDER / name, "diagnostics": False, "leave_one_out": False}
    run(Job(files[0], **job | {"output": FOLDER / f"{name}_first"}))
    stars = open_results(FOLDER / f"{name}_first").dataset(files[0].stem).candidates
    stars = stars[np.isin(stars["status"], ("ok", "not_selected")) & (stars["snr"] > 15)]
    stars = stars["x", "y"][np.argsort(-stars["flux"])][:300]
    if name == "hatp32":
        stars = stars[np.hypot(stars["x"] - HAT_P_32[0], stars["y"] - HAT_P_32[1]) > 3]
        stars.insert_row(0, HAT_P_32)
    stars.write(path := FOLDER / f"{name}.csv", overwrite=True)
    if not (FOLDER / name / "measurements.ecsv").exists():
        run(Job(files, measure=path, **job))
    table = Table.read(FOLDER / name / "measurements.ecsv")
    columns = ("x", "y", "mjd", "relative_flux", "relative_flux_err")
    return files, {key: table[key].value.reshape(len(stars), len(files)) for key in columns}


def apertures(image, places, radii):
    sky = ApertureStats(image, CircularAnnulus(places, radii[-1] + 1, radii[-1] + 8)).median
    circles = [CircularAperture(places, radius) for radius in radii]
    return [circle.do_photometry(image)[0] - sky * circle.area for circle in circles]


def in_crowdsource(image, places, gain, saturation, prior):
    """Its own PSF fit fails under today's NumPy, so it gets the mean of the frame's prior."""
    weight, step = (image < saturation) / np.sqrt(image.clip(1) / gain), prior.oversampling
    kernel = prior.mean_psf[step::step, step::step]
    kernel = np.pad(kernel / kernel.sum(), max(59 - len(kernel), 0) // 2).astype("f4")
    flags = np.zeros(image.shape, "i8")
    stars = crowdsource_base.fit_im(image, psf.SimplePSF(kernel), weight.astype("f4"), flags)[0]
    gaps, nearest = KDTree(np.column_stack([stars["y"], stars["x"]])).query(places)
    return np.where(gaps < 1, stars["flux"][nearest], np.nan)


def curves(flux, steady):
    """Log fluxes, less each star's median and each frame's median over the brightest stars."""
    logs = np.log(flux) - np.nanmedian(np.log(flux), 1)[:, None]
    return logs - np.nanmedian(logs[steady[:30]], 0)


def compare(name, step, peer_step):
    (files, ours), (gain, saturation, radii) = measured(name, step), SERIES[name]
    seen = np.isfinite(ours["relative_flux"])
    circles, crowd = np.full((len(radii), *seen.shape), np.nan), np.full(seen.shape, np.nan)
    for frame, (path, here) in enumerate(zip(files, seen.T, strict=True)):
        image = fits.getdata(path).astype("f4")
        places = np.column_stack([ours[axis][here, frame] for axis in "xy"])
        circles[:, here, frame] = apertures(image, places, radii)
        if frame % peer_step == 0:
            started = time.process_time()
            prior = open_results(FOLDER / name).prior_of(path.stem)
            crowd[here, frame] = in_crowdsource(image, places, gain, saturation, prior)
            print(f"  crowdsource: {time.process_time() - started:.0f} s", flush=True)
    steady = np.flatnonzero(seen.mean(1) > 0.6)[name == "hatp32" :]

    def scatter(flux):
        return 100 * np.nanstd(curves(flux, steady), 1, ddof=1)

    each = np.array([scatter(flux) for flux in circles])
    stated = np.sqrt(np.nanmean(ours["relative_flux_err"] ** 2, 1))
    found = {
        "pixelpsf, %": scatter(ours["relative_flux"]),
        "best aperture, %": np.nanmin(each, 0),
        "crowdsource, %": scatter(crowd),
        "scatter over stated": np.nanstd(ours["relative_flux"], 1, ddof=1) / stated,
    }
    rows = [
        {"stars": label} | {key: np.nanmedian(v[steady[group]]) for key, v in found.items()}
        for label, group in GROUPS.items()
    ]
    show(f"{name}: {len(files)} frames", rows)
    if name == "hatp32":
        transit(ours, curves(circles[np.nanmedian(each[:, steady[:20]], 1).argmin()], steady)[0])


def transit(ours, aperture):
    times, flux, error = (ours[key][0] for key in ("mjd", "relative_flux", "relative_flux_err"))
    inside, outside = np.abs(times - TRANSIT) < INSIDE, np.abs(times - TRANSIT) > OUTSIDE
    lights = {"pixelpsf": flux, "aperture": np.exp(aperture)}
    depths = {
        k: 100 * (1 - np.nanmean(f[inside]) / np.nanmean(f[outside])) for k, f in lights.items()
    }
    show("The transit's depth, %", [depths])
    figure = Figure((6.4, 3), 100, layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "MJD - 58107", "ylabel": "Relative flux"})
    axes.errorbar(times - 58107, flux, error, fmt="o", ms=4)
    figure.savefig(ROOT / "docs/images/transit.png")


if __name__ == "__main__":
    arguments, _ = options(__doc__, series=[*SERIES], step=1, peer_step=1)
    FOLDER.mkdir(exist_ok=True)
    warnings.simplefilter("ignore")
    for series in arguments.series:
        compare(series, arguments.step, arguments.peer_step)
