"""Fit an image's sources, its sky and a quick PSF model in turn, for several rounds."""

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

# To limit the run time: the maximum numbers of stars in the PSF fit, and of candidates for them.
_PSF_STARS, _MAX_MEASURED = 48, 400
# The prior standard deviations of the stars' shape terms (log size, e1, e2, halo) relative to a
# stack of those stars, and the minimum standard deviation relative to a camera's template PSF.
_STACK_SIGMA, _LIBRARY_SIGMA = np.array([0.1, 0.05, 0.05, 0.1]), 0.02
# The number of leading prior modes used to estimate how much the shape of a template PSF can vary.
_LIBRARY_MODES = 96
# The spacing of fine Gaussian basis functions in units of `PSF.resolution`; its minimum in pixels.
_BASIS_STEP, _MIN_BASIS_STEP = 0.3, 0.55
# The PSF's variation over the frame, in prior sigmas (`PSF.spread`), per unit of its log width.
_CHANGE_PER_WIDTH = 12.0


@dataclass(frozen=True, eq=False)
class InitialPSF:
    """The initial PSF estimate, and what is known about the stars before all sources are fitted."""

    psf: PSF  # A camera's template PSF, or a stack of the first stars found.
    shape_sigma: Array  # (4,) prior standard deviations of (log size, e1, e2, halo) about `psf`.
    limits: Array  # The `sharpness_limits` that separate the sharpest stars from cosmic rays.
    stars: Array  # (n, 3) rows of (chip, x, y) of the sources already known to be stars.

    @classmethod
    def from_prior(cls, prior: Prior, frame: Frame) -> "InitialPSF":
        """Start from a prior's mean PSF, with the range of shapes that the prior's modes allow."""
        psf = PSF.from_prior(prior, frame.geometry)
        sizes = prior.base.variances[:_LIBRARY_MODES, None, None].sqrt()
        terms = shape_terms(psf, (sizes * prior.mode_images[:_LIBRARY_MODES]).cpu().numpy())
        sigma = np.hypot(np.linalg.norm(terms, axis=0), _LIBRARY_SIGMA)
        return cls(psf, sigma, sharpness_limits(psf.mean, psf.psf_grid), np.zeros((0, 3)))

    @classmethod
    def from_seed(cls, seed: Seed, frame: Frame, prior: Prior | None) -> "InitialPSF":
        """Start from a stack of the first stars found, on the grid of `prior` if it is given."""
        psf = stack_stars(frame, seed, prior.psf_grid if prior else None)
        # The ratio of the median star's width to the width of the sharpest stars (5th percentile).
        sharpest = float(np.exp(seed.shape[0] - np.quantile(seed.stars["shape"][:, 0], 0.05)))
        limits = sharpness_limits(psf.mean, psf.psf_grid, (SHARPNESS_MARGIN * sharpest) ** 2)
        return cls(psf, _STACK_SIGMA, limits, seed.coords)


def fit_scene(
    frame: Frame, initial: InitialPSF, canvas: Canvas, positions: Array, progress: Progress
) -> tuple[Array, Population]:
    """Fit the sources, the sky and the PSF of a canvas in turn, starting from the PSF `initial`.

    `positions` are the candidates' (n, 2) canvas (x, y), best first; only these sources are used to
    fit the PSF. Cosmic rays are masked in `canvas` in place. Return each candidate's index in
    `Population.sources` (-1 if no fitted source matches it), and that `Population`.
    """
    mask_cosmic_rays(canvas, initial.limits)
    scene = Scene.empty(canvas, initial.psf, frame.typical_chip.noise.correlation)
    first, stars = initial.psf, initial.stars

    def population_of(matches: Array) -> Population:
        sources = np.unique(matches[matches >= 0])
        known = nearest_distances(scene.coords[sources], stars) < scene.psf.resolution / 2
        return Population(scene, sources, frame.geometry, first, initial.shape_sigma, known)

    for round_ in range(DETECTION_ROUNDS):
        progress(f"fitting all sources together, round {round_ + 1} of {DETECTION_ROUNDS}")
        scene = scene.detect_and_fit()
        population = population_of(scene.match_sources(positions[:_MAX_MEASURED]))
        if len(population.sources) and population.locus.stars.any():
            locus = population.locus
            best, stars = population.best_first(locus.stars), population.coords[locus.stars]
            chosen = population.sources[best[:_PSF_STARS]]
            functions = spatial_functions(frame.geometry, scene.coords[chosen], 8)
            outliers = population.shapes.outliers[best]
            scene = scene.with_mask(outliers[outliers >= 0], OUTLIER)
            psf = _fit_psf(scene, first, chosen, functions, locus.amplitude)
            scene = replace(scene, psf=psf).fit_step()
    scene = scene.fit_step()
    matches = scene.match_sources(positions)
    population = population_of(matches)
    return np.where(matches < 0, -1, np.searchsorted(population.sources, matches)), population


