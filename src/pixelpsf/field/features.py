"""The basis images (features) that describe how a frame's PSF differs from the prior mean."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property, lru_cache

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from pixelpsf.numerics.algebra import gram, product
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import FWHM_PER_SIGMA, PSF_CENTRE, Array


class Family(IntEnum):
    """The kinds of PSF basis image (feature).

    BASE holds the eigenmodes of the prior's Gaussian, and GRID the variation of the template ePSFs
    over the detector. FINE, MEDIUM and COARSE add structure that the prior lacks, on three scales.
    RINGS change the radial profile, and COLOUR describes a change of wavelength. SIZE and
    ELLIPTICITY dilate and shear the PSF, as seeing does, and BLUR convolves it, as jitter and
    resampling do. These three come first, so that the finest spatial scales, which can afford only
    a few basis images, get them.
    """

    BASE = 0
    GRID = 1
    FINE = 2
    MEDIUM = 3
    COARSE = 4
    RINGS = 5
    COLOUR = 6
    SIZE = 7
    ELLIPTICITY = 8
    BLUR = 9


# Sky variance per pixel divided by the flux of a bright star, for a PSF oversampled 4 times.
_SKY_FRACTION = 2e-3
# Maximum numbers of GRID basis images, and of FINE, MEDIUM or COARSE ones, to bound the cost.
_N_GRID_FEATURES, _N_DETAIL_FEATURES = 24, 150
# Basis images are projected on a few 1-D profiles per axis, for speed. These are the fraction of
# the RMS that the projection may lose, and the stride through the images used to measure it.
_COMPRESSION_ERROR, _COMPRESSION_STRIDE = 2e-3, 5
# Spacing of FINE's Gaussian bumps in FWHM, and its minimum in pixels (a pixel blurs finer detail).
_FINE_SPACING_FWHM, _MIN_FINE_SPACING = 0.25, 0.45
# Radius covered by the Gaussian bumps of FINE, MEDIUM and COARSE, in units of their spacing.
_DETAIL_REACH = 9
# Sigma, in FWHM, of the blur of the mean PSF that multiplies the bump and ring basis images.
_ENVELOPE_BLUR = 0.3
# Fractional prior uncertainty of a ring's flux per FWHM of radius, and its maximum. Wings are
# nearly degenerate with the sky, so PSF libraries differ there by tens of percent.
_RING_UNCERTAINTY, _MAX_RING_UNCERTAINTY = 0.04, 0.3
# Ratio of the radii of successive annuli in the RINGS basis images.
_RING_RATIO = 1.4
# Spread of stellar spectral indices, which times the passband's variance is the fractional shift of
# effective wavelength; and the minimum shift, caused by filter leaks and detectors.
_SPECTRAL_INDEX_SPREAD, _MIN_WAVELENGTH_SHIFT = 1.3, 0.003
# Full width divided by central wavelength for a typical broad-band filter.
_DEFAULT_BANDWIDTH = 0.3
# Variance in pixels² of the blur by the pixel and charge diffusion, independent of wavelength.
_DETECTOR_BLUR = 0.2
# Typical RMS variation of the basis images' weights over a frame, for each `Family` in order.
TYPICAL_VARIATION = (0.15, 0.15, 0.005, 0.007, 0.01, 0.3, 0.3, 0.005, 0.003, 0.001)
# Dilations and shears fade beyond this many FWHM, where they would only magnify the mean's noise.
_SHAPE_REACH = 4.0
# The amplitude of a dilation's second-order term relative to its first, for a dilation of 10%.
_SECOND_ORDER = 0.05
# The number of basis images of SIZE, ELLIPTICITY and BLUR.
N_SHAPES = 5


@dataclass(frozen=True, eq=False)
class Features:
    """Basis images (128, 128) for PSF changes, with the best constrained variations first.

    Each of the k images is a feature. Feature i is `profiles.T @ coefficients[i] @ profiles`.
    """

    coefficients: Tensor  # (k, f, f), on the prior's device.
    profiles: Tensor  # (f, 128): f orthonormal 1-D profiles that span the images' rows and columns.
    family: Tensor  # (k,), the kind (`Family`) of each basis image.
    rank: Tensor  # (k,), each image's index within its `Family`, best constrained first.
    to_base: Tensor  # Row i expresses BASE image i in the eigenmodes of the prior's Gaussian.
    noise: Tensor  # (128, 128), proportional to the pixel noise of a bright star.

    @cached_property
    def inner_products(self) -> Tensor:
        """The basis images' Gram matrix (k, k), weighted by a bright star's inverse variance."""
        return gram(_whiten(self.coefficients, self.profiles, self.noise)).cpu()

    def combine(self, weights: Tensor) -> Tensor:
        """Sum the first j basis images with `weights` (..., j) into images (..., 128, 128)."""
        mixed = _mix(weights.to(self.coefficients), self.coefficients[: weights.shape[-1]])
        return product(self.profiles.T @ mixed, self.profiles)


def _mix(weights: Tensor, images: Tensor) -> Tensor:
    """Sum `images` (k, a, b) with `weights` (..., k)."""
    return product(weights, images.flatten(1)).unflatten(-1, images.shape[1:])


def _compress(images: Tensor, profiles: Tensor) -> Tensor:
    """Project images (k, 128, 128) on 1-D `profiles` (f, 128), giving coefficients (k, f, f)."""
    return profiles @ product(images.to(profiles), profiles.T)


def _whiten(coefficients: Tensor, profiles: Tensor, noise: Tensor) -> Tensor:
    """Render basis images at every second sample, divide by `noise`, and flatten to vectors."""
    images = product(profiles[:, ::2].T @ coefficients, profiles[:, ::2])
    return images.div_(noise[::2, ::2]).flatten(1)


@dataclass(frozen=True)
class _PriorKey:
    """A cache key for a prior, under which all copies of the same stored prior compare equal."""

    identity: object
    prior: Prior = field(compare=False)


def prior_features(prior: Prior) -> Features:
    """Return a prior's PSF basis images, except those for colour. Two results are cached."""
    return _build_features(_PriorKey((prior.sha256 or prior, prior.device), prior))


