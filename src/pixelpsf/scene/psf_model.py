"""A quick point estimate of a spatially varying PSF, which renders thousands of stars at once.

`coords` are (n, 3) rows of (chip, x, y), in 0-based pixels of each chip's array.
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

# Maps (n, 3) rows of (chip, x, y) to the (n, k) values of k spatial basis functions.
Functions = Callable[[Array], Array]

# Star images are interpolated in subpixel offset by a polynomial through these Chebyshev nodes. The
# error is 0.5% of the PSF's content at one cycle per pixel, where a pixel's response is zero.
_PHASES = np.cos(np.pi * (np.arange(5) + 0.5) / 5) / 2
_LAGRANGE = np.linalg.inv(np.vander(_PHASES, increasing=True))
# The number of principal components kept of a template grid's variation over the detector.
_LIBRARY_COMPONENTS = 6
# The initial PSF's fractional error, the level (relative to the peak) below which the wings begin,
# and the additional fractional error in the wings.
_CORE_ERROR, _WING_LEVEL, _WING_ERROR = 0.15, 0.01, 1.0
# The fraction of the initial PSF's error that remains after fitting many stars, since stars differ.
_MIN_SPREAD = 0.2
# The denoising filter multiplies the mean noise power by this factor, to allow for its scatter.
_NOISE_MARGIN = 2.0
# The surface brightness of diffraction spikes falls as 1 / radius to this power.
_SPIKE_POWER = 2
# The weights of spatial polynomial terms of degree 0 to 4. Aberrations vary mostly quadratically.
_DEGREE_WEIGHTS = np.array([1.0, 1.0, 0.7, 0.2, 0.15])


def _constant(coords: Array) -> Array:
    return np.ones((len(coords), 1))


def spatial_functions(chips: dict[int, Geometry], sample: Array, max_count: int) -> Functions:
    """Return up to `max_count` smooth basis functions of (chip, x, y).

    The functions are the principal components of each chip's Legendre polynomials over the (n, 3)
    points in `sample`, where they have zero mean. Their sum of squares is of order one.
    """
    numbers, degree = np.array(sorted(chips)), len(_DEGREE_WEIGHTS) - 1
    sizes = np.array([chips[number].shape[::-1] for number in numbers])
    orders = np.argwhere(np.add.outer(np.arange(degree + 1), np.arange(degree + 1)) <= degree)
    weights = _DEGREE_WEIGHTS[orders.sum(1)]

    def polynomials(coords: Array) -> Array:
        chip = np.searchsorted(numbers, coords[:, 0])
        x, y = legendre.legvander((2 * coords[:, 1:] / sizes[chip] - 1).T, degree)
        values = np.zeros((len(coords), len(numbers), len(weights)))
        values[np.arange(len(coords)), chip] = weights * x[:, orders[:, 0]] * y[:, orders[:, 1]]
        return values.reshape(len(coords), len(numbers) * len(weights))

    mean = polynomials(sample).mean(0)
    axes = np.linalg.svd(polynomials(sample) - mean, full_matrices=False).Vh[:max_count].T
    return lambda coords: (polynomials(coords) - mean) @ axes


@dataclass(frozen=True, eq=False)
class PSF:
    """A point estimate of the PSF over a frame: `sum over k of functions(coords)[k] * basis[k]`."""

    psf_grid: PSFGrid
    basis: Array  # (k, 128, 128), indexed [k, y, x]. The first is the mean ePSF, with weight 1.
    functions: Functions = _constant
    n_stars: int = 0  # The number of stars to which the PSF was fitted.
    noise: float = 0.0  # The variance of the mean ePSF due to the stars' noise, summed over pixels.
    error_scale: float = 1.0  # A factor on `uncertainty`, for a PSF from a more careful fit.
    wings: Array | None = None  # The light per pixel at radii of 0, 1, 2... pixels, if it is known.
    _tables: dict[object, Array] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def from_prior(cls, prior: Prior, chips: dict[int, Geometry]) -> PSF:
        """Approximate a prior's template grid by principal components, or else use its mean PSF."""
        if (layout := prior.layout) is None or prior.field_coefficients is None:
            return cls(prior.psf_grid, prior.mean_psf[None])

        def node_weights(coords: Array) -> Array:
            weights = np.zeros((len(coords), len(layout)))
            for number, chip in chips.items():
                here = coords[:, 0] == number
                weights[here] = layout.weights(number, *(coords[here, 1:] + chip.origin).T)
            return weights

        steps = np.indices((9, 9)).reshape(2, -1).T / 8
        grid = [(n, *point) for n, chip in chips.items() for point in steps * chip.shape[::-1]]
        weights = node_weights(np.array(grid))
        templates = prior.psf_grid.normalise(prior.node_psfs, prior.norm_radius)
        basis = templates.reshape(len(layout), -1)
        # Find the principal components of the PSFs at these points, as weights of the templates.
        mean, gram = weights.mean(0), basis @ basis.T
        changes = weights - mean
        powers, vectors = np.linalg.eigh(changes @ gram @ changes.T)
        leading = np.flatnonzero(powers > 1e-9 * gram.max())[-_LIBRARY_COMPONENTS:]
        axes = (vectors[:, leading] / np.sqrt(powers[leading])).T @ changes

        def functions(coords: Array) -> Array:
            return np.hstack([_constant(coords), (node_weights(coords) - mean) @ gram @ axes.T])

        basis = (np.vstack([mean, axes]) @ basis).reshape(-1, *prior.mean_psf.shape)
        return cls(prior.psf_grid, basis, functions)

    @property
    def mean(self) -> Array:
        """The mean ePSF over the frame, (128, 128)."""
        return self.basis[0]

    @cached_property
    def resolution(self) -> float:
        """The width in pixels of the mean PSF's finest structure, which is usually its FWHM."""
        return self.psf_grid.resolution(self.mean)

    @cached_property
    def radius(self) -> float:
        """The radius in pixels out to which the mean PSF reaches a fifth of its peak."""
        return self.psf_grid.radius(self.mean)

    def reach(self, resolutions: float) -> int:
        """Return the half-width `radius + resolutions * resolution`, limited to the PSF's array."""
        half = np.ceil(self.radius + resolutions * self.resolution)
        return int(min(half, self.psf_grid.cutout_centre))

    @cached_property
    def spread(self) -> Array:
        """The prior standard deviation (128, 128) of the true PSF about this one."""
        height = self.blurred(0.3 * self.resolution).mean.clip(0)
        return _CORE_ERROR * height + _WING_ERROR * np.minimum(height, _WING_LEVEL * height.max())

    @cached_property
    def uncertainty(self) -> Array:
        """The standard deviation of a unit-flux star's pixels, out to three PSF half-widths.

        This is `spread`, reduced according to the number of fitted stars. Beyond the PSF array it
        falls off like a diffraction spike.
        """
        inner = self.kernel(self.spread) * max(_MIN_SPREAD, (1 + self.n_stars / 2) ** -0.5)
        inner, side = self.error_scale * inner, len(inner)
        steps = np.abs(np.arange(3 * side, dtype="f4") - 3 * side // 2) / (side // 2)
        return np.pad(inner, side, "edge") / np.maximum.outer(steps, steps).clip(1) ** _SPIKE_POWER

    @cached_property
    def halo(self) -> Array:
        """The light of a unit-flux star outside the PSF array.

        Without `wings`, it is a power law that meets the array's edge, out to three half-widths.
        """
        half, wings = self.psf_grid.cutout_centre, self.wings
        reach = 3 * half if wings is None else len(wings) - 1
        steps = np.abs(np.arange(-reach, reach + 1))
        radii, outside = np.hypot.outer(steps, steps), np.maximum.outer(steps, steps) > half
        if wings is not None:
            return np.interp(radii, np.arange(len(wings)), wings) * outside
        level = np.median(self.kernel()[[0, -1]][:, half // 2 : -half // 2])
        return level * (radii / half).clip(1) ** -HALO_POWER * outside

    def at(self, coords: Array) -> Array:
        """Return the ePSFs (n, 128, 128) at (n, 3) rows of (chip, x, y)."""
        return np.tensordot(self.functions(coords), self.basis, 1)

    def blurred(self, sigma: float) -> PSF:
        """Return a copy that is convolved with a Gaussian of `sigma` pixels."""
        samples = sigma * self.psf_grid.oversampling
        return replace(self, basis=ndimage.gaussian_filter(self.basis, (0, samples, samples)))

    def denoised(self) -> PSF:
        """Return a copy whose mean ePSF is Wiener-filtered, using the variance in `noise`."""
        spectrum = fft.fft2(self.mean)
        power = ndimage.gaussian_filter(np.abs(spectrum) ** 2, 1.5, mode="wrap")
        noise = _NOISE_MARGIN * self.noise * self.psf_grid.oversampling**4
        mean = fft.ifft2(spectrum * (1 - noise / np.maximum(power, noise + 1e-30))).real
        mean = np.maximum(mean, self.mean / 2)
        return replace(self, basis=np.concatenate([[mean], self.basis[1:]]))

    def kernel(self, samples: Array | None = None) -> Array:
        """Return the image of a pixel-centred star, from the mean ePSF or from `samples`."""
        step, samples = self.psf_grid.oversampling, self.mean if samples is None else samples
        return samples[step::step, step::step].astype(np.float32)

    def stars(
        self, coords: Array, half: int, derivatives: tuple[tuple[int, int], ...] = ((0, 0),)
    ) -> Array:
        """Render unit-flux stars at (chip, x, y), on stamps centred on their nearest pixels.

        Each of `derivatives` gives the orders of differentiation along (x, y). The result is
        float32, with the shape (derivatives, n, 2 half + 1, 2 half + 1).
        """
        side, phases = 2 * half + 1, coords[:, 1:] - np.rint(coords[:, 1:])
        powers = polynomial.polyvander(phases.T, len(_PHASES) - 1)
        along_x, along_y = (powers @ _LAGRANGE).astype("f4")
        of_phases = along_y[:, None, :, None] * along_x[:, None, None]
        weights = self.functions(coords).astype("f4")[:, :, None, None] * of_phases
        weights = weights.reshape(len(coords), len(self.basis) * len(_PHASES) ** 2)
        images = np.empty((len(derivatives), len(coords), side**2), np.float32)
        for image, orders in zip(images, derivatives, strict=True):
            np.matmul(weights, self._table(half, orders), out=image)
        return images.reshape(len(derivatives), len(coords), side, side)

    def _table(self, half: int, orders: tuple[int, int]) -> Array:
        """Return the cached basis images at each subpixel offset, as (k * offsets², pixels)."""
        if (half, orders) not in self._tables:
            side, offsets = 2 * half + 1, (np.arange(-half, half + 1) - _PHASES[:, None]).ravel()
            columns, rows = (self.psf_grid.cubic_weights(offsets, n).astype("f4") for n in orders)
            table = rows @ self.basis.astype("f4") @ columns.T
            table = table.reshape(-1, len(_PHASES), side, len(_PHASES), side).swapaxes(2, 3)
            self._tables[half, orders] = table.reshape(-1, side**2)
        return self._tables[half, orders]
