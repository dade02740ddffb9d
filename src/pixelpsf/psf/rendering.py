"""The forward operator `Ry @ PSF @ Rx.T`, whose matrices resample a PSF onto a cutout's pixels.

PSFs are effective PSFs (..., 128, 128), indexed [y, x]. Shifts are in pixels from the cutout's
central pixel. The operator "cubic" takes one cubic-spline sample per pixel (Anderson and King
2000), and "bilinear16" averages 16x16 bilinear samples per pixel, as Stone et al. do.
"""

import numpy as np
from numpy.typing import ArrayLike

from pixelpsf.psf.grid import FINE, HALO_POWER, PSF_SIZE, Array, PSFGrid

# The offsets in pixels from a pixel's centre at which "bilinear16" samples it, along one axis.
_SUBPIXELS = (np.arange(16) + 0.5) / 16 - 0.5
# Nodes and weights of Gauss-Legendre quadrature across one pixel.
_NODES, _WEIGHTS = (values / 2 for values in np.polynomial.legendre.leggauss(4))


def axis_matrix(shift: ArrayLike, operator: str = "cubic", psf_grid: PSFGrid = FINE) -> Array:
    """Return matrices (..., cutout side, 128) that map a PSF axis to pixels, for a star's shift."""
    offsets = psf_grid.pixels - np.asarray(shift, dtype=float)[..., None]
    if operator == "cubic":
        return psf_grid.cubic_weights(offsets)
    first, last = psf_grid.offsets[[0, -1]]
    samples = (offsets[..., None] + _SUBPIXELS).clip(first, last)
    position = (samples.reshape(-1, len(_SUBPIXELS)) - first) * psf_grid.oversampling
    left = np.minimum(position.astype(int), PSF_SIZE - 2)
    rows = np.arange(len(position))[:, None]
    matrix = np.zeros((len(position), PSF_SIZE))
    np.add.at(matrix, (rows, left), 1 - (position - left))
    np.add.at(matrix, (rows, left + 1), position - left)
    return matrix.reshape(*offsets.shape, PSF_SIZE) / len(_SUBPIXELS)


def _axis_matrix_and_slope(shift: Array, operator: str, psf_grid: PSFGrid) -> tuple[Array, Array]:
    """Return the matrix from a PSF axis to pixels, and minus its derivative by `shift`."""
    if operator == "cubic":
        matrix, slope = psf_grid.cubic_derivatives(psf_grid.pixels - shift[..., None], (0, 1))
        return matrix, slope
    step = 1e-3
    behind, matrix, ahead = (axis_matrix(shift + s, operator, psf_grid) for s in (-step, 0, step))
    return matrix, (behind - ahead) / (2 * step)


def fading_weights(offsets: Array, derivatives: tuple[int, ...], psf_grid: PSFGrid) -> Array:
    """Return spline weights that extend a PSF beyond its array as a power-law halo.

    `offsets` are in pixels from the PSF's centre along one axis, and `derivatives` lists the orders
    of derivative. The result has the shape (derivatives, ..., 128).
    """
    fading = np.maximum(np.abs(offsets) / psf_grid.cutout_centre, 1) ** -HALO_POWER
    return psf_grid.cubic_derivatives(offsets, derivatives) * fading[..., None]


def render(
    psf: Array, dx: ArrayLike, dy: ArrayLike, operator: str = "cubic", psf_grid: PSFGrid = FINE
) -> Array:
    """Render cutouts (..., y, x) of unit-flux stars, offset by (dx, dy) pixels from the centre."""
    return axis_matrix(dy, operator, psf_grid) @ psf @ axis_matrix(dx, operator, psf_grid).mT


def render_grid(psf: Array, shifts: Array, psf_grid: PSFGrid) -> Array:
    """Render a unit-flux star at each (dx, dy) of the grid `shifts` x `shifts`, dy fastest."""
    matrices = axis_matrix(shifts, psf_grid=psf_grid)
    return (matrices @ psf @ matrices.mT[:, None]).reshape(-1, *psf_grid.central.shape)


def star_model(
    psf: Array, parameters: Array, operator: str = "cubic", psf_grid: PSFGrid = FINE
) -> Array:
    """Render `flux * render(psf, dx, dy) + sky`; `parameters` (..., 4) is (dx, dy, flux, sky)."""
    dx, dy, flux, sky = np.moveaxis(parameters, -1, 0)
    return flux[..., None, None] * render(psf, dx, dy, operator, psf_grid) + sky[..., None, None]


def star_jacobian(
    psf: Array, parameters: Array, operator: str = "cubic", psf_grid: PSFGrid = FINE
) -> Array:
    """Return the derivatives (..., y, x, 4) of `star_model` by (dx, dy, flux, sky)."""
    shifts, flux = np.moveaxis(parameters[..., :2], -1, 0), parameters[..., 2, None, None]
    (columns, rows), (x_slopes, y_slopes) = _axis_matrix_and_slope(shifts, operator, psf_grid)
    rows = rows @ psf
    by_x, by_y = rows @ x_slopes.mT, y_slopes @ psf @ columns.mT
    images = np.stack([-flux * by_x, -flux * by_y, rows @ columns.mT, np.ones_like(by_x)], -3)
    return np.moveaxis(images, -3, -1)


def moffat_pixels(x: Array, y: Array, alpha: float, beta: float, radius: float) -> Array:
    """Integrate the Moffat (1969) profile `(1 + r² / alpha²)^-beta`, with beta > 1, over pixels.

    `x` and `y` are the offsets of the pixel centres along each axis, and the result has the shape
    (len(y), len(x)). The profile has unit flux within `radius`. All lengths are in pixels.
    """
    x, y = (((axis[:, None] + _NODES) / alpha).ravel() ** 2 for axis in (x, y))
    profile = ((1 + x + y[:, None]) ** -beta).reshape(-1, 4, len(x) // 4, 4)
    enclosed = np.pi * alpha**2 * (1 - (1 + (radius / alpha) ** 2) ** (1 - beta)) / (beta - 1)
    return _WEIGHTS @ (profile @ _WEIGHTS) / enclosed
