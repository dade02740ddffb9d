"""Steady stars in two real series: their scatter from frame to frame, by each method.

All methods get the same stars, places and comparison. The apertures are circles with the sky of a
ring, and each star has whichever radius is best for it on this very test. Ours are kept
in `outputs/benchmarks/series` until you delete them.
"""

import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from crowdsource import crowdsource_base, psf
from photutils.aperture import ApertureStats, CircularAnnulus, CircularAperture
from pixelpsf.photometry.scene_fit import measure_on_scene
from scipy.spatial import KDTree

from benchmarks.common import OUTPUT, options, reference, show
from pixelpsf import open_results
from pixelpsf.images.calibration import read_frame
from pixelpsf.results.job import Job
from pixelpsf.results.run import run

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
_FOR_PSFEX = (
    "X_IMAGE Y_IMAGE FLUX_APER(1) FLUXERR_APER(1) FLUX_RADIUS ELONGATION FLAGS SNR_WIN "
    "VIGNET(31,31)"
)
_SILENT = {"check": True, "capture_output": True}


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


def in_crowdsource(image, gain, saturation, prior):
    """Its own PSF fit fails under today's NumPy, so it gets the mean of the frame's prior."""
    weight, step = (image < saturation) / np.sqrt(image.clip(1) / gain), prior.oversampling
    kernel = prior.mean_psf[step::step, step::step]
    kernel = np.pad(kernel / kernel.sum(), max(59 - len(kernel), 0) // 2).astype("f4")
    flags = np.zeros(image.shape, "i8")
    stars = crowdsource_base.fit_im(image, psf.SimplePSF(kernel), weight.astype("f4"), flags)[0]
    return np.column_stack([stars["y"], stars["x"]]), stars["flux"]


def in_psfex(path, gain, saturation):
    """SExtractor finds the stars, PSFEx models them, and SExtractor fits that model."""
    settings = {"GAIN": gain, "SATUR_LEVEL": saturation, "SATUR_KEY": "NONE", "GAIN_KEY": "NONE"}
    settings |= {"FILTER": "N", "DEBLEND_MINCONT": 1e-4, "PHOT_APERTURES": 10}
    settings |= {"CATALOG_TYPE": "FITS_LDAC", "PARAMETERS_NAME": "columns", "PSF_NAME": "test.psf"}
    quiet = ["-CHECKPLOT_DEV", "NULL", "-CHECKIMAGE_TYPE", "NONE", "-WRITE_XML", "N"]
    quiet += ["-PSFVAR_NSNAP", "1"]  # Its diagnostic fits would take most of the time.
    with tempfile.TemporaryDirectory() as folder:

        def extract(columns):
            Path(folder, "columns").write_text(columns.replace(" ", "\n"))
            line = [word for key, value in settings.items() for word in (f"-{key}", str(value))]
            subprocess.run(["source-extractor", path, *line], cwd=folder, **_SILENT)

        extract(_FOR_PSFEX)
        subprocess.run(
            ["psfex", "test.cat", "-SAMPLE_FWHMRANGE", "1,12", *quiet], cwd=folder, **_SILENT
        )
        extract("XPSF_IMAGE YPSF_IMAGE FLUX_PSF")
        stars = fits.getdata(Path(folder, "test.cat"), 2)
    return np.column_stack([stars["XPSF_IMAGE"], stars["YPSF_IMAGE"]]) - 1, stars["FLUX_PSF"]


def matched(found, flux, places):
    gaps, nearest = KDTree(found).query(places)
    return np.where(gaps < 1, flux[nearest], np.nan)


def cpu_seconds(name, path, prior):
    """For all sources that crowdsource finds in one frame."""
    marks = [time.process_time()]
    found, _ = in_crowdsource(fits.getdata(path).astype("f4"), *SERIES[name][:2], prior)
    marks.append(time.process_time())
    field, frame = open_results(FOLDER / name).field(path.stem), read_frame(path)
    marks.append(time.process_time())
    found = found[frame.geometry[1].contains(*found.T)]
    measure_on_scene(field, frame, np.column_stack([np.ones(len(found)), found]))
    seconds = np.diff([*marks, time.process_time()]).tolist()
    row = dict(zip(("crowdsource", "our field", "our measurement"), seconds, strict=True))
    show(f"CPU seconds for {len(found)} sources of {path.stem}", [row])


def curves(flux, steady):
    """Log fluxes, less each star's median and each frame's median over the brightest stars."""
    logs = np.log(flux) - np.nanmedian(np.log(flux), 1)[:, None]
    return logs - np.nanmedian(logs[steady[:30]], 0)


def compare(name, step, peer_step):
    (files, ours), (gain, saturation, radii) = measured(name, step), SERIES[name]
    seen = np.isfinite(ours["relative_flux"])
    circles, (crowd, psfex) = (np.full((n, *seen.shape), np.nan) for n in (len(radii), 2))
    for frame, (path, here) in enumerate(zip(files, seen.T, strict=True)):
        image = fits.getdata(path).astype("f4")
        places = np.column_stack([ours[axis][here, frame] for axis in "xy"])
        circles[:, here, frame] = apertures(image, places, radii)
        psfex[here, frame] = matched(*in_psfex(path, gain, saturation), places)
        if frame % peer_step == 0:
            prior = open_results(FOLDER / name).prior_of(path.stem)
            crowd[here, frame] = matched(*in_crowdsource(image, gain, saturation, prior), places)
    steady = np.flatnonzero(seen.mean(1) > 0.6)[name == "hatp32" :]

    def scatter(flux):
        return 100 * np.nanstd(curves(flux, steady), 1, ddof=1)

    each = np.array([scatter(flux) for flux in circles])
    stated = np.sqrt(np.nanmean(ours["relative_flux_err"] ** 2, 1))
    found = {
        "pixelpsf, %": scatter(ours["relative_flux"]),
        "best aperture, %": np.nanmin(each, 0),
        "PSFEx, %": scatter(psfex),
        "crowdsource, %": scatter(crowd),
        "scatter over stated": np.nanstd(ours["relative_flux"], 1, ddof=1) / stated,
    }
    rows = [
        {"stars": label} | {key: np.nanmedian(v[steady[group]]) for key, v in found.items()}
        for label, group in GROUPS.items()
    ]
    show(f"{name}: {len(files)} frames", rows)
    if name == "bulge":
        cpu_seconds(name, files[0], open_results(FOLDER / name).prior_of(files[0].stem))
    else:
        transit(ours, curves(circles[np.nanmedian(each[:, steady[:20]], 1).argmin()], steady)[0])


def transit(ours, aperture):
    times, flux = ours["mjd"][0], ours["relative_flux"][0]
    inside, outside = np.abs(times - TRANSIT) < INSIDE, np.abs(times - TRANSIT) > OUTSIDE
    lights = {"pixelpsf": flux, "aperture": np.exp(aperture)}
    depths = {
        k: 100 * (1 - np.nanmean(f[inside]) / np.nanmean(f[outside])) for k, f in lights.items()
    }
    show("The transit's depth, %", [depths])


if __name__ == "__main__":
    arguments, _ = options(__doc__, series=[*SERIES], step=1, peer_step=1)
    FOLDER.mkdir(exist_ok=True)
    warnings.simplefilter("ignore")
    for series in arguments.series:
        compare(series, arguments.step, arguments.peer_step)
