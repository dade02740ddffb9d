"""Fit a scene in rounds: its sources, then its sky, then the PSF of the stars among them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from pixelpsf.errors import Progress
from pixelpsf.images.cutout import OUTLIER
from pixelpsf.images.frame import Frame
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array
from pixelpsf.scene.canvas import Canvas, nearest_distances, stamps
from pixelpsf.scene.peaks import SHARPNESS_MARGIN, mask_cosmic_rays, sharpness_limits
from pixelpsf.scene.population import Population
from pixelpsf.scene.psf_model import PSF, Functions, spatial_functions
from pixelpsf.scene.scene import DETECTION_ROUNDS, Scene, robust_weights
from pixelpsf.scene.seed import Seed, stack_stars
from pixelpsf.scene.shapes import MODEL_ERROR, shape_terms

# These bound the time: the PSF is fitted to so many stars, sought among so many candidates.
_PSF_STARS, _MAX_MEASURED = 48, 400
# How far stars' shape terms may be from those of their own stack, and at least from a library's.
_STACK_SIGMA, _LIBRARY_SIGMA = np.array([0.1, 0.05, 0.05, 0.1]), 0.02
# How much a library's shape may vary is taken from so many of its prior's leading modes.
_LIBRARY_MODES = 96
# Fine bumps are this fraction of the PSF's resolution apart, and at least this many pixels.
_BUMP_SPACING, _MIN_BUMP_SPACING = 0.3, 0.55
# How much the PSF changes over the frame, in units of its `spread`, per unit of log width.
_CHANGE_PER_WIDTH = 12.0


@dataclass(frozen=True, eq=False)
class InitialPSF:
    """The first PSF, and what else is known of an image's stars before its scene is fitted.

    Attributes
    ----------
    psf : PSF
        A camera's library, or a stack of the first stars.
    shape_sigma : ndarray
        (4,), the standard deviation of the stars' shape terms about that PSF's; see `Shapes`.
    limits : ndarray
        The sharpness limits of the sharpest stars, from `sharpness_limits`.
    stars : ndarray
        (n, 3), the (chip, x, y) of any stars that are known.
    """

    psf: PSF
    shape_sigma: Array
    limits: Array
    stars: Array

    @classmethod
    def from_prior(cls, prior: Prior, frame: Frame) -> "InitialPSF":
        """Expect a prior's mean PSF over a frame, with the changes of shape that it allows."""
        psf = PSF.from_prior(prior, frame.geometry)
        sizes = prior.base.variances[:_LIBRARY_MODES, None, None].sqrt()
        terms = shape_terms(psf, (sizes * prior.mode_images[:_LIBRARY_MODES]).cpu().numpy())
        sigma = np.hypot(np.linalg.norm(terms, axis=0), _LIBRARY_SIGMA)
        return cls(psf, sigma, sharpness_limits(psf.mean, psf.psf_grid), np.zeros((0, 3)))

    @classmethod
    def from_seed(cls, seed: Seed, frame: Frame, prior: Prior | None) -> "InitialPSF":
        """Expect the stack of a frame's first stars, on the psf_grid of the `prior` if given."""
        psf = stack_stars(frame, seed, prior.psf_grid if prior else None)
        # The sharpest stars are this many times narrower than the typical one.
        sharpest = float(np.exp(seed.shape[0] - np.quantile(seed.stars["shape"][:, 0], 0.05)))
        limits = sharpness_limits(psf.mean, psf.psf_grid, (SHARPNESS_MARGIN * sharpest) ** 2)
        return cls(psf, _STACK_SIGMA, limits, seed.places)


def fit_scene(
    frame: Frame, expected: InitialPSF, canvas: Canvas, positions: Array, progress: Progress
) -> tuple[Array, Population]:
    """Fit all sources of a canvas, its sky and its PSF, in turn.

    Parameters
    ----------
    frame : Frame
        The frame that the canvas shows.
    expected : InitialPSF
        The first PSF.
    canvas : Canvas
        The regions to fit. Its cosmic rays are masked in place.
    positions : ndarray
        The candidates' (x, y) on the canvas, (n, 2), best first. No other source informs the PSF.
    progress : callable
        Is told each stage as it begins.

    Returns
    -------
    members : ndarray
        (n,), each candidate's index among the population's members, or -1 if it has no source.
    population : Population
        The fitted scene, and the candidates' sources in it.
    """
    mask_cosmic_rays(canvas, expected.limits)
    scene = Scene.empty(canvas, expected.psf, frame.typical_chip.noise.correlation)
    first, stars = expected.psf, expected.stars

    def population_of(matches: Array) -> Population:
        sources = np.unique(matches[matches >= 0])
        known = nearest_distances(scene.places[sources], stars) < scene.psf.resolution / 2
        return Population(scene, sources, frame.geometry, first, expected.shape_sigma, known)

    for round_ in range(DETECTION_ROUNDS):
        progress(f"fitting its sources together, round {round_ + 1} of {DETECTION_ROUNDS}")
        scene = scene.detect_and_fit()
        population = population_of(scene.match_sources(positions[:_MAX_MEASURED]))
        if len(population.sources) and population.locus.stars.any():
            locus = population.locus
            best, stars = population.best_first(locus.stars), population.places[locus.stars]
            chosen = population.sources[best[:_PSF_STARS]]
            functions = spatial_functions(frame.geometry, scene.places[chosen], 8)
            outliers = population.shapes.outliers[best]
            scene = scene.with_mask(outliers[outliers >= 0], OUTLIER)
            psf = _fit_psf(scene, first, chosen, functions, locus.amplitude)
            scene = replace(scene, psf=psf).fit_step()
    scene = scene.fit_step()
    matches = scene.match_sources(positions)
    population = population_of(matches)
    return np.where(matches < 0, -1, np.searchsorted(population.sources, matches)), population


