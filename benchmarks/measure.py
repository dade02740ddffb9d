"""The errors of `measure=` over its stated errors, on exposures of a grid the prior never saw."""

import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
from astropy.table import Table
from photutils.psf import ImagePSF, PSFPhotometry
from scipy import optimize, signal

from benchmarks.common import options, show
from benchmarks.exposures import STARS, exposure
from pixelpsf import Cutout, Field, PSFDraws
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.options import Calibration
from pixelpsf.photometry.photometer import Photometer
from pixelpsf.photometry.table import target_table
from pixelpsf.photometry.tiles import PhotometryImage
from pixelpsf.psf.grid import FINE
from pixelpsf.psf.rendering import render
from pixelpsf.training.simulation.frames import add_cosmic_ray, add_star
from pixelpsf.training.simulation.stars import READ_NOISE, SKY, add_noise

SCENES = ("galaxy", "host", "quad", "neighbour", "cosmic_rays")
# From this signal to noise, a source is listed up to a pixel from where it is.
BRIGHT = 10
MARGIN = 24


def flux_for(snr, psf):
    star = render(psf, 0.25, 0.25)
    return optimize.brentq(
        lambda flux: flux * np.sqrt((star**2 / (flux * star + SKY + READ_NOISE**2)).sum()) - snr,
        *(1, 1e8),
    )


def disc(psf, radius):
    light = np.exp(-1.678 * FINE.radii[1:, 1:] / radius)
    return signal.fftconvolve(psf, light / light.sum(), "same")


def simulate(psf, snr, scene, rng):
    """A cutout, the listed places, and the target's true (flux, x, y)."""
    flux, image = flux_for(snr, psf), np.full((32, 32), SKY)
    places = 16 + rng.uniform(-0.5, 0.5, (1, 2))

    def away(low, high):
        step = rng.uniform(low, high) * np.exp(2j * np.pi * rng.random())
        return places[0] + (step.real, step.imag)

    if scene == "galaxy":
        add_star(image, disc(psf, 5), *away(2, 6), 3e4)
    elif scene == "host":
        add_star(image, disc(psf, 2), *places[0], flux / 10)
    elif scene == "neighbour":
        add_star(image, psf, *away(4, 10), flux * rng.uniform(0.3, 3))
    elif scene == "quad":
        (dx, dy), origin = away(3, 5) - places[0], places[0]
        places = origin + np.array([(0, 0), (dx, dy), (-dy, dx), (dx - dy, dx + dy)])
    for place, share in zip(places, (1, 2, 0.7, 0.4), strict=False):
        add_star(image, psf, *place, share * flux)
    if scene == "cosmic_rays":
        wider = np.pad(image, 8)
        for _ in range(4):
            add_cosmic_ray(wider, np.zeros(wider.shape, int), rng)
        image = wider[8:-8, 8:-8]
    listed = places + (snr >= BRIGHT) * rng.uniform(-0.7, 0.7, places.shape)
    return Cutout(*add_noise(image, rng)), listed, np.array([flux, *places[0]])


@dataclass(eq=False, kw_only=True, repr=False)
class Uniform(Field):
    """A field that has the same `draws` everywhere."""

    draws: PSFDraws

    def on_detector(self, chip, x, y):
        return np.pad(self.draws.psf, [(0, 0), (1, 0), (1, 0)], "edge")

    def without(self, star):
        raise NotImplementedError

    def at(self, *position, **options):
        return self.draws


def marginalised(cutout, listed, draws, rng):
    """Return (flux, x, y) and their errors, NaN for a held position, and whether it is `ok`.

    The cutout is set in a wider image of blank sky, on which the sky's level is measured.
    """
    data, variance = add_noise(np.full((32 + 2 * MARGIN,) * 2, SKY), rng)
    inner = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]
    data[inner], variance[inner] = cutout.data, cutout.variance
    frame = read_frame(data, Calibration(variance=variance, camera="acs_wfc", saturation=1e9))
    field = Uniform(norm_radius=10, n_stars=STARS, chips=frame.geometry, draws=draws)
    image = PhotometryImage(lambda _: (frame, np.zeros(2, int)), {})
    targets = target_table(np.insert(listed + MARGIN, 0, 1, axis=1))
    table = Photometer(field, image, own_prior=False).measure(targets)
    (found,) = table[table["row"] == 0]
    values = [found["flux"], found["x"] - MARGIN, found["y"] - MARGIN]
    return values, [found[f"{name}_err"] for name in ("flux", "x", "y")], found["status"] == "ok"


def photutils(cutout, listed, library, held):
    """On the usual 5x5 pixels. It is told the true sky, and holds the positions that we hold."""
    model = ImagePSF(library[1:, 1:], oversampling=4)
    model.x_0.fixed = model.y_0.fixed = bool(held)
    start = Table({"x": listed[:, 0], "y": listed[:, 1], "group_id": np.ones(len(listed), int)})
    with warnings.catch_warnings(action="ignore"):
        fit = PSFPhotometry(model, 5, aperture_radius=2)(
            cutout.data - SKY, error=np.sqrt(cutout.variance), init_params=start
        )[0]
    values, errors = ([fit[f"{n}_{kind}"] for n in ("flux", "x", "y")] for kind in ("fit", "err"))
    return values, np.where(np.greater(errors, 0), errors, np.nan)


def scores(cases, exposures):
    """A row for each (signal to noise, scene) and method."""
    results, flagged = defaultdict(list), Counter()
    for seed in range(exposures):
        known = exposure(seed)
        for snr, scene in cases:
            rng = np.random.default_rng([seed, snr, *scene.encode()])
            cutout, listed, truth = simulate(known["truth"], snr, scene, rng)
            *ours, ok = marginalised(cutout, listed, known["draws"], rng)
            fits = {"measure=": ours}
            flagged[scene, snr] += not ok
            if scene == "alone":
                held = np.isnan(ours[1][1])
                fits["photutils"] = photutils(cutout, listed, known["library"], held)
            for method, (values, errors) in fits.items():
                misses = np.subtract(values, truth)
                results[scene, snr, method].append([misses[0] / truth[0], *(misses / errors)])
    return [
        row(*case, np.array(values)) | {"not ok": flagged[case[:2]] * (case[2] == "measure=")}
        for case, values in results.items()
    ]


def row(scene, snr, method, values):
    def rms(column):
        finite = column[np.isfinite(column)]
        return f"{np.sqrt(np.mean(finite**2)):.2f}" if len(finite) else ""

    measured, free = np.isfinite(values[:, 1:3]).sum(0)
    return {"scene": scene, "S/N": snr, "method": method, "measured": measured, "free": free} | {
        "flux": rms(values[:, 1]),
        "position": rms(values[:, 2:]),
        "mean flux": f"{np.nanmean(values[:, 1]):+.2f}",
        "flux error, %": rms(100 * values[:, 0]),
    }


if __name__ == "__main__":
    arguments, _ = options(
        __doc__,
        exposures=100,
        snr=[2, 5, 10, 30, 100, 500],
        scenes=["alone", *SCENES],
        scene_snr=[30],
    )
    cases = [
        (snr, scene)
        for scene in arguments.scenes
        for snr in (arguments.snr if scene == "alone" else arguments.scene_snr)
    ]
    show("RMS of error over stated error", scores(cases, arguments.exposures))