def with_colour_features(features: Features, prior: Prior, bandwidth: float | None) -> Features:
    """Prepend two basis images that describe the PSF change for a typical colour difference.

    The first scales the diffraction pattern, and the second changes the detector blur. `bandwidth`
    is the passband's full width divided by its wavelength, if known.
    """
    psf_grid, mean = prior.psf_grid, prior.mean_psf

    def derivative(along_x: int, along_y: int) -> Array:
        rows, columns = (psf_grid.cubic_weights(psf_grid.offsets, n) for n in (along_y, along_x))
        return rows @ mean @ columns.T

    blur = _DETECTOR_BLUR * (derivative(2, 0) + derivative(0, 2))
    x, y = psf_grid.offsets, psf_grid.offsets[:, None]
    scaling = -2 * mean - x * derivative(1, 0) - y * derivative(0, 1)
    passband_variance = (bandwidth or _DEFAULT_BANDWIDTH) ** 2 / 12
    shift = max(_SPECTRAL_INDEX_SPREAD * passband_variance, _MIN_WAVELENGTH_SHIFT)
    images = torch.from_numpy(shift * np.array([scaling - blur, blur]))
    added = _shape_changes(images, prior, features.profiles)
    return replace(
        features,
        coefficients=torch.cat([added, features.coefficients]),
        family=torch.cat([torch.full((2,), Family.COLOUR), features.family]),
        rank=torch.cat([torch.arange(2), features.rank]),
    )