def _bumps(offsets: Array, psf: PSF) -> Array:
    """Evaluate fine and coarse Gaussians along one axis: (..., bumps), whose squares sum to one."""
    fine, reach = max(_MIN_BUMP_SPACING, _BUMP_SPACING * psf.resolution), psf.psf_grid.cutout_centre
    parts = []
    for step, size in ((fine, 0.6), (5 * fine, 0.8)):
        centres = step * np.arange(-(reach // step) - 1, reach // step + 2)
        squares = np.square((offsets[..., None] - centres) / step)
        parts.append(size * (2 / np.pi) ** 0.25 * np.exp(-squares) * (squares < 16))
    return np.concatenate(parts, -1, dtype=np.float32)


def _fit_psf(scene: Scene, first: PSF, stars: Array, functions: Functions, amplitude: float) -> PSF:
    """Find the most probable PSF, given some of a scene's sources.

        PSF(place) = first(place) + first.spread * (field_0 + scale * functions(place) @ fields)

    Each field is a sum of `_bumps` with unit normal weights, which solve a linear system. Each
    star's sky is marginalised. Its flux and position are held, which keeps the PSF's sum and centre
    where they are.

    Parameters
    ----------
    scene : Scene
        The sources and sky so far.
    first : PSF
        The PSF that is expected before these stars are seen.
    stars : ndarray
        Indices of the sources to fit.
    functions : callable
        The smooth functions of the place with which the PSF may change.
    amplitude : float
        How much the locus changes over the frame, in log width. It sets `scale`.

    Returns
    -------
    PSF
        Its basis is that of `first`, and one more image for each function.
    """
    psf, half = scene.psf, scene.psf.psf_grid.cutout_centre - 1
    positions, places, flux = scene.positions[stars], scene.places[stars], scene.flux[stars]
    flux, n = flux.astype(np.float32)[:, None, None], len(stars)
    scale = _CHANGE_PER_WIDTH * amplitude

    residual, own = stamps(scene.residual, positions, half), flux * psf.stars(places, half)[0]
    others = stamps(scene.model, positions, half) - own
    pixel_variance = stamps(scene.canvas.variance, positions, half)
    # With these floors, the brightest stars do not decide alone.
    variance = pixel_variance + (MODEL_ERROR * own) ** 2 + (3 * MODEL_ERROR * others) ** 2
    # What the PSF may still be wrong by is no outlier.
    tolerated = variance + stamps(scene.uncertainty, positions, half) ** 2
    weights = stamps(scene.good, positions, half) / variance
    roots = np.sqrt(weights * tolerated * robust_weights(residual, tolerated))
    sky = roots / np.linalg.norm(roots, axis=(1, 2), keepdims=True)

    def without_sky(images: Array) -> Array:
        return images - sky * (sky * images).sum((1, 2), keepdims=True)

    offsets = np.arange(-half, half + 1) - (places[:, 1:] - np.rint(places[:, 1:])).T[..., None]
    columns, rows = _bumps(offsets, first)
    at_stars = np.column_stack([np.ones(n), scale * functions(places)]).astype(np.float32)
    sizes = roots * flux * PSF(psf.psf_grid, first.spread[None]).stars(places, half)[0]
    side = rows.shape[-1]

    def forward(unknowns: Array) -> Array:
        fields = (at_stars @ unknowns.reshape(at_stars.shape[1], -1)).reshape(n, side, side)
        return without_sky(sizes * (rows @ fields @ columns.mT))

    def adjoint(images: Array, power: int = 1) -> Array:
        fields = (rows**power).mT @ (sizes**power * images) @ columns**power
        return ((at_stars**power).T @ fields.reshape(n, -1)).ravel()

    data = without_sky(roots * (residual + own - flux * first.stars(places, half)[0]))
    gradient, diagonal = adjoint(data), 1 + adjoint(np.ones_like(data), 2)
    normal = LinearOperator((len(gradient),) * 2, lambda v: v + adjoint(forward(v)), dtype="f4")
    scaling = LinearOperator(normal.shape, lambda v: v / diagonal, dtype="f4")
    unknowns = cg(normal, gradient, maxiter=30, M=scaling)[0].reshape(-1, side, side)

    along = _bumps(psf.psf_grid.offsets, first)
    changes = first.spread * (along @ unknowns @ along.T)
    mean = np.maximum(first.mean + changes[0], 0.1 * first.mean)
    information = (roots * flux) ** 2
    noise = (information * roots**2 * pixel_variance).sum(0)
    noise /= (information.sum(0) + first.kernel(first.spread).clip(1e-9) ** -2.0) ** 2
    return PSF(
        psf.psf_grid,
        np.concatenate([[mean], first.basis[1:], changes[1:]]),
        lambda places: np.hstack([first.functions(places), scale * functions(places)]),
        n_stars=n,
        noise=float(noise.sum()),
    )
