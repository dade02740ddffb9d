"""Other people's programs, run on our cutouts and masks.

Each builder returns a function from a detector (chip, x, y) to an ePSF on our grid.
"""

import logging
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from photutils.psf import EPSFBuilder, EPSFStar, EPSFStars

from benchmarks.trials import light_of
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.psfex import run_psfex
from pixelpsf.psf.grid import FINE, embed
from pixelpsf.psf.layout import stacked_position

# Names the Python of an environment that has starred-astro.
STARRED_PYTHON = "PIXELPSF_STARRED_PYTHON"
# A program's own stars at these (dx, dy) give its ePSF, whatever its grid and its idea of a pixel.
SHIFTS = np.array([(dx, dy) for dy in (0.5, 0.25, 0, -0.25) for dx in (0.5, 0.25, 0, -0.25)])


def _interleaved(stars):
    """The ePSF of which `stars` (16, n, n), in odd stamps, are samples at SHIFTS."""
    side = stars.shape[-1]
    samples = stars.reshape(4, 4, side, side).transpose(2, 0, 3, 1).reshape(4 * side, 4 * side)
    return embed(samples[1:, 1:])


def _sky_subtracted(cutouts, prior, half):
    """Each star's light, weights, and position from the central pixel, in an odd stamp."""
    stamp = np.s_[16 - half : 17 + half, 16 - half : 17 + half]
    for cutout in cutouts:
        dx, dy, _, sky = Likelihood(cutout).fit(prior.mean_psf)
        yield (
            cutout,
            ((cutout.light - sky) * cutout.good)[stamp],
            cutout.inverse_error[stamp] ** 2,
            dx,
            dy,
        )


def _filled(cutouts, prior, half):
    """Stamps of light, variance and usable pixels, for programs whose first guess sees holes."""
    stamps = []
    for cutout in cutouts:
        variance = np.where(cutout.good, cutout.variance, cutout.variance[cutout.good].max())
        stamps.append((light_of(cutout, prior.mean_psf), variance, cutout.good))
    light, variance, good = np.swapaxes(stamps, 0, 1)[
        ..., 16 - half : 17 + half, 16 - half : 17 + half
    ]
    # Both programs have fixed limits that suit no extreme unit.
    unit = np.sqrt(np.median(variance))
    return light / unit, variance / unit**2, good


def build_piff(cutouts, prior, scale, order, half=8, size=None, centered=True, **fitting):
    """Piff's usual model: a grid of samples, each a polynomial in position."""
    import piff

    size = size or int((2 * half - 1) / scale) | 1
    model = piff.PixelGrid(scale=scale, size=size, centered=centered)
    return fit_piff(cutouts, prior, model, piff.BasisPolynomial(order), half, **fitting)


def fit_piff(cutouts, prior, model, interpolation, half=8, max_snr=None, iterations=10, clip=None):
    """Stars are rejected if their chi-square is `clip` sigma too high, as in Piff's examples."""
    import galsim
    import piff

    stars = []
    for cutout, light, weights, dx, dy in _sky_subtracted(cutouts, prior, half):
        x, y = map(round, stacked_position(*cutout.detector_position))
        if max_snr:  # As Piff's own reader does, so that the brightest stars do not decide alone.
            weights = weights * min(1, max_snr**2 / np.sum(weights * light**2))
        image, weight = (
            galsim.Image(a.copy(), xmin=x - half, ymin=y - half, scale=1) for a in (light, weights)
        )
        data = piff.StarData(image, galsim.PositionD(x + dx, y + dy), weight=weight)
        stars.append(piff.Star(data, None))
    outliers = clip and [piff.ChisqOutliers(nsigma=clip, max_remove=0.05)]
    psf = piff.SimplePSF(model, interpolation, outliers, max_iter=iterations)
    logger = logging.getLogger("piff")
    logger.setLevel(logging.CRITICAL)
    psf.set_num(None)
    psf.fit(stars, {0: galsim.PixelScale(1)}, None, logger=logger)

    def at(*place):
        profile, method = psf.get_profile(*stacked_position(*place))
        if method != "no_pixel":
            profile = galsim.Convolve(profile, galsim.Pixel(1))
        return 16 * embed(profile.drawImage(nx=127, ny=127, scale=0.25, method="no_pixel").array)

    return at


def build_epsf(cutouts, prior, oversampling, smoothing, half=8, weighting=1, **options):
    """A fit's residuals are multiplied by their inverse variance to the power `weighting`."""
    stars = [
        EPSFStar(
            light, weights=(weights > 0) * weights**weighting, cutout_center=(half + dx, half + dy)
        )
        for _, light, weights, dx, dy in _sky_subtracted(cutouts, prior, half)
    ]
    builder = EPSFBuilder(
        oversampling=oversampling, smoothing_kernel=smoothing, progress_bar=False, **options
    )
    epsf, _ = builder(EPSFStars(stars))
    image = np.nan_to_num(epsf.evaluate(*np.meshgrid(FINE.offsets, FINE.offsets), 1, 0, 0))
    return lambda *_: image


def build_psfex(cutouts, prior, sampling, degree, basis, width=31, gain=1, **options):
    size = int(width / sampling) | 1
    settings = {"PSF_SAMPLING": sampling, "PSF_SIZE": f"{size},{size}", "PSFVAR_DEGREES": degree}
    settings |= {"BASIS_NUMBER": basis} | options
    return run_psfex(cutouts, prior.mean_psf, prior.norm_radius, gain, settings)


def build_psfr(cutouts, prior, oversampling, stacking, iterations, half=7, **options):
    from psfr.psfr import shift_psf, stack_psf

    light, variance, good = _filled(cutouts, prior, half)
    psf, *_ = stack_psf(
        list(light),
        oversampling,
        list(good),
        list(variance),
        num_iteration=iterations,
        n_recenter=iterations // 3,
        kwargs_one_step=options,
        kwargs_psf_stacking={"stacking_option": stacking},
    )
    stars = [shift_psf(psf, oversampling, shift, n_pix_star=2 * half + 1) for shift in SHIFTS]
    image = _interleaved(np.array(stars))
    return lambda *_: image


def build_starred(cutouts, prior, places, oversampling, stage, half=7):
    """Its model is known only at `places`. `stage` is one of starred_fit.py's."""
    stars = _starred_stages(tuple(cutouts), prior, tuple(places), oversampling, half)[stage]
    return lambda *place: _interleaved(stars[places.index(place)])


@cache
def _starred_stages(cutouts, prior, places, oversampling, half):
    if not (python := os.environ.get(STARRED_PYTHON)):
        raise ImportError(f"{STARRED_PYTHON} does not name a Python that has starred-astro")
    light, variance, good = _filled(cutouts, prior, half)
    given, wanted = (
        np.array([stacked_position(*place) for place in group])
        for group in ([cutout.detector_position for cutout in cutouts], places)
    )
    middle, span = given.mean(0), np.ptp(given, axis=0).max()
    with tempfile.TemporaryDirectory() as folder:
        stars, models = Path(folder, "stars.npz"), Path(folder, "models.npz")
        np.savez(
            stars,
            light=light,
            variance=variance,
            good=good,
            given=(given - middle) / span,
            wanted=(wanted - middle) / span,
            shifts=SHIFTS,
            oversampling=oversampling,
            fwhm=FINE.fwhm(prior.mean_psf),
        )
        # -I keeps our PYTHONPATH and this folder's modules out of the other environment.
        line = [python, "-I", Path(__file__).with_name("starred_fit.py"), stars, models]
        subprocess.run(line, check=True)
        with np.load(models) as stages:
            return dict(stages)
