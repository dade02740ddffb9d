"""Steady stars in two real series: their scatter from frame to frame, by each method.

All methods get the same stars, places and comparison. The apertures are circles with the sky of a
ring. "Best aperture" gives each star whichever radius is best for it on this very test, and "one
radius" gives the whole group the radius that is best for it.

pixelpsf measures each series twice: from one list of positions on the first frame, and from a table
with `frame` and `name` columns, which lists each star where it was found on each frame.
`--frames 4::6` picks frames as a Python slice does.
"""

import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits
from crowdsource import crowdsource_base, psf
from photutils.aperture import ApertureStats, CircularAnnulus, CircularAperture
from scipy.spatial import KDTree

from benchmarks.common import options, reference, show
from pixelpsf import fit_image, fit_images
from pixelpsf.analysis.stars import find_stars
from pixelpsf.images.calibration import read_frame
from pixelpsf.scene.options import Selection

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
_UNTESTED = {"diagnostics": False, "leave_one_out": False}
_SILENT = {"check": True, "capture_output": True}


def bright_stars(path, target):
    """The (x, y) of a frame's brightest stars. Any `target` comes first."""
    stars = find_stars(read_frame(path), "auto", Selection())[0].candidates
    stars = stars[np.isin(stars["status"], ("ok", "not_selected")) & (stars["snr"] > 15)]
    stars = stars["x", "y"][np.argsort(-stars["flux"])][:300]
    if target is not None:
        stars = stars[np.hypot(stars["x"] - target[0], stars["y"] - target[1]) > 3]
        stars.insert_row(0, target)
    return stars


def transiting_star(first, path):
    """Follow HAT-P-32 from the series' first frame, where its (x, y) is known, to another."""
    if path == first:
        return HAT_P_32
    return tuple(fit_images([first, path], **_UNTESTED).measure([HAT_P_32])["x", "y"][1])


def measured(fields, stars):
    """(stars, frames) of some columns: without a `frame` column, and with one."""
    shape = len(stars), len(fields)
    columns = ("x", "y", "mjd", "flux", "relative_flux", "relative_flux_err")
    table = fields.measure(stars)
    shared = {key: table[key].value.reshape(shape) for key in columns}
    seen = np.isfinite(shared["flux"])
    listed = table["frame", "x", "y"][seen.ravel()]
    listed["name"] = [f"star {row}" for row in np.nonzero(seen)[0]]
    table, by_frame = fields.measure(listed), {key: np.full(shape, np.nan) for key in columns}
    for key, values in by_frame.items():
        values[seen] = table[key].value
    return shared, by_frame


def apertures(image, places, radii):
    sky = ApertureStats(image, CircularAnnulus(places, radii[-1] + 1, radii[-1] + 8)).median
    circles = [CircularAperture(places, radius) for radius in radii]
    return [circle.do_photometry(image)[0] - sky * circle.area for circle in circles]


def in_crowdsource(image, gain, saturation, field):
    """Its own PSF fit fails under today's NumPy, so it gets our PSF of the frame's centre."""
    weight, step = (image < saturation) / np.sqrt(image.clip(1) / gain), field.oversampling
    kernel = field.at(image.shape[1] / 2, image.shape[0] / 2).image()
    first = len(kernel) // 2 % step
    kernel = kernel[first::step, first::step]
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


def cpu_timed(function, *arguments):
    started = time.process_time()
    return function(*arguments), time.process_time() - started


def cpu_seconds(name, path):
    """For all sources that crowdsource finds in one frame."""
    image = fits.getdata(path).astype("f4")
    field, fitting = cpu_timed(lambda: fit_image(path, **_UNTESTED))
    (found, _), theirs = cpu_timed(in_crowdsource, image, *SERIES[name][:2], field)
    _, measuring = cpu_timed(field.measure, found)
    row = {"crowdsource": theirs, "our stars and field": fitting, "our measurement": measuring}
    show(f"CPU seconds for {len(found)} sources of {path.stem}", [row])


