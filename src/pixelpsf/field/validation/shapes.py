"""The sizes and ellipticities of stars and of the PSFs predicted for them, by adaptive moments.

Adaptive moments (Bernstein and Jarvis 2002) are the covariance `M` of the elliptical Gaussian that
fits an image best. In pixels, along the image's axes,

    T = Mxx + Myy,    e1 = (Mxx - Myy) / T,    e2 = 2 Mxy / T.

The Gaussian is `w = exp(a · p)` with `p = (x, y, x², xy, y²)`. It fits the image `I` best when `p`
has the same mean under the weights `I w` as under `w²`.
"""

from typing import NamedTuple

import numpy as np

from pixelpsf.images.correlation import variance_of_sum
from pixelpsf.images.cutout import Cutout
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.psf.grid import Array
from pixelpsf.psf.rendering import render

SHAPE_NAMES = ("T", "e1", "e2")
# The fit has converged when its step changes the Gaussian by this fraction.
_TOLERANCE, _MAX_STEPS = 1e-5, 100


class Moments(NamedTuple):
    """The shape (T, e1, e2) of an image, and its derivatives (3, rows, columns) by each pixel."""

    shape: Array
    slopes: Array


def adaptive_moments(image: Array, x: float, y: float, variance: float) -> Moments:
    """Measure a source near the pixel (x, y), starting from a round Gaussian of that variance.

    Raise LinAlgError if no Gaussian fits.
    """
    dy, dx = (np.indices(image.shape).reshape(2, -1) - [[y], [x]]) / variance**0.5
    terms, pixels = np.array([dx, dy, dx * dx, dx * dy, dy * dy]), image.ravel()
    a = np.array([0, 0, -0.5, 0, -0.5])
    for _ in range(_MAX_STEPS):
        exponent = a @ terms
        gaussian = np.exp((exponent - exponent.max()).clip(-100))
        weights, squares = pixels * gaussian, gaussian**2 / (gaussian @ gaussian)
        if not ((total := weights.sum()) > 0 and a[2] < 0 and 4 * a[2] * a[4] > a[3] ** 2):
            break
        centred = terms - (terms @ squares)[:, None]
        curvature, gradient = centred * squares @ centred.T, centred @ weights / total
        step = np.linalg.solve(curvature, gradient)
        if (length := np.sqrt(abs(step @ gradient))) < _TOLERANCE:
            hessian = 2 * curvature - centred * weights @ centred.T / total
            shape, by_a = _shape_of(a[2:] / variance)
            slopes = by_a / variance @ np.linalg.solve(hessian, centred * gaussian / total)[2:]
            return Moments(shape, slopes.reshape(3, *image.shape))
        a = a + step / max(1, 4 * length)  # A long step could make the Gaussian unbounded.
    raise np.linalg.LinAlgError("the adaptive moments did not converge")


def _shape_of(coefficients: Array) -> tuple[Array, Array]:
    """Convert the coefficients of (x², xy, y²) to (T, e1, e2), and return the Jacobian too."""
    xx, xy, yy = coefficients
    trace, determinant = xx + yy, xx * yy - xy**2 / 4
    size, e1, e2 = -trace / (2 * determinant), (yy - xx) / trace, -xy / trace
    jacobian = [
        size * (np.array([1, 0, 1]) / trace - np.array([yy, -xy / 2, xx]) / determinant),
        np.array([-1 - e1, 0, 1 - e1]) / trace,
        np.array([-e2, -1, -e2]) / trace,
    ]
    return np.array([size, e1, e2]), np.array(jacobian)


def compare_shapes(cutout: Cutout, psf: Array, draws: Array | None = None) -> dict[str, float]:
    """Measure a star, and the PSF (128, 128) when fitted to the star's position on its pixels.

    The fit fills the star's masked pixels. `draws` (n, 128, 128) give the spread of the PSF's
    shape. The star's errors leave out the noise floor, which stands for the PSF's own errors. The
    keys are those of the table of star shapes.
    """
    likelihood, psf_grid = Likelihood(cutout), cutout.psf_grid
    dx, dy, flux, sky = likelihood.fit(psf)
    model = render(psf, dx, dy, psf_grid=psf_grid)
    star = np.where(cutout.good, likelihood.target - sky, flux * model)
    start = psf_grid.cutout_centre + dx, psf_grid.cutout_centre + dy
    predicted = adaptive_moments(model, *start, model.sum() / model.max() / (2 * np.pi))
    measured = adaptive_moments(star, *start, predicted.shape[0] / 2)
    variance = np.where(cutout.good, cutout.variance - cutout.floor_variance, 0).clip(0)
    noise = measured.slopes * np.sqrt(variance)
    groups = {"": measured.shape, "_psf": predicted.shape}
    groups["_err"] = np.sqrt(variance_of_sum(noise, cutout.correlation))
    if draws is not None:
        changes = np.tensordot(
            render(draws, dx, dy, psf_grid=psf_grid), predicted.slopes.T, ((2, 1), (0, 1))
        )
        groups["_psf_err"] = changes.std(0, ddof=1)
    row = {"x": cutout.centre[0] + dx, "y": cutout.centre[1] + dy, "flux": flux}
    row["fwhm_psf"] = _fwhm(psf) / psf_grid.oversampling
    for ending, values in groups.items():
        row |= {name + ending: value for name, value in zip(SHAPE_NAMES, values, strict=True)}
    return row


def _fwhm(psf: Array) -> float:
    """Measure the FWHM in samples from the area above half maximum, counting parts of samples."""
    slopes = np.hypot(*np.gradient(psf)) + 1e-12
    return float(2 * np.sqrt(((psf - psf.max() / 2) / slopes + 0.5).clip(0, 1).sum() / np.pi))
