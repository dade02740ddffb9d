"""A Gaussian process on the stars' departures from a library ePSF, or from a Moffat profile."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import gaussian_filter

from pixelpsf.inference.baselines import fit_moffat
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.psf.grid import FINE
from pixelpsf.psf.layout import stacked_position
from pixelpsf.psf.rendering import moffat_pixels, render

# Pixels this near to a star's central one are used: one more than the score looks at.
HALF = 6


def fitted_moffat(cutouts, prior):
    """The Moffat profile of the stars' median shape, the same at every place."""
    fwhm = FINE.fwhm(prior.mean_psf)
    fits = [fit_moffat(Likelihood(cutout), prior.norm_radius, fwhm).values for cutout in cutouts]
    alpha, beta = np.median([(fit["alpha"], fit["beta"]) for fit in fits], 0)
    psf = moffat_pixels(FINE.offsets, FINE.offsets, alpha, beta, prior.norm_radius)
    return lambda *_: psf


def _gaussian(a, b, width):
    return np.exp(-0.5 * (np.subtract.outer(a, b) / width) ** 2)


def build_gp(cutouts, base, width, shared, varying, reach, own, smoothing):
    """Departures are fractions of `base` smoothed by `smoothing` pixels, and alike over `width`.

    One part is `shared` by all stars, one is `varying` over `reach` pixels of the detector, and
    one is each star's `own`.
    """

    def envelope(psf):
        return gaussian_filter(psf, smoothing * FINE.oversampling)

    columns, rows = np.meshgrid(FINE.pixels, FINE.pixels)
    near = np.maximum(abs(columns), abs(rows)) <= HALF
    pixels = []
    for cutout in cutouts:
        psf, likelihood = base(*cutout.detector_position), Likelihood(cutout)
        dx, dy, flux, _ = parameters = likelihood.fit(psf)
        unit = flux * render(envelope(psf), dx, dy)
        departure = (likelihood.target - likelihood.star(psf, parameters)) / unit
        planes = np.array([columns - dx, rows - dy, departure, cutout.variance / unit**2])
        pixels.append(planes[:, near & cutout.good])
    star = np.repeat(np.arange(len(cutouts)), [planes.shape[1] for planes in pixels])
    x, y, departure, noise = np.hstack(pixels)
    star_x, star_y = np.transpose([stacked_position(*c.detector_position) for c in cutouts])

    def likeness(at_x, at_y):
        nearness = _gaussian(at_x, star_x, reach) * _gaussian(at_y, star_y, reach)
        return shared**2 + varying**2 * nearness

    between_stars = likeness(star_x, star_y) + own**2 * np.eye(len(cutouts))
    kernel = _gaussian(x, x, width) * _gaussian(y, y, width) * between_stars[np.ix_(star, star)]
    weights = cho_solve(cho_factor(kernel + np.diag(noise)), departure)
    along_x, along_y = (_gaussian(FINE.offsets, axis, width) for axis in (x, y))

    def at(*place):
        psf = base(*place)
        fraction = along_y * (weights * likeness(*stacked_position(*place))[star]) @ along_x.T
        return psf + envelope(psf) * fraction

    return at
