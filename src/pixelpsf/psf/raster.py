"""The PSF's raster, and the rules that fix a PSF's flux and centre.

A PSF is an effective PSF indexed [y, x]: a star's pixel is `flux * PSF(pixel - position) + sky`.
"""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage
from scipy.interpolate import CubicSpline

Array = NDArray[Any]

PSF_SIZE = 128
PSF_CENTRE = PSF_SIZE // 2
OVERSAMPLINGS = (4, 2, 1)

# A window this narrow (sigma, pixels) reproduces the centres of Anderson's templates.
CENTRING_WINDOW = 0.5
# The side of those templates, at 4x.
TEMPLATE_SIZE = 101
# Of a Gaussian.
FWHM_PER_SIGMA = 2.355
# A pupil's sharp edges diffract light that falls as this power of the angle.
HALO_POWER = 3.0
# The samples alone are too coarse to outline a sharp core, so it gets about this many a side.
_OUTLINE = 200
# Of the window's sigma: a step of a centroid that is no longer worth another.
_CENTRED = 1e-5


class Shape(NamedTuple):
    """Of the part above half of the peak: a circle's diameter in pixels, and 1 - minor / major."""

    fwhm: float
    ellipticity: float


@cache
def _cardinal_spline() -> Array:
    """Coefficients (interval, power, sample) of the splines through each sample alone."""
    spline = CubicSpline(np.arange(PSF_SIZE), np.eye(PSF_SIZE))
    # Far from its sample a spline is next to nothing, and such numbers are slow to multiply.
    return np.where(np.abs(spline.c) < 1e-18, 0, spline.c)[::-1].transpose(1, 0, 2).copy()


@cache
def _differentiation(derivatives: tuple[int, ...], oversampling: int) -> Array:
    """(4, derivatives * 4): takes the powers 0 to 3 of a place to their derivatives by pixels."""
    once = oversampling * np.diag([1.0, 2.0, 3.0], 1)
    return np.hstack([np.linalg.matrix_power(once, order) for order in derivatives])