@lru_cache(maxsize=2)
def _build_features(key: _PriorKey) -> Features:
    prior = key.prior
    profiles, families = _families(prior)
    noise = (prior.base.mean.clamp(min=0) + _SKY_FRACTION / prior.psf_grid.coarseness**2).sqrt()
    parts = []
    for family, (coefficients, count) in families.items():
        # Rotate each kind of basis image to principal components, weighted by bright-star noise.
        whitened = _whiten(coefficients, profiles, noise).double()
        precisions, rotation = torch.linalg.eigh(gram(whitened))
        precisions, rotation = precisions[-count:].flip(0), rotation[:, -count:].flip(1)
        rotation = rotation * rotation.sum(0).sign()
        if family is Family.BASE:
            to_base = (rotation.T * prior.base.variances.sqrt()).cpu()
        visibility = precisions.clamp(min=0).cpu() * TYPICAL_VARIATION[family] ** 2
        labels = torch.full((count,), family), torch.arange(count), visibility
        parts.append((_mix(rotation.T.float(), coefficients), *labels))
    coefficients, family_of, rank, visibility = map(torch.cat, zip(*parts, strict=True))
    order = visibility.argsort(descending=True, stable=True)
    order = order[(family_of[order] < Family.SIZE).argsort(stable=True)]
    return Features(coefficients[order], profiles, family_of[order], rank[order], to_base, noise)


def _families(prior: Prior) -> tuple[Tensor, dict[Family, tuple[Tensor, int]]]:
    """Return f 1-D profiles and, by `Family`, images projected on them and how many to keep."""
    sigmas = prior.base.variances.sqrt()
    fine = max(_MIN_FINE_SPACING, _FINE_SPACING_FWHM * prior.fwhm)
    spacings = {Family.FINE: fine, Family.MEDIUM: 2 * fine, Family.COARSE: 4 * fine}
    details = {family: _details(prior, spacing).to(sigmas) for family, spacing in spacings.items()}
    profiles = _profiles([prior.mode_images, *details.values()])
    modes = _compress(prior.mode_images, profiles)
    families = {Family.BASE: (modes * sigmas[:, None, None], len(modes))}
    grid = prior.field_coefficients  # GRID needs at least 2x2 template PSFs that differ.
    if grid is not None and len(grid) >= 4 and (grid != grid[0]).any():
        changes = (grid - grid.mean(0)).to(sigmas) / len(grid) ** 0.5
        families[Family.GRID] = _mix(changes, modes), min(_N_GRID_FEATURES, len(grid) - 1)
    for family, images in details.items():
        count = min(_N_DETAIL_FEATURES, len(images))
        families[family] = _shape_changes(images, prior, profiles), count
    rings = _shape_changes(_rings(prior), prior, profiles)
    families[Family.RINGS] = rings, len(rings) - 1  # The last image is the sum of the others.
    shapes = _shape_changes(_distortions(prior), prior, profiles)
    families[Family.SIZE], families[Family.ELLIPTICITY] = (shapes[:2], 2), (shapes[2:4], 2)
    families[Family.BLUR] = shapes[4:], 1
    return profiles, families


def _profiles(stacks: list[Tensor]) -> Tensor:
    """Find orthonormal profiles (f, 128) that span the rows and columns of stacks of images."""
    images = torch.cat([stack[::_COMPRESSION_STRIDE] for stack in stacks])
    images = functional.normalize(images.flatten(1)).view_as(images)
    covariance = gram(images.flatten(0, 1).T) + gram(images.mT.flatten(0, 1).T)
    powers, profiles = torch.linalg.eigh(covariance.double())
    return profiles.T[powers.cumsum(0) > _COMPRESSION_ERROR**2 * powers.sum()].float()


