"""The loop that fits a scene: sources, then sky, then the PSF of the stars among them."""

from dataclasses import dataclass

import numpy as np

from pixelpsf.errors import Progress
from pixelpsf.images.cutout import OUTLIER
from pixelpsf.images.frame import Frame
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.model import PSF, spatial_functions
from pixelpsf.psf.raster import Array
from pixelpsf.scene.canvas import Canvas, gaps
from pixelpsf.scene.peaks import SHARPER, least_flanks, mask_cosmic_rays
from pixelpsf.scene.population import Population
from pixelpsf.scene.refinement import refined
from pixelpsf.scene.scene import ROUNDS, Scene
from pixelpsf.scene.seed import Seed, stack
from pixelpsf.scene.shapes import terms_of

# The PSF is fitted to this many stars, which are sought among this many candidates.
_PSF_STARS, _MOST_MEASURED = 48, 400
# How far stars' terms may be from those of their own stack, and at least from a library's.
_ABOUT_A_STACK, _ABOUT_A_LIBRARY = np.array([0.1, 0.05, 0.05, 0.1]), 0.02
_TELLING_MODES = 96


@dataclass(frozen=True, eq=False)
class Expectation:
    """What is thought of an image's stars before its scene is fitted.

    Attributes
    ----------
    allowed : ndarray
        (4,) the standard deviation of their terms about this `psf`'s; see `Measures`.
    flanks : ndarray
        The `least_flanks` of the sharpest of them.
    stars : ndarray
        Rows of (chip, x, y) of any that are known.
    """

    psf: PSF
    allowed: Array
    flanks: Array
    stars: Array

    @classmethod
    def of_library(cls, prior: Prior, frame: Frame) -> "Expectation":
        psf = PSF.of_library(prior, frame.geometry)
        sizes = prior.base.variances[:_TELLING_MODES, None, None].sqrt()
        terms = terms_of(psf, (sizes * prior.mode_images[:_TELLING_MODES]).cpu().numpy())
        allowed = np.hypot(np.linalg.norm(terms, axis=0), _ABOUT_A_LIBRARY)
        return cls(psf, allowed, least_flanks(psf.mean, psf.raster), np.zeros((0, 3)))

    @classmethod
    def of_seed(cls, seed: Seed, frame: Frame, prior: Prior | None) -> "Expectation":
        """On the raster of the `prior`, if there is one."""
        psf = stack(frame, seed, prior.raster if prior else None)
        flanks = least_flanks(psf.mean, psf.raster, (SHARPER * seed.sharpest) ** 2)
        return cls(psf, _ABOUT_A_STACK, flanks, seed.stars["place"].value)


def fit_scene(
    frame: Frame,
    expected: Expectation,
    canvas: Canvas,
    positions: Array,
    progress: Progress,
) -> tuple[Array, Population]:
    """Fit all sources of a canvas, its sky and its PSF, in turn.

    Parameters
    ----------
    frame : Frame
        That of the canvas.
    expected : Expectation
        The first PSF.
    canvas : Canvas
        The regions to fit.
    positions : ndarray
        The candidates' (x, y) on the canvas, (n, 2), best first. No other source informs the PSF.
    progress : callable
        Is told each stage as it begins.

    Returns
    -------
    members : ndarray
        (n,), each candidate's index among the population's sources, or -1.
    population : Population
        The fitted scene, and those sources in it.
    """
    mask_cosmic_rays(canvas, expected.flanks)
    scene = Scene.empty(canvas, expected.psf, frame.typical_chip.noise.correlation)
    stars = expected.stars

    def population_of(positions: Array) -> tuple[Array, Population]:
        nearest = scene.nearest(positions)
        sources = np.unique(nearest[nearest >= 0])
        known = gaps(scene.places[sources], stars) < scene.psf.resolution / 2
        members = np.where(nearest < 0, -1, np.searchsorted(sources, nearest))
        return members, Population(
            scene, sources, frame.geometry, expected.psf, expected.allowed, known
        )

    for round_ in range(ROUNDS):
        progress(f"fitting its sources together, round {round_ + 1} of {ROUNDS}")
        scene = scene.deepened()
        _, population = population_of(positions[:_MOST_MEASURED])
        if len(population.sources) and population.locus.stars.any():
            locus = population.locus
            best, stars = population.best_first(locus.stars), population.places[locus.stars]
            chosen = population.sources[best[:_PSF_STARS]]
            functions = spatial_functions(frame.geometry, scene.places[chosen], 8)
            outliers = population.measures.outliers[best]
            scene = scene.masking(outliers[outliers >= 0], OUTLIER)
            scene = refined(scene, expected.psf, chosen, functions, locus.amplitude).solved()
    scene = scene.solved()
    return population_of(positions)
