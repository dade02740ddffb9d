"""The grid on which a PSF is sampled, and measurements of the PSF's flux, centre and width.

A PSF is an effective PSF (Anderson and King 2000) of 128x128 samples, indexed [y, x] and centred on
[64, 64]. It includes the pixel response: a star's pixel is `flux * PSF(pixel - position) + sky`.
"""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

Array = NDArray[Any]

# The number of samples along each side of a PSF array, and the index of the central sample.
PSF_SIZE = 128
PSF_CENTRE = PSF_SIZE // 2
# The supported oversampling factors, in samples per pixel, finest first.
OVERSAMPLINGS = (4, 2, 1)

# The sigma in pixels of the centroid window that reproduces the centres of Anderson's ePSFs.
CENTRING_WINDOW = 0.5
# The side of Anderson's ePSF templates, in samples at 4x oversampling.
TEMPLATE_SIZE = 101
# The ratio of a Gaussian's FWHM to its standard deviation, sqrt(8 ln 2).
FWHM_PER_SIGMA = 2.355
# The diffraction halo of a sharp-edged pupil falls as 1 / angle to this power.
HALO_POWER = 3.0
# To trace a PSF's half-maximum contour, the core is interpolated to about this many samples across.
_OUTLINE_SAMPLES = 200
# A centroid has converged when its step is below this fraction of the window's sigma.
_CENTROID_TOLERANCE = 1e-5


class Shape(NamedTuple):
    """The FWHM in pixels and the ellipticity, 1 - minor / major, of the area above half maximum."""

    fwhm: float
    ellipticity: float


@cache
def _cardinal_spline() -> Array:
    """Return the coefficients (interval, power, sample) of each sample's cardinal cubic spline."""
    spline = scipy.interpolate.CubicSpline(np.arange(PSF_SIZE), np.eye(PSF_SIZE))
    # Set negligible coefficients to zero, because very small floats are slow to multiply.
    return np.where(np.abs(spline.c) < 1e-18, 0, spline.c)[::-1].transpose(1, 0, 2).copy()


@cache
def _differentiation(derivatives: tuple[int, ...], oversampling: int) -> Array:
    """Return the (4, derivatives * 4) matrix that differentiates (1, t, t², t³), per pixel."""
    once = oversampling * np.diag([1.0, 2.0, 3.0], 1)
    return np.hstack([np.linalg.matrix_power(once, order) for order in derivatives])


