"""What drizzling does to a camera's PSF."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import fft

from pixelpsf.psf.raster import PSF_CENTRE, PSF_SIZE, Array, Raster
from pixelpsf.templates.cameras import Camera

_ANGLE_ERROR = 1.5  # degrees
# Mosaics often mix visits at several roll angles, of which a header tells one.
_OTHER_ROLL_FRACTION = 0.1
_MISALIGNMENT = 0.15  # detector pixels
# Of the wings beyond the array: a little shallower than diffraction's, as scattered light is.
_WING_SLOPE = 2.7
# Where the header has none.
_USUAL_PIXFRAC = 0.8


@dataclass(frozen=True)
class Resampling:
    """How an exposure's PSF reaches the pixels of a drizzled image.

    Attributes
    ----------
    pixel_scale : float
        Arcsec, the side of the image's square pixels.
    angle : float or None
        Degrees counter-clockwise from the image's y axis to the detector's; None if unknown.
    pixfrac : float or None
        The side of a drop in detector pixels; None if unknown.
    """

    pixel_scale: float
    angle: float | None = None
    pixfrac: float | None = None

    def typical_fwhm(self, camera: Camera, fwhm: float) -> float:
        """In the image's pixels, of a PSF that has `fwhm` in the detector's."""
        pixfrac = _USUAL_PIXFRAC if self.pixfrac is None else self.pixfrac
        return drizzled_fwhm(fwhm, camera.mean_scale / self.pixel_scale, pixfrac)

    def __call__(
        self, psfs: Array, camera: Camera, source: Raster, target: Raster, rng: np.random.Generator
    ) -> Array:
        """Detector ePSFs (n, 128, 128) as the image might hold them, each drizzled differently."""
        n = len(psfs)
        angles = rng.uniform(0, 360, n)
        if self.angle is not None:
            told = rng.random(n) > _OTHER_ROLL_FRACTION
            angles[told] = rng.normal(self.angle, _ANGLE_ERROR, told.sum())
        to_sky = self.pixel_scale * rotation(-angles)
        to_detector = np.linalg.inv(camera.pixel_matrix) @ to_sky
        warped = warp(psfs, to_detector * source.oversampling / target.oversampling)
        covariances = self._blurs(n, camera.mean_scale / self.pixel_scale, rng)
        return blur(warped, covariances * target.oversampling**2)

    def _blurs(self, n: int, magnification: float, rng: np.random.Generator) -> Array:
        """Covariances (n, 2, 2) in the image's pixels.

        With few dithers the kernel's blur depends on a star's phase, and a Lanczos kernel has none.
        """
        pixfrac = rng.uniform(0.5, 1, (n, 1)) if self.pixfrac is None else self.pixfrac
        fractions = rng.triangular(0, 1, 1.2, (n, 1)) * rng.uniform(0.8, 1.4, (n, 2))
        kernel = (_kernel_variance(pixfrac, magnification) * fractions)[..., None] * np.eye(2)
        slip = rng.normal(0, _MISALIGNMENT * magnification, (n, 2))
        return kernel + slip[:, :, None] * slip[:, None, :]


def drizzled_fwhm(fwhm: float, magnification: float, pixfrac: float) -> float:
    """Roughly. `magnification` is the detector's pixel in the image's."""
    kernel = _kernel_variance(pixfrac, magnification)
    return float(np.sqrt((fwhm * magnification) ** 2 + 8 * np.log(2) * kernel))


def _kernel_variance(pixfrac: float | Array, magnification: float) -> float | Array:
    """Of a square drop that falls on a square pixel, along one axis."""
    return ((pixfrac * magnification) ** 2 + 1) / 12


def rotation(degrees: Array | float) -> Array:
    """Matrices (..., 2, 2) that turn (x, y) counter-clockwise."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.moveaxis(np.array([[cos, -sin], [sin, cos]]), (0, 1), (-2, -1))


def warp(psfs: Array, matrices: Array) -> Array:
    """Each PSF at `matrix @ (x, y)` samples from its centre.

    Past the array's edge it falls as a power law along each ray, which carries the spikes on.
    """
    axis = torch.arange(PSF_SIZE, dtype=torch.float32) - PSF_CENTRE
    grid = torch.stack(torch.meshgrid(axis, axis, indexing="xy"), -1)
    places = torch.einsum("yxj,nij->nyxi", grid, torch.from_numpy(matrices).float())
    overshoot = (places.abs().amax(-1) / (PSF_CENTRE - 2)).clamp(min=1)
    unit = (places / overshoot[..., None] + PSF_CENTRE) * 2 / (PSF_SIZE - 1) - 1
    images = torch.from_numpy(psfs).float()[:, None]
    warped = torch.nn.functional.grid_sample(images, unit, "bicubic", "border", align_corners=True)
    return (warped[:, 0] * overshoot**-_WING_SLOPE).numpy()


def blur(psfs: Array, covariances: Array) -> Array:
    """Gaussian blurs with covariances (n, 2, 2) in samples."""
    kx, ky = np.meshgrid(fft.rfftfreq(PSF_SIZE), fft.fftfreq(PSF_SIZE))
    products = np.array([[kx * kx, kx * ky], [ky * kx, ky * ky]], np.float32)
    exponent = np.tensordot((-2 * np.pi**2 * covariances).astype(np.float32), products)
    return fft.irfft2(fft.rfft2(psfs) * np.exp(exponent))