def _gaussian_basis(offsets: Array, psf: PSF) -> Array:
    """Evaluate k fine and coarse Gaussians at 1-D `offsets`, as (..., k) with a norm near 1."""
    fine, reach = max(_MIN_BASIS_STEP, _BASIS_STEP * psf.resolution), psf.psf_grid.cutout_centre
    parts = []
    for step, size in ((fine, 0.6), (5 * fine, 0.8)):
        centres = step * np.arange(-(reach // step) - 1, reach // step + 2)
        squares = np.square((offsets[..., None] - centres) / step)
        parts.append(size * (2 / np.pi) ** 0.25 * np.exp(-squares) * (squares < 16))
    return np.concatenate(parts, -1, dtype=np.float32)


def _fit_psf(scene: Scene, first: PSF, stars: Array, functions: Functions, amplitude: float) -> PSF:
    """Return the maximum a posteriori PSF, given the sources of a scene with the indices `stars`.

        PSF(coords) = first(coords) + first.spread * (field_0 + scale * functions(coords) @ fields)

    `first` is the initial PSF and `spread` its prior sigma. The result has one more basis image for
    each of the smooth spatial `functions`. `scale` is proportional to `amplitude`, the variation of
    the stars' log width over the frame. Each `field` image is a sum of Gaussian basis functions
    whose weights have unit normal priors and solve a linear system. Each star's sky is
    marginalised. The stars' fluxes and positions are held fixed, which preserves the PSF's
    normalisation and centre.
    """
    psf, half = scene.psf, scene.psf.psf_grid.cutout_centre - 1
    positions, coords, flux = scene.positions[stars], scene.coords[stars], scene.flux[stars]
    flux, n = flux.astype(np.float32)[:, None, None], len(stars)
    scale = _CHANGE_PER_WIDTH * amplitude

    residual, target = stamps(scene.residual, positions, half), flux * psf.stars(coords, half)[0]
    others = stamps(scene.model, positions, half) - target
    pixel_variance = stamps(scene.canvas.variance, positions, half)
    # The error floor limits the weight of the brightest stars.
    variance = pixel_variance + (MODEL_ERROR * target) ** 2 + (3 * MODEL_ERROR * others) ** 2
    # Residuals within the PSF's current uncertainty are not down-weighted as outliers.
    tolerated = variance + stamps(scene.uncertainty, positions, half) ** 2
    weights = stamps(scene.good, positions, half) / variance
    roots = np.sqrt(weights * tolerated * robust_weights(residual, tolerated))
    sky = roots / np.linalg.norm(roots, axis=(1, 2), keepdims=True)

    def without_sky(images: Array) -> Array:
        return images - sky * (sky * images).sum((1, 2), keepdims=True)

    offsets = np.arange(-half, half + 1) - (coords[:, 1:] - np.rint(coords[:, 1:])).T[..., None]
    columns, rows = _gaussian_basis(offsets, first)
    at_stars = np.column_stack([np.ones(n), scale * functions(coords)]).astype(np.float32)
    sizes = roots * flux * PSF(psf.psf_grid, first.spread[None]).stars(coords, half)[0]
    side = rows.shape[-1]

    def forward(unknowns: Array) -> Array:
        fields = (at_stars @ unknowns.reshape(at_stars.shape[1], -1)).reshape(n, side, side)
        return without_sky(sizes * (rows @ fields @ columns.mT))

    def adjoint(images: Array, power: int = 1) -> Array:
        fields = (rows**power).mT @ (sizes**power * images) @ columns**power
        return ((at_stars**power).T @ fields.reshape(n, -1)).ravel()

    data = without_sky(roots * (residual + target - flux * first.stars(coords, half)[0]))
    gradient, diagonal = adjoint(data), 1 + adjoint(np.ones_like(data), 2)
    normal = LinearOperator((len(gradient),) * 2, lambda v: v + adjoint(forward(v)), dtype="f4")
    scaling = LinearOperator(normal.shape, lambda v: v / diagonal, dtype="f4")
    unknowns = cg(normal, gradient, maxiter=30, M=scaling)[0].reshape(-1, side, side)

    along = _gaussian_basis(psf.psf_grid.offsets, first)
    changes = first.spread * (along @ unknowns @ along.T)
    mean = np.maximum(first.mean + changes[0], 0.1 * first.mean)
    information = (roots * flux) ** 2
    noise = (information * roots**2 * pixel_variance).sum(0)
    noise /= (information.sum(0) + first.kernel(first.spread).clip(1e-9) ** -2.0) ** 2
    return PSF(
        psf.psf_grid,
        np.concatenate([[mean], first.basis[1:], changes[1:]]),
        lambda coords: np.hstack([first.functions(coords), scale * functions(coords)]),
        n_stars=n,
        noise=float(noise.sum()),
    )