def _details(prior: Prior, spacing: float) -> Tensor:
    """Multiply the smoothed mean PSF by Gaussian bumps `spacing` pixels apart: (k, 128, 128)."""
    offsets = prior.psf_grid.offsets
    centres = np.arange(-_DETAIL_REACH, _DETAIL_REACH + 1) * spacing
    centres = centres[np.abs(centres) < offsets[-1] + spacing]
    # This normalisation makes the sum of the bumps, with N(0, 1) weights, have unit variance.
    gaussians = np.exp(-(((offsets - centres[:, None]) / spacing) ** 2)) * (2 / np.pi) ** 0.25
    gaussians[gaussians < 1e-8] = 0  # Avoid subnormal products, which are slow to compute.
    bumps = torch.from_numpy(gaussians).float()
    y, x = np.nonzero(np.hypot(centres[:, None], centres) <= (_DETAIL_REACH + 0.5) * spacing)
    return (bumps[y, :, None] * bumps[x, None]).mul_(torch.from_numpy(_envelope(prior)).float())


def _rings(prior: Prior) -> Tensor:
    """Multiply the smoothed mean PSF by log-spaced rings and, last, by their sum (a halo)."""
    psf_grid, fwhm = prior.psf_grid, prior.fwhm
    steps = np.log(np.maximum(psf_grid.radii / fwhm, 0.1)) / np.log(_RING_RATIO)
    distances = steps - np.arange(-1, steps[0, PSF_CENTRE] + 1)[:, None, None]
    rings = np.cos(np.pi / 2 * distances.clip(-1, 1)) ** 2
    uncertainty = np.minimum(_RING_UNCERTAINTY * psf_grid.radii / fwhm, _MAX_RING_UNCERTAINTY)
    return torch.from_numpy(np.array([*rings, rings.sum(0)]) * uncertainty * _envelope(prior))


def _distortions(prior: Prior) -> Tensor:
    """Return the mean PSF's changes by a dilation (to two orders), two shears and a blur.

    Light that moves by a small displacement field `v` changes the PSF by `-div(v PSF)`, and a blur
    changes it by its Laplacian. Each has the unit of a change of log width.
    """
    psf_grid = prior.psf_grid
    slope = psf_grid.cubic_weights(psf_grid.offsets, 1)
    window = 1 / (1 + (psf_grid.radii / (_SHAPE_REACH * psf_grid.span(prior.mean_psf))) ** 4)
    x, y = window * psf_grid.offsets, window * psf_grid.offsets[:, None]

    def moved(image: Array, along_x: Array, along_y: Array) -> Array:
        return -(along_x * image) @ slope.T - slope @ (along_y * image)

    dilation, *shears = (moved(prior.mean_psf, *v) for v in ((x, y), (x, -y), (y, x)))
    core = window * prior.mean_psf * (psf_grid.resolution(prior.mean_psf) / FWHM_PER_SIGMA) ** 2
    blur = core @ slope.T @ slope.T + slope @ slope @ core
    second = _SECOND_ORDER * moved(dilation, x, y)
    return torch.from_numpy(np.array([dilation, second, *shears, blur]))


def _envelope(prior: Prior) -> Array:
    """Smooth the mean PSF, since a real diffraction ring may lie at a minimum of the prior mean."""
    blur = _ENVELOPE_BLUR * prior.fwhm * prior.oversampling
    return ndimage.gaussian_filter(prior.mean_psf.clip(0), blur)


def _shape_changes(images: Tensor, prior: Prior, profiles: Tensor) -> Tensor:
    """Compress images and project out changes of centroid and flux, which are fitted per star."""
    psf_grid, mean, coefficients = prior.psf_grid, prior.mean_psf, _compress(images, profiles)
    window = np.exp(-0.5 * (psf_grid.radii / prior.centring_window) ** 2)
    # `measures` are the weights that measure (y, x, flux); `changes` are the PSF's derivatives.
    x, y = psf_grid.offsets, psf_grid.offsets[:, None]
    measures = torch.tensor(np.array([window * y, window * x, psf_grid.radii <= prior.norm_radius]))
    changes = torch.tensor(np.array([*np.gradient(mean), mean]))
    measures, changes = (_compress(a, profiles).flatten(1) for a in (measures, changes))
    flat = coefficients.flatten(1)
    amounts = torch.linalg.solve(measures @ changes.T, measures @ flat.T)
    return flat.addmm_(amounts.T, changes, alpha=-1).view_as(coefficients)
