"""The images in which a frame's PSF may depart from the prior's mean: the field's features."""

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
from pixelpsf.psf.grid import PSF_CENTRE, Array


class Family(IntEnum):
    """The kinds of feature.

    BASE is the modes of the prior's base, and GRID the templates' changes over the detector. FINE,
    MEDIUM and COARSE are detail that the prior lacks. RINGS change the radial profile, and COLOUR
    is what a change of wavelength does.
    """

    BASE = 0
    GRID = 1
    FINE = 2
    MEDIUM = 3
    COARSE = 4
    RINGS = 5
    COLOUR = 6


# The sky's variance in a pixel over a bright star's flux, for a PSF at 4x.
_SKY_FRACTION = 2e-3
# A bound on cost: the most features from the templates' grid, and for each size of detail.
_N_GRID_FEATURES, _N_DETAIL_FEATURES = 24, 150
# Features are stored in a basis of a few profiles along each axis, which is quicker to render. It
# misses this fraction of their RMS, as measured on one feature in so many.
_COMPRESSION_ERROR, _COMPRESSION_STRIDE = 2e-3, 5
# The finest detail's spacing in FWHM; and its least in pixels, below which a pixel hides it.
_FINE_SPACING_FWHM, _MIN_FINE_SPACING = 0.25, 0.45
# Detail of each size reaches this many spacings from the centre.
_DETAIL_REACH = 9
# In FWHM: detail and rings are in proportion to the PSF once it is blurred by this sigma.
_ENVELOPE_BLUR = 0.3
# The light in a ring is uncertain by this fraction for each FWHM of its radius, up to a limit.
# Stars hardly tell wings from sky, so libraries differ there by tens of percent.
_RING_UNCERTAINTY, _MAX_RING_UNCERTAINTY = 0.04, 0.3
# Each ring's radius over the last one's.
_RING_RATIO = 1.4
# Stars' spectra differ by about this power of the wavelength. A passband's effective wavelength
# moves by that times its variance, but filters' leaks and detectors add at least this fraction.
_SPECTRAL_INDEX_SPREAD, _MIN_WAVELENGTH_SHIFT = 1.3, 0.003
# The full width over the wavelength of a typical broad filter.
_DEFAULT_BANDWIDTH = 0.3
# In square pixels: the blur of a pixel and of charge diffusion, which diffraction does not scale.
_DETECTOR_BLUR = 0.2
# The RMS by which each family's weights typically vary over a frame.
TYPICAL_VARIATION = (0.15, 0.15, 0.005, 0.007, 0.01, 0.3, 0.3)


@dataclass(frozen=True, eq=False)
class Features:
    """Images (128, 128) of changes of the PSF. Those whose variation stars measure best come first.

    Attributes
    ----------
    coefficients, profiles : Tensor
        (k, f, f) and (f, 128), on the prior's device. Feature i is the image
        `profiles.T @ coefficients[i] @ profiles`.
    family, rank : Tensor
        (k,), each feature's `Family`, and its index within that.
    to_base : Tensor
        (rank, rank). Row i has the base's coefficients of feature i of the BASE family.
    noise : Tensor
        (128, 128), in proportion to the standard deviation of a bright star's pixels.
    """

    coefficients: Tensor
    profiles: Tensor
    family: Tensor
    rank: Tensor
    to_base: Tensor
    noise: Tensor

    @cached_property
    def inner_products(self) -> Tensor:
        """The features' Gram matrix (k, k), weighted as a bright star's pixels are."""
        return gram(_whiten(self.coefficients, self.profiles, self.noise)).cpu()

    def combine(self, weights: Tensor) -> Tensor:
        """Sum the j leading features with `weights` (..., j), into images (..., 128, 128)."""
        mixed = _mix(weights.to(self.coefficients), self.coefficients[: weights.shape[-1]])
        return product(self.profiles.T @ mixed, self.profiles)


def _mix(weights: Tensor, images: Tensor) -> Tensor:
    """Sum `images` (k, a, b) with `weights` (..., k)."""
    return product(weights, images.flatten(1)).unflatten(-1, images.shape[1:])


def _compress(images: Tensor, profiles: Tensor) -> Tensor:
    """Project images (k, 128, 128) on the profiles, giving coefficients (k, f, f)."""
    return profiles @ product(images.to(profiles), profiles.T)


def _whiten(coefficients: Tensor, profiles: Tensor, noise: Tensor) -> Tensor:
    """Render features over the noise, as vectors. Every other sample suffices for smooth ones."""
    images = product(profiles[:, ::2].T @ coefficients, profiles[:, ::2])
    return images.div_(noise[::2, ::2]).flatten(1)


@dataclass(frozen=True)
class _PriorKey:
    """A prior as a cache's key, under which all copies of a stored one are equal."""

    identity: object
    prior: Prior = field(compare=False)


def prior_features(prior: Prior) -> Features:
    """Build the features of a prior, or take them from a cache of the last two.

    Parameters
    ----------
    prior : Prior
        Gives the base's modes, the templates' grid, and the mean PSF that detail multiplies.

    Returns
    -------
    Features
        Of every family but COLOUR.
    """
    return _build_features(_PriorKey((prior.sha256 or prior, prior.device), prior))