@lru_cache(maxsize=8)
def _radii(side: int, oversampling: int) -> Array:
    """Return the distances (side, side) of samples from the central one, in pixels."""
    offsets = (np.arange(side) - side // 2) / oversampling
    return np.hypot(offsets[:, None], offsets)


@dataclass(frozen=True)
class PSFGrid:
    """The grid of a PSF's 128x128 samples, defined by the number of samples per pixel.

    Wide PSFs use fewer samples per pixel. A star's cutout spans the same pixels as the PSF.
    """

    oversampling: int

    @property
    def cutout_size(self) -> int:
        """The side of a star's cutout, in pixels."""
        return PSF_SIZE // self.oversampling

    @property
    def cutout_centre(self) -> int:
        """The index of a cutout's central pixel, which is also the PSF's half width in pixels."""
        return self.cutout_size // 2

    @property
    def coarseness(self) -> int:
        """The cutout size relative to that at 4x oversampling, used to scale lengths in pixels."""
        return 4 // self.oversampling

    @property
    def norm_radius(self) -> float:
        """The default radius within which a PSF has unit flux, in pixels."""
        return 10.0 * self.coarseness

    @cached_property
    def pixels(self) -> Array:
        """The offsets in pixels of a cutout's columns (or rows) from the central pixel."""
        return np.arange(self.cutout_size) - self.cutout_centre

    @cached_property
    def central(self) -> Array:
        """A boolean mask of the central ninth of a cutout, where PSF errors are most visible."""
        near = np.abs(self.pixels) <= self.cutout_size // 6
        return near[:, None] & near

    @cached_property
    def offsets(self) -> Array:
        """The offsets (128,) of the samples from the PSF's centre along one axis, in pixels."""
        return (np.arange(PSF_SIZE) - PSF_CENTRE) / self.oversampling

    @property
    def radii(self) -> Array:
        """The distances (128, 128) of the samples from the PSF's centre, in pixels."""
        return _radii(PSF_SIZE, self.oversampling)

    def enclosed_flux(self, psf: Array, radius: float) -> Array:
        """Return the flux of PSFs (..., n, n) within `radius` pixels of [n // 2, n // 2]."""
        inside = _radii(psf.shape[-1], self.oversampling) <= radius
        return psf[..., inside].sum(-1, dtype=np.float64) / self.oversampling**2

    def normalise(self, psf: Array, radius: float) -> Array:
        """Scale PSFs (..., n, n) so that their flux within `radius` pixels is 1."""
        return psf / self.enclosed_flux(psf, radius)[..., None, None].astype(psf.dtype)

    def cubic_weights(self, offsets: ArrayLike, derivative: int = 0) -> Array:
        """Return the (..., 128) weights that evaluate a cubic spline along one axis of a PSF.

        `cubic_weights(y) @ psf @ cubic_weights(x).T` is the PSF at offsets (x, y) in pixels from
        its centre, or its `derivative` of that order. Beyond the array, the edge value is used.
        """
        return self.cubic_derivatives(offsets, (derivative,))[0]

    def cubic_derivatives(self, offsets: ArrayLike, derivatives: tuple[int, ...]) -> Array:
        """Return `cubic_weights` for several orders of derivative, as (derivatives, ..., 128)."""
        position = np.ravel(offsets) * self.oversampling + PSF_CENTRE
        inside = np.minimum(np.maximum(position, 0), PSF_SIZE - 1)
        interval = np.minimum(inside.astype(int), PSF_SIZE - 2)
        powers = np.vander(inside - interval, 4, increasing=True)
        terms = powers @ _differentiation(derivatives, self.oversampling)
        terms = terms.reshape(-1, len(derivatives), 4)
        terms[inside != position] *= np.equal(derivatives, 0)[:, None]
        weights = np.empty((len(derivatives), len(position), PSF_SIZE))
        np.matmul(terms, _cardinal_spline()[interval], out=weights.swapaxes(0, 1))
        return weights.reshape(len(derivatives), *np.shape(offsets), PSF_SIZE)

    def centre_offset(self, psf: Array, window: float = CENTRING_WINDOW) -> Array:
        """Return the iterated Gaussian-windowed centroids of PSFs (..., 128, 128).

        The result (..., 2) is (x, y) in pixels from sample [64, 64]. `window` is sigma in pixels.
        """
        near = np.abs(self.offsets) <= 6 * window
        core, axis = np.array(psf[..., near, :][..., near], float, order="C"), self.offsets[near]
        centre = np.zeros((*psf.shape[:-2], 2))
        for _ in range(30):
            weights = np.exp(-0.5 * ((axis - centre[..., None]) / window) ** 2)
            rows = np.stack([weights, weights * axis], -2)
            sums = rows[..., 1, :, :] @ core @ rows[..., 0, :, :].swapaxes(-1, -2)
            before, centre = centre, sums[..., [0, 1], [1, 0]] / sums[..., 0, :1]
            if np.abs(centre - before).max(initial=0) < _CENTROID_TOLERANCE * window:
                break
        return centre

    def recentre(self, psf: Array, window: float = CENTRING_WINDOW) -> Array:
        """Resample PSFs (..., 128, 128) to put their windowed centroid on sample [64, 64]."""
        centres, centred = self.centre_offset(psf, window), np.empty_like(psf)
        for index in np.ndindex(psf.shape[:-2]):  # Loop, so that spline weights fit in the cache.
            weights = self.cubic_weights(self.offsets + centres[index][:, None])
            columns, rows = weights.astype(psf.dtype, copy=False)
            centred[index] = rows @ psf[index] @ columns.T
        return centred

    def fwhm(self, psf: Array) -> float:
        """Return the FWHM in pixels: the diameter of a circle with the area above half maximum."""
        area = np.count_nonzero(psf > psf.max() / 2)
        return float(2 * np.sqrt(area / np.pi) / self.oversampling)

    def core_shape(self, psf: Array) -> Shape | None:
        """Return a PSF's FWHM and ellipticity, or None if its core reaches the array's edge."""
        bright = np.argwhere(psf > psf.max() / 2)
        low, high = bright.min() - 1, bright.max() + 1
        if low < 0 or high >= len(psf):
            return None
        zoom = -(-_OUTLINE_SAMPLES // int(high - low))
        axis = np.arange(low, high, 1 / zoom)
        fine = ndimage.map_coordinates(psf, np.meshgrid(axis, axis), mode="nearest")
        minor, major = np.sqrt(np.linalg.eigvalsh(np.cov(np.nonzero(fine > fine.max() / 2))))
        return Shape(PSFGrid(self.oversampling * zoom).fwhm(fine), float(1 - minor / major))

    def resolution(self, psf: Array) -> float:
        """Return the width in pixels of a PSF's finest structure, at most its FWHM.

        The width is below the FWHM for a trail or a ring. It is the FWHM of a Gaussian with the
        variance `sum(psf²) / (2 sum(slope²))`, with slopes along the steepest direction.
        """
        slopes = np.reshape(np.gradient(psf, 1 / self.oversampling), (2, -1))
        variance = np.square(psf).sum() / (2 * np.linalg.eigvalsh(slopes @ slopes.T)[-1])
        return min(self.fwhm(psf), FWHM_PER_SIGMA * float(np.sqrt(variance)))

    def radius(self, psf: Array) -> float:
        """Return the outermost radius in pixels with a fifth of the peak (0.8 FWHM if round)."""
        return float(self.radii[psf >= psf.max() / 5].max())

    def span(self, psf: Array) -> float:
        """Return the FWHM in pixels of a round PSF with the same radius at a fifth of the peak."""
        return self.radius(psf) / 0.8


# The 4x oversampled grid, used for template libraries and all HST exposures.
FINE = PSFGrid(4)


def embed(image: Array) -> Array:
    """Crop or zero-pad images centred on [n // 2, n // 2] to 128x128, centred on [64, 64]."""
    half = image.shape[-1] // 2
    margin = [(0, 0)] * (image.ndim - 2) + [(PSF_CENTRE, PSF_CENTRE)] * 2
    return np.pad(image, margin)[..., half : half + PSF_SIZE, half : half + PSF_SIZE].copy()
