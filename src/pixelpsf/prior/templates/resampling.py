"""Warping and blurring PSFs, as drizzling does (Fruchter & Hook 2002, PASP 114, 144)."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import fft

from pixelpsf.prior.templates.cameras import Camera
from pixelpsf.psf.grid import PSF_CENTRE, PSF_SIZE, Array, PSFGrid

# In degrees: the RMS error of the detector's angle that a header gives.
_ANGLE_ERROR = 1.5
# Mosaics often mix visits at several roll angles, of which a header tells one. If it tells none,
# every draw is turned at random.
_OTHER_ROLL_FRACTION = 0.1
# In detector pixels: the RMS error, along each axis, with which exposures are registered.
_MISALIGNMENT = 0.15
# The power-law index beyond the array: a little below diffraction's, as scattered light's is.
_WING_SLOPE = 2.7
# The pixfrac that is assumed where the header has none.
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
        """Estimate the FWHM in the image's pixels of a PSF that has `fwhm` in the detector's."""
        pixfrac = _USUAL_PIXFRAC if self.pixfrac is None else self.pixfrac
        return drizzled_fwhm(fwhm, camera.mean_scale / self.pixel_scale, pixfrac)

    def __call__(
        self,
        psfs: Array,
        camera: Camera,
        source: PSFGrid,
        target: PSFGrid,
        rng: np.random.Generator,
    ) -> Array:
        """Drizzle a detector's ePSFs, each with its own random angle, kernel and misalignment.

        Parameters
        ----------
        psfs : ndarray
            (n, 128, 128), in the detector's pixels.
        camera : Camera
            Gives the shape of those pixels.
        source, target : PSFGrid
            The sampling of `psfs`, and of the result.
        rng : numpy.random.Generator
            Draws the differences.

        Returns
        -------
        ndarray
            (n, 128, 128), in the image's pixels, and not normalised.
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
        """Draw the covariances (n, 2, 2) of kernel and misalignment, in the image's pixels squared.

        The kernel's part varies widely: with few dithers it depends on a star's subpixel phase,
        and a Lanczos kernel has none.
        """
        pixfrac = rng.uniform(0.5, 1, (n, 1)) if self.pixfrac is None else self.pixfrac
        fractions = rng.triangular(0, 1, 1.2, (n, 1)) * rng.uniform(0.8, 1.4, (n, 2))
        kernel = (_kernel_variance(pixfrac, magnification) * fractions)[..., None] * np.eye(2)
        slip = rng.normal(0, _MISALIGNMENT * magnification, (n, 2))
        return kernel + slip[:, :, None] * slip[:, None, :]


def drizzled_fwhm(fwhm: float, magnification: float, pixfrac: float) -> float:
    """Estimate a PSF's width after drizzling, by adding the kernel's in quadrature.

    Parameters
    ----------
    fwhm : float
        In the detector's pixels.
    magnification : float
        The side of a detector's pixel in the image's pixels.
    pixfrac : float
        The side of a drop in the detector's pixels.

    Returns
    -------
    float
        The FWHM in the image's pixels.
    """
    kernel = _kernel_variance(pixfrac, magnification)
    return float(np.sqrt((fwhm * magnification) ** 2 + 8 * np.log(2) * kernel))


def _kernel_variance(pixfrac: float | Array, magnification: float) -> float | Array:
    """Give the variance along one axis of a square drop convolved with the image's pixel."""
    return ((pixfrac * magnification) ** 2 + 1) / 12


def rotation(degrees: Array | float) -> Array:
    """Make matrices (..., 2, 2) that turn (x, y) counter-clockwise."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.moveaxis(np.array([[cos, -sin], [sin, cos]]), (0, 1), (-2, -1))


def warp(psfs: Array, matrices: Array) -> Array:
    """Resample PSFs (n, 128, 128) by matrices (n, 2, 2): `result(r) = psf(matrix @ r)`.

    Here `r` is (x, y) from the centre, in samples. Past the array's edge a PSF falls as a power law
    along each ray, which carries its spikes on.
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
    """Convolve PSFs (n, 128, 128) with Gaussians of covariances (n, 2, 2), in samples squared."""
    kx, ky = np.meshgrid(fft.rfftfreq(PSF_SIZE), fft.fftfreq(PSF_SIZE))
    products = np.array([[kx * kx, kx * ky], [ky * kx, ky * ky]], np.float32)
    exponent = np.tensordot((-2 * np.pi**2 * covariances).astype(np.float32), products)
    return fft.irfft2(fft.rfft2(psfs) * np.exp(exponent))
