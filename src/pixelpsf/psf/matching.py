"""Convolution kernels that turn one PSF into another, on the pixels of the first.

A source may fall anywhere within a pixel, so the kernel minimises the mean squared error over
subpixel phases `p`. For the Fourier transforms `S_p` and `T_p` of the two stars' pixels,

    K = (mean(T_p conj(S_p)) + λ G) / (mean(|S_p|²) + λ).

With one phase and `G = 0` this is the Wiener kernel (Boucaud et al. 2016) of photutils'
`make_wiener_kernel`, which suits only stars that are well sampled or centred on a pixel. `G` sets
the frequencies that the source does not transmit, so that a PSF is matched to itself by a delta
function. It is the kernel between two Gaussians with the PSFs' noise-equivalent areas, or `|T / S|`
where that is smaller.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import fft, ndimage

from pixelpsf.errors import InputError, require_range, warn
from pixelpsf.numerics.quantities import plain_number
from pixelpsf.psf.grid import HALO_POWER, Array, PSFGrid
from pixelpsf.psf.headers import Origin
from pixelpsf.psf.options import MATCHED_FWHM

# λ, as in photutils. Frequencies that the source transmits at under 1% are not restored.
_REGULARISATION = 1e-4
# A PSF in single precision has no information in Fourier modes with less power than this.
_ROUNDING_POWER = 1e-14
# The subpixel phases along each axis. Two resolve all frequencies below one cycle per pixel.
_PHASES = 2
# The largest half width of a kernel, in pixels.
_MAX_REACH = 127
# The kernel for a Gaussian target extends to this many FWHM.
_GAUSSIAN_REACH = 2
# A kernel that multiplies the noise, or divides the FWHM, by more than this gets a warning.
TOLERATED_RATIO = 1.02


class Draws(Protocol):
    """The part of `PSFDraws` that is matched. Importing that class would be circular."""

    @property
    def psf(self) -> Array: ...
    @property
    def oversampling(self) -> int: ...
    @property
    def origin(self) -> Origin: ...


class Stack(NamedTuple):
    """Effective PSFs as they appear on the pixels of the image that is to be convolved."""

    psfs: Array  # (n, side, side), centred on `side // 2`.
    # The matrix from an offset (x, y) in that image's pixels to the same in samples of `psfs`.
    to_samples: Array
    phases: int = _PHASES  # The subpixel phases per axis at which the PSFs are known.

    @classmethod
    def of(cls, psfs: Array, oversampling: int, transform: Array | None = None) -> "Stack":
        """Wrap PSFs. `transform` (2, 2) maps offsets from the image's pixels to their own."""
        return cls(psfs, oversampling * (np.eye(2) if transform is None else transform))

    @classmethod
    def gaussian(cls, fwhm: float) -> "Stack":
        """Make a Gaussian whose FWHM in pixels includes the pixel's response, as a PSF's does."""
        reach = _PHASES * int(np.ceil(_GAUSSIAN_REACH * fwhm))
        profile = 0.5 ** (2 * np.arange(-reach, reach + 1) / _PHASES / fwhm) ** 2
        return cls.of(np.outer(profile, profile)[None], _PHASES)

    @property
    def mean(self) -> "Stack":
        """The stack of only the mean PSF."""
        return self._replace(psfs=self.psfs.mean(0, dtype=float, keepdims=True))

    @property
    def scale(self) -> float:
        """The mean number of samples per pixel of the image."""
        return float(np.sqrt(abs(np.linalg.det(self.to_samples))))

    @property
    def reach(self) -> int:
        """The half width of the arrays, in pixels of the image."""
        return int(self.psfs.shape[-1] // 2 / self.scale + 1e-2)

    @property
    def fwhm(self) -> float:
        """The FWHM of the mean PSF, in pixels of the image."""
        mean, samples = self.mean.psfs[0], PSFGrid(1)
        shape = samples.core_shape(mean)
        return (shape.fwhm if shape else samples.fwhm(mean)) / self.scale

    def at(self, x: Array, y: Array) -> Array:
        """Interpolate the PSFs (n, len(y), len(x)), and extend them by a power law if need be."""
        offsets = np.tensordot(self.to_samples[::-1], np.meshgrid(x, y), 1)
        middle = self.psfs.shape[-1] // 2
        beyond = np.maximum(np.abs(offsets).max(0) / middle, 1)
        samples = offsets / beyond + middle
        images = [ndimage.map_coordinates(psf, samples, float, mode="nearest") for psf in self.psfs]
        return np.array(images) * beyond**-HALO_POWER

    def stars(self, reach: int, phases: int) -> Array:
        """Render stars (n, phases², side, side) at each phase, with a mean sum of 1."""
        side = 2 * reach + 1
        offsets = (np.arange(side)[:, None] - reach + np.arange(phases) / phases).ravel()
        images = self.at(offsets, offsets).reshape(-1, side, phases, side, phases)
        stars = images.transpose(0, 2, 4, 1, 3).reshape(-1, phases**2, side, side)
        return stars / stars.sum((2, 3), keepdims=True).mean(1, keepdims=True)


def kernel_reach(source: Stack, target: Stack) -> int:
    """Choose the half width in pixels of a kernel that holds both PSFs."""
    reach = max(source.reach, target.reach)
    if reach > _MAX_REACH and round(target.fwhm) > MATCHED_FWHM[1]:
        raise InputError(
            f"the target's FWHM is {target.fwhm:.0f} of the source's pixels, and at most "
            f"{MATCHED_FWHM[1]:.0f} can be matched; bin the source image first"
        )
    return min(reach, _MAX_REACH)


def solve_kernels(source: Stack, target: Stack, reach: int) -> Array:
    """Compute kernels (n, side, side) with unit sum. Either stack may have one PSF, or both n."""
    old, new = source.stars(reach, target.phases), target.stars(reach, target.phases)
    # A Gaussian of unit sum has the variance 1 / (4π sum(pixels²)).
    before, after = (1 / (4 * np.pi * np.square(s).sum((2, 3)).mean(1)) for s in (old, new))
    side, added = 2 * reach + 1, (after - before).clip(0)[:, None, None]
    # This is the transform of the discrete Gaussian (Lindeberg 1990), which never rings.
    rows, columns = (1 - np.cos(2 * np.pi * f(side)) for f in (fft.fftfreq, fft.rfftfreq))
    gaussian = np.exp(-added * (rows[:, None] + columns))
    old, new = fft.rfft2(old), fft.rfft2(new)
    power, wanted = (np.square(np.abs(each)).mean(1) + _ROUNDING_POWER for each in (old, new))
    default = np.minimum(gaussian, np.sqrt(wanted / power))
    spectra = ((new * old.conj()).mean(1) + _REGULARISATION * default) / (power + _REGULARISATION)
    kernels = fft.fftshift(fft.irfft2(spectra, (side, side)), (1, 2))
    return kernels / kernels.sum((1, 2), keepdims=True)


def noise_amplification(kernels: Array) -> Array:
    """Return the factors by which kernels (..., n, n) multiply the RMS of uncorrelated noise."""
    return np.sqrt(np.square(kernels).sum((-2, -1)))


def sharpening_warning(source: Stack, target: Stack, amplification: float) -> str | None:
    """Word a warning if a kernel amplifies the noise or narrows the PSF's core."""
    before, after = source.fwhm, target.fwhm
    if max(amplification, before / after) <= TOLERATED_RATIO:
        return None
    how = "" if after < before else " in its fine structure"
    return (
        f"the target PSF is sharper than the source{how} (FWHM {after:.2f} against {before:.2f} "
        f"pixels), so the kernel deconvolves and may ring, with a noise amplification of "
        f"{amplification:.2f} times; match to a wider PSF"
    )


def stacks_of(source: Draws, target: Any, transform: Array | None = None) -> tuple[Stack, Stack]:
    """Check a target of `matching_kernel`, and return the draws of the source and of the target."""
    ours = Stack.of(source.psf, source.oversampling)
    if not hasattr(target, "oversampling"):
        return ours, _fixed_target(target, ours)
    # Draws from one fit stay paired, since their errors partly cancel. Separate fits with the same
    # seed share their random numbers, so the target's draws are shifted to make them independent.
    psfs = target.psf if _one_fit(source.origin, target.origin) else np.roll(target.psf, 1, 0)
    if (count := min(len(source.psf), len(psfs))) > 1:
        ours, psfs = ours._replace(psfs=source.psf[:count]), psfs[:count]
    return ours, Stack.of(psfs, target.oversampling, transform)


def _one_fit(first: Origin, second: Origin) -> bool:
    """Return whether two PSFs are of one frame, or of exposures that were fitted together."""
    counts = (origin.cards.get("NEXPOS") for origin in (first, second))
    together = all(isinstance(card, tuple) and card[0] > 1 for card in counts)
    same_frame = (first.frame, first.cards) == (second.frame, second.cards)
    return first.prior_sha256 == second.prior_sha256 and (same_frame or together)


def _fixed_target(target: Any, source: Stack) -> Stack:
    """Convert a Gaussian's FWHM or an array to a stack of one PSF."""
    image = np.asarray(target)
    if image.dtype.kind not in "iuf" or image.ndim not in (0, 2):
        raise InputError(
            "the target must be a PSFDraws, a 2-D array or a Gaussian's FWHM in pixels"
        )
    if image.ndim == 0:
        fwhm = float(plain_number("the target's FWHM", target, "pix"))
        require_range("the target's FWHM in pixels", fwhm, *MATCHED_FWHM)
        return Stack.gaussian(fwhm)
    if not all(side % 2 and side > 1 for side in image.shape):
        raise InputError(f"the target array needs odd sides of 3 or more, not {image.shape}")
    if not (np.isfinite(image).all() and image.sum() > 0):
        raise InputError("the target array must be finite, with a positive sum")
    if image.shape == source.psfs.shape[1:]:
        return source._replace(psfs=image[None])
    margins = [((max(image.shape) - side) // 2,) * 2 for side in image.shape]
    return Stack(np.pad(image, margins)[None], np.eye(2), phases=1)


def matching_kernel(source: Draws, target: Any, transform: Array | None = None) -> Array:
    """Draw the kernel (n, side, side) that turns a PSF into `target`, and warn if it deconvolves.

    `target` is a `PSFDraws`, an array or a Gaussian's FWHM. For a `PSFDraws` on another pixel grid,
    `transform` (2, 2) maps an offset (x, y) from the source's pixels to the target's.
    """
    ours, theirs = stacks_of(source, target, transform)
    kernels = solve_kernels(ours, theirs, kernel_reach(ours, theirs))
    if warning := sharpening_warning(ours, theirs, float(noise_amplification(kernels.mean(0)))):
        warn(warning)
    return kernels
