"""Telling stars from galaxies, blends and cosmic rays, which the paper did by eye."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage

from pixelpsf.conventions import FWHM_A_SIGMA, Array
from pixelpsf.frames.cutout import COSMIC_RAY, OFF_FRAME, OUTLIER, SATURATED, STRAY_LIGHT, Cutout
from pixelpsf.inference.background import BROAD, FLAT, linearise
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.linear import SETTLING_RANK, LinearProblem
from pixelpsf.prior.prior import Prior
from pixelpsf.stars.cleaning import Cleaned

# A neighbour within this many FWHM makes a blend if it has this share of the flux.
_BLENDS = ((2.5, 0.04), (4.5, 0.2), (6.0, 5.0))
# The radii of a star's core and of its peak, in FWHM; and in pixels, so that a sharp one has some.
_CORE_FWHMS, _CORE_PIXELS = 0.9, 2.9
_PEAK_FWHMS, _PEAK_PIXELS = 0.4, 1.5
# A close companion spoils the fit that should find it, and is then masked as stray light: on this
# share of the peak's pixels, or with this share of the flux within this many FWHM.
_MOST_STRAY_PEAK, _MOST_STRAY_FLUX, _STRAY_REACH = 0.1, 0.12, 1.8
# The share of a star's core that may be saturated, or otherwise lost.
_MOST_SATURATED, _MOST_LOST = 0.8, 0.4
# The share of the cutout's centre that may be lost. Stray light on this share is the source's own.
_MOST_LOST_CENTRE, _EXTENDED_SHARE = 0.5, 0.4
# This error keeps a bright star's fine detail from counting as a change of its shape.
_SOFTENING = 0.03
# Noise hardly reaches this in a cutout. More outliers than this are a wrong shape, which must show.
_OUTLIER_SIGMA, _MOST_OUTLIERS = 5.0, 6
# In pure noise, so many of the largest misses have about this median. A poor fit raises the bar.
_WORST_PIXELS, _WORST_BY_CHANCE = 30, 2.4


@dataclass(frozen=True)
class Shape:
    """How a source differs from the PSF expected of it.

    Attributes:
        terms: the size, plus and cross of a blur, over the PSF's own variance; and the share of
            the light that lies in a halo, as a quasar's host does. A cosmic ray's is negative.
        noise, allowed: the standard deviation of each from the pixels, and within the prior.
        host: the halo's share again, and its error, had the sky been taken for flat.
        misfit: central chi-square a pixel that no PSF of the prior removes.
        peak: of the fitted star.
    """

    terms: Array
    noise: Array
    allowed: Array
    host: tuple[float, float]
    misfit: float
    snr: float
    peak: float


def _softened(cutout: Cutout) -> Likelihood:
    light = np.maximum(cutout.light - np.median(cutout.light[cutout.good]), 0)
    # The larger of a pixel and its neighbours' mean, or a dead pixel would weigh most.
    light = np.maximum(light, ndimage.uniform_filter(light, 3))
    added = (_SOFTENING * light) ** 2
    return Likelihood(
        replace(
            cutout, variance=cutout.variance + added, floor_variance=cutout.floor_variance + added
        )
    )


def mask_outliers(cutout: Cutout, prior: Prior) -> LinearProblem:
    """The star's softened problem, without the pixels that its others cannot account for."""
    likelihood = _softened(cutout)
    # A finer background would take up a quasar's host, or a small galaxy.
    problem = linearise(likelihood, prior, 1, SETTLING_RANK, BROAD)
    for _ in range(_MOST_OUTLIERS):
        fitted = torch.linalg.solve_triangular(problem.cholesky, problem.design.T, upper=False)
        freedom = 1 - fitted.square().sum(0) - problem.nuisance_basis.square().sum(1)
        misses = (problem.leftover.abs() / freedom.clamp(min=1e-4).sqrt())[:-2].cpu().numpy()
        typical = max(1, np.sqrt(np.median(np.sort(misses)[-_WORST_PIXELS:]) / _WORST_BY_CHANCE))
        if misses.max() < _OUTLIER_SIGMA * typical:
            break
        cutout, wild = problem.likelihood.cutout, np.zeros(cutout.data.shape, bool)
        wild[cutout.good] = misses == misses.max()
        likelihood = replace(problem.likelihood, cutout=cutout.masking(wild, OUTLIER))
        parameters = likelihood.fit(problem.psf, problem.parameters)
        problem = LinearProblem.around(likelihood, prior, problem.psf, parameters, SETTLING_RANK)
    return problem


