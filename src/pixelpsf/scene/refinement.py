"""Fitting the scene's PSF to its stars.

    PSF(place) = first PSF(place) + spread * (a random field + functions(place) @ other such fields)

Each field is a sum of Gaussian bumps of two sizes, with unit normal weights. Their most probable
values solve a linear system, in which each star's sky is marginalised. Its flux and position are
held, which keeps the PSF's centre and sum where they are.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from pixelpsf.psf.model import PSF, Functions
from pixelpsf.psf.raster import Array
from pixelpsf.scene.canvas import stamps
from pixelpsf.scene.scene import Scene, robust_weights

# Fine bumps are this fraction of the PSF's resolution apart, and at least this many pixels.
_SPACING, _FINEST = 0.3, 0.55
# Stars differ from each other by this fraction of their light, so the brightest do not decide
# alone.
_FLOOR = 0.03
# How much the PSF changes over the frame, in units of its `spread`, for each of the locus's widths.
_CHANGE_PER_WIDTH = 12.0
_ITERATIONS = 30


def _bumps(offsets: Array, psf: PSF) -> Array:
    """(..., bumps) along one axis, whose squares sum to about one."""
    fine, reach = max(_FINEST, _SPACING * psf.resolution), psf.raster.cutout_centre
    parts = []
    for step, size in ((fine, 0.6), (5 * fine, 0.8)):
        centres = step * np.arange(-(reach // step) - 1, reach // step + 2)
        squares = np.square((offsets[..., None] - centres) / step)
        parts.append(size * (2 / np.pi) ** 0.25 * np.exp(-squares) * (squares < 16))
    return np.concatenate(parts, -1, dtype=np.float32)


def refined(
    scene: Scene, first: PSF, stars: Array, functions: Functions, amplitude: float
) -> Scene:
    """The scene with the PSF that fits some of its sources best.

    Parameters
    ----------
    scene : Scene
    first : PSF
        The PSF that is expected before these stars are seen.
    stars : ndarray
        Indices of the sources.
    functions, amplitude
        How the PSF may change over the frame, as a `Locus` found.
    """
    psf, half = scene.psf, scene.psf.raster.cutout_centre - 1
    positions, places, flux = scene.positions[stars], scene.places[stars], scene.flux[stars]
    flux, n = flux.astype(np.float32)[:, None, None], len(stars)

    def weighted(places: Array) -> Array:
        return np.column_stack(
            [np.ones(len(places)), _CHANGE_PER_WIDTH * amplitude * functions(places)]
        )

    residual, own = stamps(scene.residual, positions, half), flux * psf.stars(places, half)[0]
    others = stamps(scene.model, positions, half) - own
    variance = stamps(scene.canvas.variance, positions, half) + (_FLOOR * own) ** 2
    variance += (3 * _FLOOR * others) ** 2
    # What the PSF may still be wrong by is no outlier.
    leeway = variance + stamps(scene.uncertainty, positions, half) ** 2
    weights = stamps(scene.good, positions, half) / variance
    roots = np.sqrt(weights * leeway * robust_weights(residual, leeway))
    sky = roots / np.linalg.norm(roots, axis=(1, 2), keepdims=True)

    def marginalised(images: Array) -> Array:
        return images - sky * (sky * images).sum((1, 2), keepdims=True)

    offsets = np.arange(-half, half + 1) - (places[:, 1:] - np.rint(places[:, 1:])).T[..., None]
    (columns, rows), at_stars = _bumps(offsets, first), weighted(places).astype(np.float32)
    sizes = roots * flux * PSF(psf.raster, first.spread[None]).stars(places, half)[0]
    side = rows.shape[-1]

    def forward(unknowns: Array) -> Array:
        fields = (at_stars @ unknowns.reshape(at_stars.shape[1], -1)).reshape(n, side, side)
        return marginalised(sizes * (rows @ fields @ columns.mT))

    def adjoint(images: Array, power: int = 1) -> Array:
        fields = (rows**power).mT @ (sizes**power * images) @ columns**power
        return ((at_stars**power).T @ fields.reshape(n, -1)).ravel()

    data = marginalised(roots * (residual + own - flux * first.stars(places, half)[0]))
    gradient, diagonal = adjoint(data), 1 + adjoint(np.ones_like(data), 2)
    normal, scaling = (
        LinearOperator((len(gradient),) * 2, function, dtype=np.float32)
        for function in (lambda v: v + adjoint(forward(v)), lambda v: v / diagonal)
    )
    unknowns = cg(normal, gradient, maxiter=_ITERATIONS, M=scaling)[0].reshape(-1, side, side)

    along = _bumps(psf.raster.offsets, first)
    changes = first.spread * (along @ unknowns @ along.T)
    mean = np.maximum(first.mean + changes[0], 0.1 * first.mean)
    information = (roots * flux) ** 2
    noise = (information * roots**2 * stamps(scene.canvas.variance, positions, half)).sum(0)
    noise /= (information.sum(0) + first.kernel(first.spread).clip(1e-9) ** -2.0) ** 2
    fitted = PSF(
        psf.raster,
        np.concatenate([[mean], first.basis[1:], changes[1:]]),
        lambda places: np.hstack([first.functions(places), weighted(places)[:, 1:]]),
        n_stars=n,
        noise=float(noise.sum()),
    )
    return replace(scene, psf=fitted)
