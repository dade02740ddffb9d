"""What the network gives on real stars: bright ones are faded into noise, and then recovered.

Each of an image's brightest stars is scaled down and copied twice onto a frame of Gaussian noise,
with no header. The PSF that is inferred from the two copies is compared with the original star,
whose own noise is allowed for. No prior that is used here was trained on a real star.
"""

import warnings

import numpy as np
from astropy.table import Table
from scipy.optimize import least_squares

from benchmarks.common import options, show
from benchmarks.few_stars import SAMPLERS, listed_run
from benchmarks.trials import stars_of, whole_stars
from pixelpsf import Cutout, Sampler
from pixelpsf.field.joint import joint_field
from pixelpsf.field.validation.misfit import measure_misfit
from pixelpsf.images.calibration import read_frame
from pixelpsf.inference.likelihood import Likelihood

IMAGES = [
    "emmi.fits", "eso085.fit", "viking_z.fits", "viking_y.fits", "kids_g.fits", "decam_04a.fits",
    "lco_banzai.fits.fz", "lco_sinistro_raw.fits", "lsst_stack_r.fits.gz", "013612.fits",
    "kepler_ffi.fits", "wise_w1_int.fits", "iebc17enq_flc.fits", "iebc16udq_edited_flt.fits",
    "idsj02axq_flc.fits", "nircam_f444w_cal.fits", "miri_f770w_sci.fits",
]  # fmt: skip
METHODS = (*SAMPLERS, "elliptical Moffat")
SIDE, PLACES = 384, ((100, 110), (280, 260))
# A star is used if its own signal to noise is at least this multiple of the faded one.
MIN_FADING = 4


def alone(cutout, prior):
    """A star's light without its sky. Masked pixels are filled from a fit."""
    likelihood = Likelihood(cutout)
    fit = likelihood.fit(psf := prior.mean_at(*cutout.detector_position))
    return np.where(cutout.good, cutout.light, likelihood.star(psf, fit)) - fit[3]


def pasted(stamp, places, fill=0.0):
    frame, half = np.full((SIDE, SIDE), fill), len(stamp) // 2
    for x, y in places:
        frame[y - half : y + half, x - half : x + half] = stamp
    return frame


def moffat(x, y, log_width, e1, e2, log_excess):
    """An elliptical Moffat profile with an index above 1, averaged over 3x3 points of a pixel."""
    steps = np.array([-1, 0, 1]) / 3
    x, y = np.add.outer(x, steps)[..., None], np.add.outer(y, steps)[..., None, :]
    squared = ((1 - e1) * x - e2 * y) ** 2 + ((1 + e1) * y - e2 * x) ** 2
    return ((1 + squared / np.exp(2 * log_width)) ** -(1 + np.exp(log_excess))).mean((-2, -1))


def fit_moffat(stars, prior):
    """Fit one shape to all stars, each with its own position, flux and sky. Return the ePSF."""
    grid, starts = prior.psf_grid, [Likelihood(star).fit(prior.mean_psf) for star in stars]

    def residuals(values):
        parts = []
        for star, (dx, dy) in zip(stars, values[4:].reshape(-1, 2), strict=True):
            shape = moffat(*np.meshgrid(grid.pixels - dx, grid.pixels - dy), *values[:4])[star.good]
            columns, data = np.column_stack([shape, np.ones_like(shape)]), star.data[star.good]
            parts.append(data - columns @ np.linalg.lstsq(columns, data)[0])
        return np.concatenate(parts)

    start = [np.log(prior.fwhm), 0, 0, 0.7, *np.ravel([fit[:2] for fit in starts])]
    limits = np.array([6, 0.95, 0.95, 4] + [np.inf] * 2 * len(stars))
    best = least_squares(residuals, start, bounds=(-limits, limits)).x
    return moffat(*np.meshgrid(grid.offsets, grid.offsets), *best[:4])


def errors_of(cutout, light, snr, rng):
    """Each method's PSF error for one star. The signal to noise is a matched filter's."""
    scale = snr / np.linalg.norm(light[cutout.psf_grid.central])
    image = pasted(scale * light, PLACES) + rng.normal(size=(SIDE, SIDE))
    listed = Table(rows=[(1, *place) for place in PLACES], names=("chip", "x", "y"))
    stars, prior, dataset = listed_run(read_frame(image), listed)
    if not stars:
        return dict.fromkeys(METHODS, np.nan)
    fields = (joint_field(stars, prior, dataset.geometry, sampler=Sampler(s)) for s in SAMPLERS)
    psfs = [field.means([(1, SIDE / 2, SIDE / 2)])[0] for field in fields]
    x, y = PLACES[0]
    noise = np.where(cutout.good, cutout.variance - cutout.floor_variance, np.nan)
    clean, variance = pasted(light, [(x, y)]), pasted(noise, [(x, y)], np.nan)
    original = Cutout.from_image(clean, variance, x=x, y=y, size=prior.cutout_size)
    squares = [measure_misfit(original, psf).squared for psf in (*psfs, fit_moffat(stars, prior))]
    return dict(zip(METHODS, 100 * np.sqrt(np.clip(squares, 0, None)), strict=True))


def row(name, n_stars, snr):
    (dataset, prior), errors = stars_of(name), []
    for seed, cutout in enumerate(whole_stars(dataset)[:n_stars]):
        light = alone(cutout, prior)
        noise = np.sqrt(np.median(cutout.variance[cutout.good]))
        if np.linalg.norm(light[cutout.psf_grid.central]) > MIN_FADING * snr * noise:
            errors.append(errors_of(cutout, light, snr, np.random.default_rng(seed)))
    means = {method: np.mean([each[method] for each in errors]) for method in METHODS}
    print(" ", name, len(errors), *np.round(list(means.values()), 2), flush=True)
    return {"image": name.split(".")[0], "stars": len(errors)} | means


if __name__ == "__main__":
    arguments, _ = options(__doc__, images=IMAGES, stars=3, snr=45.0)
    warnings.simplefilter("ignore")
    rows = [row(name, arguments.stars, arguments.snr) for name in arguments.images]
    scored = [each for each in rows if np.isfinite(each["moment"])]
    overall = {m: float(np.exp(np.mean([np.log(each[m]) for each in scored]))) for m in METHODS}
    total = {"image": "geometric mean", "stars": sum(each["stars"] for each in scored)} | overall
    show(f"PSF error, %, from two copies at a signal to noise of {arguments.snr:g}", [*rows, total])