def measure_shape(likelihood: Likelihood, prior: Prior, psf: Array) -> Shape:
    raster, good = prior.raster, likelihood.cutout.good
    parameters = likelihood.fit(psf)
    dx, dy, flux, _ = parameters
    problem = LinearProblem.around(likelihood, prior, psf, parameters, SETTLING_RANK)

    def derivative(along_x: int, along_y: int) -> Array:
        rows = raster.cubic_weights(raster.pixels - dy, along_y)
        return rows @ psf @ raster.cubic_weights(raster.pixels - dx, along_x).T

    fwhm = raster.fwhm(psf)
    star, xx, yy, xy = derivative(0, 0), derivative(2, 0), derivative(0, 2), derivative(1, 1)
    blurs = (fwhm / FWHM_A_SIGMA) ** 2 * np.stack([(xx + yy) / 2, (xx - yy) / 2, xy])
    halo = ndimage.gaussian_filter(star, fwhm) - star
    images = torch.from_numpy(flux * np.concatenate([blurs, [halo]])).to(prior.device)
    seen = problem.observe_pixels(images).cpu().numpy().T
    # The halo is fitted alone, since beside the size neither would be known.
    estimator = np.concatenate([np.linalg.pinv(seen[:, :3]), np.linalg.pinv(seen[:, 3:])])
    design = (problem.design * problem.variances.sqrt()).cpu().numpy()
    left = problem.leftover.cpu().numpy()[:-2]
    flat = replace(likelihood, clutter=None)
    columns = np.column_stack(
        [np.pad(flat.whiten(flux * halo), (0, 2)), flat.jacobian(psf, parameters)]
    )
    norms = np.linalg.norm(columns, axis=0)
    of_host = np.linalg.pinv(columns / norms)[0] / norms[0]
    return Shape(
        terms=estimator @ likelihood.residuals(psf, parameters),
        noise=np.linalg.norm(estimator, axis=1),
        allowed=np.linalg.norm(estimator @ design, axis=1),
        host=(float(of_host @ flat.residuals(psf, parameters)), float(np.linalg.norm(of_host))),
        misfit=float(np.mean(left[raster.central[good]] ** 2)),
        peak=float(flux * star.max()),
        snr=float(flux / likelihood.errors(psf, parameters)[2]),
    )


def surprise(cutout: Cutout, prior: Prior) -> float:
    return linearise(Likelihood(cutout), prior, 1, kinds=FLAT).surprise()


def surroundings_verdict(cleaned: Cleaned) -> str:
    """What the masks and the neighbours say: "ok", or why this is no star to learn from."""
    mask, scene, raster = cleaned.cutout.mask, cleaned.scene, cleaned.cutout.raster
    core = raster.pixel_radii < max(_CORE_PIXELS, _CORE_FWHMS * scene.fwhm)
    peak = raster.pixel_radii < max(_PEAK_PIXELS, _PEAK_FWHMS * scene.fwhm)
    if np.count_nonzero(mask[raster.central] & SATURATED) > _MOST_SATURATED * core.sum():
        return "saturated"
    if (mask[core] & OFF_FRAME).any():
        return "edge"
    distances = np.hypot(scene.x[1:] - scene.x[0], scene.y[1:] - scene.y[0]) / scene.fwhm
    for reach, ratio in _BLENDS:
        if (scene.flux[1:][distances < reach] > ratio * scene.flux[0]).any():
            return "blend"
    margin = (scene.size - len(mask)) // 2
    beyond = (
        cleaned.cutout.data - (scene.images().sum(0) + scene.sky)[margin:-margin, margin:-margin]
    )
    stray = mask & STRAY_LIGHT > 0
    stray_flux = beyond[stray & (raster.pixel_radii < _STRAY_REACH * scene.fwhm)].sum()
    if stray[peak].mean() > _MOST_STRAY_PEAK or stray_flux > _MOST_STRAY_FLUX * scene.flux[0]:
        return "blend"
    lost = (mask | SATURATED) != SATURATED
    if lost[core].mean() > _MOST_LOST or lost[raster.central].mean() > _MOST_LOST_CENTRE:
        if stray[raster.central].mean() > _EXTENDED_SHARE:
            return "extended"
        hit = (mask[core] & (COSMIC_RAY | STRAY_LIGHT)).any()
        return "cosmic_ray" if hit else "too_few_pixels"
    return "ok"