@lru_cache(maxsize=8)
def _radii(side: int, oversampling: int) -> Array:
    """Of a square's samples from its central one, in pixels."""
    offsets = (np.arange(side) - side // 2) / oversampling
    return np.hypot(offsets[:, None], offsets)


@dataclass(frozen=True)
class Raster:
    """How a PSF's 128x128 samples lie on the pixels. Wide PSFs have fewer samples per pixel.

    A star's cutout spans the same pixels as the PSF.
    """

    oversampling: int

    @property
    def cutout_size(self) -> int:
        return PSF_SIZE // self.oversampling

    @property
    def cutout_centre(self) -> int:
        return self.cutout_size // 2

    @property
    def coarseness(self) -> int:
        """How many times wider its cutouts are than at 4x. Distances in pixels grow with it."""
        return 4 // self.oversampling

    @property
    def norm_radius(self) -> float:
        """In pixels: the usual radius within which a PSF has unit flux."""
        return 10.0 * self.coarseness

    @cached_property
    def pixels(self) -> Array:
        """Offsets of a cutout's pixels from its central one, along one axis."""
        return np.arange(self.cutout_size) - self.cutout_centre

    @cached_property
    def central(self) -> Array:
        """A cutout's central ninth, where a wrong PSF shows most."""
        near = np.abs(self.pixels) <= self.cutout_size // 6
        return near[:, None] & near

    @cached_property
    def offsets(self) -> Array:
        """Of the PSF's samples from its centre, in pixels, along one axis."""
        return (np.arange(PSF_SIZE) - PSF_CENTRE) / self.oversampling

    @property
    def radii(self) -> Array:
        return _radii(PSF_SIZE, self.oversampling)

    def enclosed_flux(self, psf: Array, radius: float) -> Array:
        """Flux of PSFs (..., n, n) within `radius` pixels of their sample [n // 2, n // 2]."""
        inside = _radii(psf.shape[-1], self.oversampling) <= radius
        return psf[..., inside].sum(-1, dtype=np.float64) / self.oversampling**2

    def normalise(self, psf: Array, radius: float) -> Array:
        """Scale PSFs to unit flux within `radius` pixels."""
        return psf / self.enclosed_flux(psf, radius)[..., None, None].astype(psf.dtype)

    def cubic_weights(self, offsets: ArrayLike, derivative: int = 0) -> Array:
        """Rows (..., 128) that evaluate a cubic spline through one PSF axis at `offsets` pixels.

        Beyond the array the edge value continues.
        """
        return self.cubic_derivatives(offsets, (derivative,))[0]

    def cubic_derivatives(self, offsets: ArrayLike, derivatives: tuple[int, ...]) -> Array:
        """Several `cubic_weights` (derivatives, ..., 128), for little more than the cost of one."""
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
        """The (x, y) in pixels, shape (..., 2), at which the PSF's windowed centroid vanishes."""
        near = np.abs(self.offsets) <= 6 * window
        core, axis = np.array(psf[..., near, :][..., near], float, order="C"), self.offsets[near]
        centre = np.zeros((*psf.shape[:-2], 2))
        for _ in range(30):
            weights = np.exp(-0.5 * ((axis - centre[..., None]) / window) ** 2)
            rows = np.stack([weights, weights * axis], -2)
            sums = rows[..., 1, :, :] @ core @ rows[..., 0, :, :].swapaxes(-1, -2)
            before, centre = centre, sums[..., [0, 1], [1, 0]] / sums[..., 0, :1]
            if np.abs(centre - before).max(initial=0) < _CENTRED * window:
                break
        return centre

    def recentre(self, psf: Array, window: float = CENTRING_WINDOW) -> Array:
        """Resample PSFs so that their centre lies on sample [64, 64]."""
        centres, centred = self.centre_offset(psf, window), np.empty_like(psf)
        for one in np.ndindex(psf.shape[:-2]):  # All at once, the weights would outgrow the cache.
            weights = self.cubic_weights(self.offsets + centres[one][:, None])
            columns, rows = weights.astype(psf.dtype, copy=False)
            centred[one] = rows @ psf[one] @ columns.T
        return centred

    def fwhm(self, psf: Array) -> float:
        """In pixels, from the area above half of the peak."""
        area = np.count_nonzero(psf > psf.max() / 2)
        return float(2 * np.sqrt(area / np.pi) / self.oversampling)

    def core_shape(self, psf: Array) -> Shape | None:
        """The `fwhm` more finely, and the ellipticity. None if the array cannot hold the core."""
        bright = np.argwhere(psf > psf.max() / 2)
        low, high = bright.min() - 1, bright.max() + 1
        if low < 0 or high >= len(psf):
            return None
        zoom = -(-_OUTLINE // int(high - low))
        axis = np.arange(low, high, 1 / zoom)
        fine = ndimage.map_coordinates(psf, np.meshgrid(axis, axis), mode="nearest")
        minor, major = np.sqrt(np.linalg.eigvalsh(np.cov(np.nonzero(fine > fine.max() / 2))))
        return Shape(Raster(self.oversampling * zoom).fwhm(fine), float(1 - minor / major))

    def resolution(self, psf: Array) -> float:
        """In pixels, the width of its finest structure: the FWHM, unless it is a trail or a ring.

        A Gaussian's variance is `sum(psf²) / (2 sum(slope²))`, here along the steepest direction.
        """
        slopes = np.reshape(np.gradient(psf, 1 / self.oversampling), (2, -1))
        variance = np.square(psf).sum() / (2 * np.linalg.eigvalsh(slopes @ slopes.T)[-1])
        return min(self.fwhm(psf), FWHM_PER_SIGMA * float(np.sqrt(variance)))

    def radius(self, psf: Array) -> float:
        """In pixels, out to the last sample with a fifth of the peak: 0.8 FWHM if it is round."""
        return float(self.radii[psf >= psf.max() / 5].max())

    def span(self, psf: Array) -> float:
        """In pixels, the FWHM of a round PSF that has the same `radius`."""
        return self.radius(psf) / 0.8


# That of template libraries, and of every HST exposure.
FINE = Raster(4)


def embed(image: Array) -> Array:
    """Centre odd-sized images (..., n, n) on the PSF's array, cropping or filling with zeros."""
    half = image.shape[-1] // 2
    margin = [(0, 0)] * (image.ndim - 2) + [(PSF_CENTRE, PSF_CENTRE)] * 2
    return np.pad(image, margin)[..., half : half + PSF_SIZE, half : half + PSF_SIZE].copy()