def curves(flux, steady):
    """Log fluxes, less each star's median and each frame's median over the brightest stars."""
    logs = np.log(flux) - np.nanmedian(np.log(flux), 1)[:, None]
    return logs - np.nanmedian(logs[steady[:30]], 0)


def compare(name, frames, peer_step):
    files, (gain, saturation, radii) = sorted(reference(name).glob("*.fits")), SERIES[name]
    first, files = files[0], files[frames]
    fields = fit_images(files, **_UNTESTED)
    target = transiting_star(first, files[0]) if name == "hatp32" else None
    ours, by_frame = measured(fields, bright_stars(files[0], target))
    seen = np.isfinite(ours["relative_flux"])
    places = np.dstack([ours["x"], ours["y"]])
    circles, (crowd, psfex) = (np.full((n, *seen.shape), np.nan) for n in (len(radii), 2))
    for frame, (path, here) in enumerate(zip(files, seen.T, strict=True)):
        image = fits.getdata(path).astype("f4")
        circles[:, here, frame] = apertures(image, places[here, frame], radii)
    steady = np.flatnonzero(seen.mean(1) > 0.6)[name == "hatp32" :]

    def scatter(flux):
        return 100 * np.nanstd(curves(flux, steady), 1, ddof=1)

    def over_stated(columns):
        stated = np.sqrt(np.nanmean(columns["relative_flux_err"] ** 2, 1))
        return np.nanstd(columns["relative_flux"], 1, ddof=1) / stated

    each = np.array([scatter(flux) for flux in circles])

    def one_radius(group):
        return np.nanmedian(each[:, steady[group]], 1).argmin()

    def row(label, group, peers):
        found = {
            "`relative_flux`, %": scatter(ours["relative_flux"]),
            "with `frame`, %": scatter(by_frame["relative_flux"]),
            "`flux` with `frame`, %": scatter(by_frame["flux"]),
            "best aperture, %": np.nanmin(each, 0),
            "one radius, %": each[one_radius(group)],
            **{f"{peer}, %": scatter(flux) for peer, flux in peers.items()},
            "scatter over stated": over_stated(ours),
            "the same with `frame`": over_stated(by_frame),
        }
        medians = {key: f"{np.nanmedian(v[steady[group]]):.2f}" for key, v in found.items()}
        return {"stars": f"{len(steady[group])} {label}"} | medians

    def table(peers):
        show(f"{name}: {len(files)} frames", [row(*item, peers) for item in GROUPS.items()])

    table({})  # The other programs take minutes more.
    for frame, (path, here) in enumerate(zip(files, seen.T, strict=True)):
        psfex[here, frame] = matched(*in_psfex(path, gain, saturation), places[here, frame])
        if frame % peer_step == 0:
            image = fits.getdata(path).astype("f4")
            theirs = in_crowdsource(image, gain, saturation, fields[frame])
            crowd[here, frame] = matched(*theirs, places[here, frame])
    table({"PSFEx": psfex, "crowdsource": crowd})
    if name == "bulge":
        cpu_seconds(name, files[0])
    else:
        transit(ours, curves(circles[one_radius(GROUPS["bright"])], steady)[0])


def transit(ours, aperture):
    times, flux = ours["mjd"][0], ours["relative_flux"][0]
    inside, outside = np.abs(times - TRANSIT) < INSIDE, np.abs(times - TRANSIT) > OUTSIDE
    lights = {"pixelpsf": flux, "aperture": np.exp(aperture)}
    depths = {
        k: 100 * (1 - np.nanmean(f[inside]) / np.nanmean(f[outside])) for k, f in lights.items()
    }
    show("The transit's depth, %", [depths])


if __name__ == "__main__":
    arguments, _ = options(__doc__, series=[*SERIES], frames="::", peer_step=1)
    frames = slice(*(int(part) if part else None for part in arguments.frames.split(":")))
    warnings.simplefilter("ignore")
    for series in arguments.series:
        compare(series, frames, arguments.peer_step)
