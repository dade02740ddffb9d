"""Warping and blurring PSFs, as drizzling does (Fruchter & Hook 2002, PASP 114, 144)."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import fft
from torch.nn import functional

from pixelpsf.prior.templates.cameras import Camera
from pixelpsf.psf.grid import PSF_CENTRE, PSF_SIZE, Array, PSFGrid

# The RMS error, in degrees, of the detector orientation that a header reports.
_ANGLE_ERROR = 1.5
# The fraction of draws with a random orientation, since mosaics often mix several roll angles while
# the header reports one. If the header reports no angle, every draw has a random orientation.
_OTHER_ROLL_FRACTION = 0.1
# The RMS registration error between exposures, per axis, in detector pixels.
_MISALIGNMENT = 0.15
# The power-law index of extrapolated wings: shallower than diffraction, like scattered light.
_WING_SLOPE = 2.7


@dataclass(frozen=True)
class Resampling:
    """The drizzle parameters that map a detector's PSF to a drizzled image; None means unknown."""

    pixel_scale: float  # The side of the image's square pixels, in arcsec.
    angle: float | None = None  # Degrees anticlockwise from the image's y axis to the detector's.
    pixfrac: float | None = None  # The side of a drizzle drop, in detector pixels.

    def __call__(
        self,
        psfs: Array,
        camera: Camera,
        source: PSFGrid,
        target: PSFGrid,
        rng: np.random.Generator,
    ) -> Array:
        """Drizzle detector ePSFs (n, 128, 128), each with a random angle, kernel and misalignment.

        `psfs` are sampled on `source`. The results are sampled on `target`, and not normalised.
        """
        n = len(psfs)
        angles = rng.uniform(0, 360, n)
        if self.angle is not None:
            as_in_header = rng.random(n) > _OTHER_ROLL_FRACTION
            angles[as_in_header] = rng.normal(self.angle, _ANGLE_ERROR, as_in_header.sum())
        to_sky = self.pixel_scale * rotation(-angles)
        to_detector = np.linalg.inv(camera.pixel_matrix) @ to_sky
        warped = warp(psfs, to_detector * source.oversampling / target.oversampling)
        covariances = self._random_blurs(n, camera.mean_scale / self.pixel_scale, rng)
        return blur(warped, covariances * target.oversampling**2)

    def _random_blurs(self, n: int, magnification: float, rng: np.random.Generator) -> Array:
        """Draw covariances (n, 2, 2) of the drizzle kernel plus misalignment, in image pixels².

        The kernel's variance has a wide range: with few dithers it depends on a star's subpixel
        phase, and for a Lanczos kernel it is zero.
        """
        pixfrac = rng.uniform(0.5, 1, (n, 1)) if self.pixfrac is None else self.pixfrac
        fractions = rng.triangular(0, 1, 1.2, (n, 1)) * rng.uniform(0.8, 1.4, (n, 2))
        kernel = (_kernel_variance(pixfrac, magnification) * fractions)[..., None] * np.eye(2)
        shift = rng.normal(0, _MISALIGNMENT * magnification, (n, 2))
        return kernel + shift[:, :, None] * shift[:, None, :]


def drizzled_fwhm(fwhm: float, magnification: float, pixfrac: float) -> float:
    """Estimate the FWHM in image pixels after drizzling, by adding the kernel in quadrature.

    `fwhm` and `pixfrac` are in detector pixels, which are `magnification` image pixels wide.
    """
    kernel = _kernel_variance(pixfrac, magnification)
    return float(np.sqrt((fwhm * magnification) ** 2 + 8 * np.log(2) * kernel))


def _kernel_variance(pixfrac: float | Array, magnification: float) -> float | Array:
    """Return the variance per axis of a square drizzle drop convolved with an image pixel."""
    return ((pixfrac * magnification) ** 2 + 1) / 12


def rotation(degrees: Array | float) -> Array:
    """Return matrices (..., 2, 2) that rotate (x, y) anticlockwise."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.moveaxis(np.array([[cos, -sin], [sin, cos]]), (0, 1), (-2, -1))


def warp(psfs: Array, matrices: Array) -> Array:
    """Resample PSFs (n, 128, 128) by matrices (n, 2, 2): `result(r) = psf(matrix @ r)`.

    Here `r` is the offset (x, y) from the centre, in samples. Beyond the array's edge, the PSF is
    extrapolated radially with a power law, which extends the diffraction spikes.
    """
    axis = torch.arange(PSF_SIZE, dtype=torch.float32) - PSF_CENTRE
    grid = torch.stack(torch.meshgrid(axis, axis, indexing="xy"), -1)
    positions = torch.einsum("yxj,nij->nyxi", grid, torch.from_numpy(matrices).float())
    overshoot = (positions.abs().amax(-1) / (PSF_CENTRE - 2)).clamp(min=1)
    scaled = (positions / overshoot[..., None] + PSF_CENTRE) * 2 / (PSF_SIZE - 1) - 1
    images = torch.from_numpy(psfs).float()[:, None]
    warped = functional.grid_sample(images, scaled, "bicubic", "border", align_corners=True)
    return (warped[:, 0] * overshoot**-_WING_SLOPE).numpy()


def blur(psfs: Array, covariances: Array) -> Array:
    """Convolve PSFs (n, 128, 128) with Gaussians of covariances (n, 2, 2), in samples squared."""
    kx, ky = np.meshgrid(fft.rfftfreq(PSF_SIZE), fft.fftfreq(PSF_SIZE))
    products = np.array([[kx * kx, kx * ky], [ky * kx, ky * ky]], np.float32)
    exponent = np.tensordot((-2 * np.pi**2 * covariances).astype(np.float32), products)
    return fft.irfft2(fft.rfft2(psfs) * np.exp(exponent))