def with_colour_features(features: Features, prior: Prior, bandwidth: float | None) -> Features:
    """Put two features first, for what a typical difference of colour does to the PSF.

    One scales the diffraction pattern, and the other changes the detector's blur.

    Parameters
    ----------
    features : Features
        Those of the prior.
    prior : Prior
        Its mean PSF is differentiated.
    bandwidth : float or None
        The passband's full width over its wavelength, if it is known.

    Returns
    -------
    Features
        With the COLOUR family.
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
        # Rotate each family to its principal components, as a bright star's pixels weigh them.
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
    return Features(coefficients[order], profiles, family_of[order], rank[order], to_base, noise)


def _families(prior: Prior) -> tuple[Tensor, dict[Family, tuple[Tensor, int]]]:
    """Return the profiles; and each family's coefficients (k, f, f), with how many to keep."""
    sigmas = prior.base.variances.sqrt()
    fine = max(_MIN_FINE_SPACING, _FINE_SPACING_FWHM * prior.fwhm)
    spacings = {Family.FINE: fine, Family.MEDIUM: 2 * fine, Family.COARSE: 4 * fine}
    details = {family: _details(prior, spacing).to(sigmas) for family, spacing in spacings.items()}
    profiles = _profiles([prior.mode_images, *details.values()])
    modes = _compress(prior.mode_images, profiles)
    families = {Family.BASE: (modes * sigmas[:, None, None], len(modes))}
    grid = prior.field_coefficients  # It needs at least two by two templates that differ.
    if grid is not None and len(grid) >= 4 and (grid != grid[0]).any():
        changes = (grid - grid.mean(0)).to(sigmas) / len(grid) ** 0.5
        families[Family.GRID] = _mix(changes, modes), min(_N_GRID_FEATURES, len(grid) - 1)
    for family, images in details.items():
        count = min(_N_DETAIL_FEATURES, len(images))
        families[family] = _shape_changes(images, prior, profiles), count
    rings = _shape_changes(_rings(prior), prior, profiles)
    families[Family.RINGS] = rings, len(rings) - 1  # The halo is the sum of the others.
    return profiles, families


def _profiles(stacks: list[Tensor]) -> Tensor:
    """Find orthonormal profiles (f, 128) that span the rows and columns of stacks of images."""
    images = torch.cat([stack[::_COMPRESSION_STRIDE] for stack in stacks])
    images = functional.normalize(images.flatten(1)).view_as(images)
    covariance = gram(images.flatten(0, 1).T) + gram(images.mT.flatten(0, 1).T)
    powers, profiles = torch.linalg.eigh(covariance.double())
    return profiles.T[powers.cumsum(0) > _COMPRESSION_ERROR**2 * powers.sum()].float()


def _details(prior: Prior, spacing: float) -> Tensor:
    """Multiply the PSF by Gaussian bumps `spacing` pixels apart, giving (k, 128, 128).

    With unit normal weights, the bumps sum to a random field of unit variance.
    """
    offsets = prior.psf_grid.offsets
    centres = np.arange(-_DETAIL_REACH, _DETAIL_REACH + 1) * spacing
    centres = centres[np.abs(centres) < offsets[-1] + spacing]
    gaussians = np.exp(-(((offsets - centres[:, None]) / spacing) ** 2)) * (2 / np.pi) ** 0.25
    gaussians[gaussians < 1e-8] = 0  # Their products would be subnormal, which is slow.
    bumps = torch.from_numpy(gaussians).float()
    y, x = np.nonzero(np.hypot(centres[:, None], centres) <= (_DETAIL_REACH + 0.5) * spacing)
    return (bumps[y, :, None] * bumps[x, None]).mul_(torch.from_numpy(_envelope(prior)).float())


def _rings(prior: Prior) -> Tensor:
    """Multiply the PSF by smooth rings of growing width, and lastly by their sum, a halo."""
    psf_grid, fwhm = prior.psf_grid, prior.fwhm
    steps = np.log(np.maximum(psf_grid.radii / fwhm, 0.1)) / np.log(_RING_RATIO)
    distances = steps - np.arange(-1, steps[0, PSF_CENTRE] + 1)[:, None, None]
    rings = np.cos(np.pi / 2 * distances.clip(-1, 1)) ** 2
    uncertainty = np.minimum(_RING_UNCERTAINTY * psf_grid.radii / fwhm, _MAX_RING_UNCERTAINTY)
    return torch.from_numpy(np.array([*rings, rings.sum(0)]) * uncertainty * _envelope(prior))


def _envelope(prior: Prior) -> Array:
    """Smooth the mean PSF, since a real diffraction ring may lie where the prior has a gap."""
    blur = _ENVELOPE_BLUR * prior.fwhm * prior.oversampling
    return ndimage.gaussian_filter(prior.mean_psf.clip(0), blur)


def _shape_changes(images: Tensor, prior: Prior, profiles: Tensor) -> Tensor:
    """Compress images, less their changes of the PSF's centre and flux, which are the star's."""
    psf_grid, mean, coefficients = prior.psf_grid, prior.mean_psf, _compress(images, profiles)
    window = np.exp(-0.5 * (psf_grid.radii / prior.centring_window) ** 2)
    # What measures a change of (y, x, flux), and what makes one.
    x, y = psf_grid.offsets, psf_grid.offsets[:, None]
    measures = torch.tensor(np.array([window * y, window * x, psf_grid.radii <= prior.norm_radius]))
    changes = torch.tensor(np.array([*np.gradient(mean), mean]))
    measures, changes = (_compress(a, profiles).flatten(1) for a in (measures, changes))
    flat = coefficients.flatten(1)
    amounts = torch.linalg.solve(measures @ changes.T, measures @ flat.T)
    return flat.addmm_(amounts.T, changes, alpha=-1).view_as(coefficients)
