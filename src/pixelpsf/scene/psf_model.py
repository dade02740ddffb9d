"""A PSF that varies over a frame, and that draws thousands of stars at once.

Here `places` are (n, 3) rows of (chip, x, y), in 0-based pixels of each chip's array.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import fft, ndimage

from pixelpsf.images.geometry import Geometry
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import HALO_POWER, Array, PSFGrid

# Functions (n, k) of places (n, 3), which are rows of (chip, x, y) in the chips' arrays.
Functions = Callable[[Array], Array]

# A star is a polynomial in its offset within a pixel, through these Chebyshev nodes. That is right
# to 0.5% of whatever the PSF has at one cycle per pixel, where a pixel's response is zero.
_PHASES = np.cos(np.pi * (np.arange(5) + 0.5) / 5) / 2
_LAGRANGE = np.linalg.inv(np.vander(_PHASES, increasing=True))
# A library's change over its detector is nearly all in this many principal components.
_LIBRARY_COMPONENTS = 6
# A first PSF may be off by the first fraction of its light, and below this level by the second too.
_CORE_ERROR, _WING_LEVEL, _WING_ERROR = 0.15, 0.01, 1.0
# However many stars it is fitted to, this fraction of that error stays, since stars differ.
_MIN_SPREAD = 0.2
# Power that is only noise scatters up to this many times its mean.
_NOISE_MARGIN = 2.0
# A spider's spikes fade as this power of the radius.
_SPIKE_POWER = 2
# The weight of each degree of a polynomial over a chip. Aberrations are mostly quadratic.
_DEGREE_WEIGHTS = np.array([1.0, 1.0, 0.7, 0.2, 0.15])
_N_POLYNOMIALS = len(_DEGREE_WEIGHTS) * (len(_DEGREE_WEIGHTS) + 1) // 2


def _constant(places: Array) -> Array:
    return np.ones((len(places), 1))


def spatial_functions(chips: dict[int, Geometry], among: Array, most: int) -> Functions:
    """Build smooth functions of the place, as principal components of Legendre polynomials.

    Parameters
    ----------
    chips : dict
        Each chip's geometry, by its number. Each has polynomials of its own.
    among : ndarray
        Places (n, 3), over which the functions have zero mean and vary most.
    most : int
        The most functions to keep.

    Returns
    -------
    callable
        From places (n, 3) to values (n, k), whose sum of squares is of the order of one.
    """
    numbers, degree = np.array(sorted(chips)), len(_DEGREE_WEIGHTS) - 1
    sizes = np.array([chips[number].shape[::-1] for number in numbers])
    orders = np.argwhere(np.add.outer(np.arange(degree + 1), np.arange(degree + 1)) <= degree)
    weights = _DEGREE_WEIGHTS[orders.sum(1)]

    def polynomials(places: Array) -> Array:
        chip = np.searchsorted(numbers, places[:, 0])
        x, y = legendre.legvander((2 * places[:, 1:] / sizes[chip] - 1).T, degree)
        values = np.zeros((len(places), len(numbers), len(weights)))
        values[np.arange(len(places)), chip] = weights * x[:, orders[:, 0]] * y[:, orders[:, 1]]
        return values.reshape(len(places), len(numbers) * len(weights))

    mean = polynomials(among).mean(0)
    axes = np.linalg.svd(polynomials(among) - mean, full_matrices=False).Vh[:most].T
    return lambda places: (polynomials(places) - mean) @ axes


@dataclass(frozen=True, eq=False)
class PSF:
    """A point estimate, `PSF(place) = sum over k of functions(place)[k] * basis[k]`.

    Attributes
    ----------
    psf_grid : PSFGrid
        How its samples lie on the pixels.
    basis : ndarray
        (k, 128, 128), indexed [k, y, x]. The first is the mean ePSF, and its function is 1.
    functions : callable
        From places (n, 3) to weights (n, k).
    n_stars : int
        How many it was fitted to.
    noise : float
        The variance that their noise leaves in the mean, summed over its pixels.
    """

    psf_grid: PSFGrid
    basis: Array
    functions: Functions = _constant
    n_stars: int = 0
    noise: float = 0.0
    _tables: dict[object, Array] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def from_prior(cls, prior: Prior, chips: dict[int, Geometry]) -> PSF:
        """Approximate a prior's grid of templates over a frame.

        Parameters
        ----------
        prior : Prior
            Without a grid, it gives its mean PSF everywhere.
        chips : dict
            Each chip's geometry, by its number.

        Returns
        -------
        PSF
            The templates' mean over the chips, and the leading components of their change.
        """
        if (layout := prior.layout) is None or prior.field_coefficients is None:
            return cls(prior.psf_grid, prior.mean_psf[None])

        def node_weights(places: Array) -> Array:
            weights = np.zeros((len(places), len(layout)))
            for number, chip in chips.items():
                here = places[:, 0] == number
                weights[here] = layout.weights(number, *(places[here, 1:] + chip.origin).T)
            return weights

        steps = np.indices((9, 9)).reshape(2, -1).T / 8
        grid = [(n, *place) for n, chip in chips.items() for place in steps * chip.shape[::-1]]
        weights = node_weights(np.array(grid))
        basis = prior.psf_grid.normalise(prior.node_psfs, prior.norm_radius).reshape(
            len(layout), -1
        )
        # The principal components of the PSFs on that grid, as weights of the library's nodes.
        mean, gram = weights.mean(0), basis @ basis.T
        changes = weights - mean
        powers, vectors = np.linalg.eigh(changes @ gram @ changes.T)
        leading = np.flatnonzero(powers > 1e-9 * gram.max())[-_LIBRARY_COMPONENTS:]
        axes = (vectors[:, leading] / np.sqrt(powers[leading])).T @ changes

        def functions(places: Array) -> Array:
            return np.hstack([_constant(places), (node_weights(places) - mean) @ gram @ axes.T])

        basis = (np.vstack([mean, axes]) @ basis).reshape(-1, *prior.mean_psf.shape)
        return cls(prior.psf_grid, basis, functions)

    @classmethod
    def fitted_to(
        cls, psfs: Array, places: Array, chips: dict[int, Geometry], psf_grid: PSFGrid
    ) -> PSF:
        """Fit polynomials over each chip to PSFs that are known at some places.

        Parameters
        ----------
        psfs, places : ndarray
            (n, 128, 128) and (n, 3).
        chips : dict
            Each chip's geometry, by its number.
        psf_grid : PSFGrid
            How the samples lie on the pixels.

        Returns
        -------
        PSF
            The least-squares fit.
        """
        varying = spatial_functions(chips, places, _N_POLYNOMIALS * len(chips) - 1)

        def functions(places: Array) -> Array:
            return np.hstack([_constant(places), varying(places)])

        basis = np.tensordot(np.linalg.pinv(functions(places)), psfs, 1)
        return cls(psf_grid, basis, functions)

    @property
    def mean(self) -> Array:
        """The mean ePSF over the frame, (128, 128)."""
        return self.basis[0]

    @cached_property
    def resolution(self) -> float:
        """The width in pixels of its finest structure; see `PSFGrid.resolution`."""
        return self.psf_grid.resolution(self.mean)

    @cached_property
    def radius(self) -> float:
        """The radius in pixels of its bright part; see `PSFGrid.radius`."""
        return self.psf_grid.radius(self.mean)

    def reach(self, resolutions: float) -> int:
        """Return the half side, in pixels, of a stamp that goes this far beyond `radius`."""
        half = np.ceil(self.radius + resolutions * self.resolution)
        return int(min(half, self.psf_grid.cutout_centre))

    @cached_property
    def spread(self) -> Array:
        """The prior standard deviation (128, 128) of the true PSF about this one."""
        height = self.blurred(0.3 * self.resolution).mean.clip(0)
        return _CORE_ERROR * height + _WING_ERROR * np.minimum(height, _WING_LEVEL * height.max())

    @cached_property
    def uncertainty(self) -> Array:
        """The standard deviation of a unit star's pixels, out to three times the PSF's half width.

        It is what the fitted stars leave of `spread`, and beyond the PSF it fades as spikes do.
        """
        inner = self.kernel(self.spread) * max(_MIN_SPREAD, (1 + self.n_stars / 2) ** -0.5)
        side = len(inner)
        steps = np.abs(np.arange(3 * side, dtype="f4") - 3 * side // 2) / (side // 2)
        return np.pad(inner, side, "edge") / np.maximum.outer(steps, steps).clip(1) ** _SPIKE_POWER

    @cached_property
    def halo(self) -> Array:
        """A unit star's light beyond the PSF's array, on pixels out to thrice its half width."""
        kernel, half = self.kernel(), self.psf_grid.cutout_centre
        steps = np.abs(np.arange(-3 * half, 3 * half + 1)) / half
        radii = np.hypot.outer(steps, steps).clip(1)
        level = np.median(kernel[[0, -1]][:, half // 2 : -half // 2])
        return level * radii**-HALO_POWER * (np.maximum.outer(steps, steps) > 1)

    def at(self, places: Array) -> Array:
        """Evaluate the ePSFs (n, 128, 128) at places (n, 3)."""
        return np.tensordot(self.functions(places), self.basis, 1)

    def blurred(self, sigma: float) -> PSF:
        """Return a copy that is convolved with a Gaussian of `sigma` pixels."""
        samples = sigma * self.psf_grid.oversampling
        return replace(self, basis=ndimage.gaussian_filter(self.basis, (0, samples, samples)))

    def denoised(self) -> PSF:
        """Return a copy whose mean is Wiener-filtered against its `noise`."""
        spectrum = fft.fft2(self.mean)
        power = ndimage.gaussian_filter(np.abs(spectrum) ** 2, 1.5, mode="wrap")
        noise = _NOISE_MARGIN * self.noise * self.psf_grid.oversampling**4
        mean = fft.ifft2(spectrum * (1 - noise / np.maximum(power, noise + 1e-30))).real
        mean = np.maximum(mean, self.mean / 2)
        return replace(self, basis=np.concatenate([[mean], self.basis[1:]]))

    def kernel(self, samples: Array | None = None) -> Array:
        """Take the pixels of a centred star, from the mean PSF or from other `samples`."""
        step, samples = self.psf_grid.oversampling, self.mean if samples is None else samples
        return samples[step::step, step::step].astype(np.float32)

    def stars(
        self, places: Array, half: int, derivatives: tuple[tuple[int, int], ...] = ((0, 0),)
    ) -> Array:
        """Draw stars of unit flux, each on a stamp that is centred on its nearest pixel.

        Parameters
        ----------
        places : ndarray
            (n, 3) of (chip, x, y).
        half : int
            Half the side of a stamp, in pixels.
        derivatives : tuple of tuple
            How often each result is differentiated along x and along y.

        Returns
        -------
        ndarray
            (derivatives, n, 2 half + 1, 2 half + 1), indexed [..., y, x], in single precision.
        """
        side, phases = 2 * half + 1, places[:, 1:] - np.rint(places[:, 1:])
        powers = polynomial.polyvander(phases.T, len(_PHASES) - 1)
        along_x, along_y = (powers @ _LAGRANGE).astype("f4")
        of_phases = along_y[:, None, :, None] * along_x[:, None, None]
        weights = self.functions(places).astype("f4")[:, :, None, None] * of_phases
        weights = weights.reshape(len(places), len(self.basis) * len(_PHASES) ** 2)
        images = np.empty((len(derivatives), len(places), side**2), np.float32)
        for image, orders in zip(images, derivatives, strict=True):
            np.matmul(weights, self._table(half, orders), out=image)
        return images.reshape(len(derivatives), len(places), side, side)

    def _table(self, half: int, orders: tuple[int, int]) -> Array:
        """Render each basis image at each pair of phases, once: (k * phases², pixels)."""
        if (half, orders) not in self._tables:
            side, offsets = 2 * half + 1, (np.arange(-half, half + 1) - _PHASES[:, None]).ravel()
            columns, rows = (self.psf_grid.cubic_weights(offsets, n).astype("f4") for n in orders)
            table = rows @ self.basis.astype("f4") @ columns.T
            table = table.reshape(-1, len(_PHASES), side, len(_PHASES), side).swapaxes(2, 3)
            self._tables[half, orders] = table.reshape(-1, side**2)
        return self._tables[half, orders]
