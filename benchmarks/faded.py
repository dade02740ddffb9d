"""What the network gives on real stars: bright ones are faded into noise, and then recovered.

Each of an image's brightest stars is scaled down and copied twice onto a frame of Gaussian noise,
with no header. The PSF that is inferred from the two copies is compared with the original star,
whose own noise is allowed for. Every trial has new noise. No prior here has seen a real star.
"""

import warnings
import zlib

import numpy as np
from astropy.table import Table
from scipy.optimize import least_squares

from benchmarks.common import options, show
from benchmarks.few_stars import SAMPLERS, listed_run
from benchmarks.trials import light_of, stars_of, whole_stars
from pixelpsf import Cutout, Sampler
from pixelpsf.field.joint import joint_field
from pixelpsf.field.validation.misfit import measure_misfit
from pixelpsf.images.calibration import read_frame
from pixelpsf.inference.likelihood import Likelihood

IMAGES = [
    "emmi.fits", "eso085.fit", "viking_z.fits", "viking_y.fits", "kids_g.fits", "decam_04a.fits",
    "lco_banzai.fits.fz", "lco_sinistro_raw.fits", "lsst_stack_r.fits.gz", "013612.fits",
    "kepler_ffi.fits", "wise_w1_int.fits", "iebc17enq_flc.fits", "iebc16udq_edited_flt.fits",
    "nircam_f444w_cal.fits", "miri_f770w_sci.fits",
    "j8bt06nyq_crflagged_flt.fits", "iebc17eiq_flc.fits", "iebc17030_drz.fits", "I0003.fits",
    "ibxy01z8q_ima.fits", "wfc3ir_sci_psf.fits", "a2744_f105w.fits.gz", "uds_f444w_sci.fits",
    "kids_spiral.fits", "irac_glimpse.fits", "tess_ffic.fits",
]  # fmt: skip
# These images were first faded after the last change to the prior and the sampler.
BLIND = [
    "iebc17emq_flc.fits", "j94f05bgq_wfc_sci_100x100.fits.gz", "jw01324_f200w_i2d.fits",
    "euclid_group.fits", "dss_m67.fits", "I0030.fits", "I0046.fits", "040012.fits", "054812.fits",
]  # fmt: skip
METHODS = (*SAMPLERS, "elliptical Moffat")
SIDE, PLACES = 384, ((100, 110), (280, 260))
# A star is used if its own signal to noise is at least this multiple of the faded one.
MIN_FADING = 4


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


def row(name, n_stars, repeats, snr):
    (dataset, prior), errors = stars_of(name), []
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    for cutout in whole_stars(dataset)[:n_stars]:
        light = light_of(cutout, prior.mean_at(*cutout.detector_position))
        noise = np.sqrt(np.median(cutout.variance[cutout.good]))
        if np.linalg.norm(light[cutout.psf_grid.central]) > MIN_FADING * snr * noise:
            errors += [errors_of(cutout, light, snr, rng) for _ in range(repeats)]
    means = {method: np.mean([each[method] for each in errors]) for method in METHODS}
    print(" ", name, len(errors), *np.round(list(means.values()), 2), flush=True)
    return {"image": name.split(".")[0], "trials": len(errors)} | means


def geometric_mean(label, rows):
    """The mean of the images that have a bright star, and the network's ratio to its base."""
    rows = [each for each in rows if np.isfinite(each["moment"])]
    logs = np.log([[each[method] for method in METHODS] for each in rows])
    ratios = logs[:, 1] - logs[:, 0]
    ratio, error = np.exp(ratios.mean()), ratios.std(ddof=1) / len(rows) ** 0.5
    means = dict(zip(METHODS, np.exp(logs.mean(0)).tolist(), strict=True))
    return (
        {"images": f"{len(rows)} {label}"} | means | {"ratio": f"{ratio:.3f} ± {ratio * error:.3f}"}
    )


if __name__ == "__main__":
    arguments, _ = options(__doc__, images=IMAGES + BLIND, stars=3, repeats=2, snr=45.0)
    warnings.simplefilter("ignore")
    trial = arguments.stars, arguments.repeats, arguments.snr
    rows = {name: row(name, *trial) for name in arguments.images}
    show(
        f"PSF error, %, from two copies at a signal to noise of {arguments.snr:g}", [*rows.values()]
    )
    groups = {"in all": rows, "blind": rows.keys() & BLIND, "not blind": rows.keys() - BLIND}
    means = [geometric_mean(k, map(rows.get, names)) for k, names in groups.items() if names]
    show("Geometric means", means)
