"""The forward operator `F(M) = Ry @ M @ Rx.T`, from a PSF to a cutout's pixels."""

import numpy as np
from numpy.typing import ArrayLike

from pixelpsf.psf.grid import FINE, HALO_POWER, PSF_SIZE, Array, PSFGrid

# In pixels from a pixel's centre: where the paper's operator samples it, along one axis.
_SUBPIXELS = (np.arange(16) + 0.5) / 16 - 0.5
# Gauss-Legendre quadrature across one pixel.
_NODES, _WEIGHTS = (values / 2 for values in np.polynomial.legendre.leggauss(4))


def axis_matrix(shift: ArrayLike, operator: str = "cubic", psf_grid: PSFGrid = FINE) -> Array:
    """Build the matrix `R` that takes one axis of a PSF's samples to a cutout's pixels.

    Parameters
    ----------
    shift : array_like
        (...), the star's offset from the central pixel, in pixels.
    operator, psf_grid : str and PSFGrid
        As for `render`.

    Returns
    -------
    ndarray
        (..., size, 128).
    """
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
    """Return `R`, and its derivative by the pixel's offset, which is minus that by `shift`."""
    if operator == "cubic":
        matrix, slope = psf_grid.cubic_derivatives(psf_grid.pixels - shift[..., None], (0, 1))
        return matrix, slope
    step = 1e-3
    behind, matrix, ahead = (axis_matrix(shift + s, operator, psf_grid) for s in (-step, 0, step))
    return matrix, (behind - ahead) / (2 * step)


def fading_weights(offsets: Array, derivatives: tuple[int, ...], psf_grid: PSFGrid) -> Array:
    """Build spline weights for pixels that may lie beyond the PSF, whose edge fades as a halo.

    Parameters
    ----------
    offsets : ndarray
        (...), from the PSF's centre along one axis, in pixels.
    derivatives : tuple of int
        The order of each derivative that is wanted.
    psf_grid : PSFGrid
        How the samples lie on the pixels.

    Returns
    -------
    ndarray
        (derivatives, ..., 128), as from `PSFGrid.cubic_derivatives`.
    """
    fading = np.maximum(np.abs(offsets) / psf_grid.cutout_centre, 1) ** -HALO_POWER
    return psf_grid.cubic_derivatives(offsets, derivatives) * fading[..., None]


def render(
    psf: Array, dx: ArrayLike, dy: ArrayLike, operator: str = "cubic", psf_grid: PSFGrid = FINE
) -> Array:
    """Draw stars of unit flux on a cutout's pixels, as `Ry @ PSF @ Rx.T`.

    Parameters
    ----------
    psf : ndarray
        Effective PSFs (..., 128, 128), indexed [y, x].
    dx, dy : array_like
        Each star's offset from the central pixel, in pixels.
    operator : str
        "cubic" takes one sample per pixel (Anderson and King 2000), and "bilinear16" the paper's
        mean of 16x16.
    psf_grid : PSFGrid
        How the samples lie on the pixels.

    Returns
    -------
    ndarray
        Stars (..., size, size).
    """
    return axis_matrix(dy, operator, psf_grid) @ psf @ axis_matrix(dx, operator, psf_grid).mT


def render_grid(psf: Array, shifts: Array, psf_grid: PSFGrid) -> Array:
    """Draw a star of unit flux at every (dx, dy) of a square grid, with the cubic operator.

    Parameters
    ----------
    psf : ndarray
        (128, 128), indexed [y, x].
    shifts : ndarray
        (n,), the grid's offsets from the central pixel along either axis, in pixels.
    psf_grid : PSFGrid
        How the samples lie on the pixels.

    Returns
    -------
    ndarray
        (n * n, size, size), in which dy changes fastest.
    """
    matrices = axis_matrix(shifts, psf_grid=psf_grid)
    return (matrices @ psf @ matrices.mT[:, None]).reshape(-1, *psf_grid.central.shape)


def star_model(
    psf: Array, parameters: Array, operator: str = "cubic", psf_grid: PSFGrid = FINE
) -> Array:
    """Draw `flux * F(psf, dx, dy) + sky`.

    Parameters
    ----------
    psf : ndarray
        Effective PSFs (..., 128, 128), indexed [y, x].
    parameters : ndarray
        (..., 4) of (dx, dy, flux, sky), with the offsets in pixels from the central one.
    operator, psf_grid : str and PSFGrid
        As for `render`.

    Returns
    -------
    ndarray
        (..., size, size).
    """
    dx, dy, flux, sky = np.moveaxis(parameters, -1, 0)
    return flux[..., None, None] * render(psf, dx, dy, operator, psf_grid) + sky[..., None, None]


def star_jacobian(
    psf: Array, parameters: Array, operator: str = "cubic", psf_grid: PSFGrid = FINE
) -> Array:
    """Differentiate `star_model` by its parameters.

    Parameters
    ----------
    psf : ndarray
        Effective PSFs (..., 128, 128), indexed [y, x].
    parameters : ndarray
        (..., 4) of (dx, dy, flux, sky), with the offsets in pixels from the central one.
    operator, psf_grid : str and PSFGrid
        As for `render`.

    Returns
    -------
    ndarray
        (..., size, size, 4).
    """
    shifts, flux = np.moveaxis(parameters[..., :2], -1, 0), parameters[..., 2, None, None]
    (columns, rows), (column_slopes, row_slopes) = _axis_matrix_and_slope(
        shifts, operator, psf_grid
    )
    rows = rows @ psf
    by_x, by_y = rows @ column_slopes.mT, row_slopes @ psf @ columns.mT
    images = np.stack([-flux * by_x, -flux * by_y, rows @ columns.mT, np.ones_like(by_x)], -3)
    return np.moveaxis(images, -3, -1)


def moffat_pixels(x: Array, y: Array, alpha: float, beta: float, radius: float) -> Array:
    """Integrate the Moffat (1969) profile `(1 + r² / alpha²)^-beta` over square pixels.

    Parameters
    ----------
    x, y : ndarray
        The offsets of the pixels' centres from the profile's, along each axis, in pixels.
    alpha, beta : float
        The scale length in pixels, and the index, which is above 1.
    radius : float
        The profile has unit flux within this many pixels.

    Returns
    -------
    ndarray
        (len(y), len(x)).
    """
    x, y = (((axis[:, None] + _NODES) / alpha).ravel() ** 2 for axis in (x, y))
    profile = ((1 + x + y[:, None]) ** -beta).reshape(-1, 4, len(x) // 4, 4)
    enclosed = np.pi * alpha**2 * (1 - (1 + (radius / alpha) ** 2) ** (1 - beta)) / (beta - 1)
    return _WEIGHTS @ (profile @ _WEIGHTS) / enclosed
