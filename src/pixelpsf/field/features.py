"""The shapes in which a frame's PSF may depart from the prior's mean field."""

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
from pixelpsf.psf.raster import PSF_CENTRE, Array


class Family(IntEnum):
    """The base's modes, the templates' changes over the detector, detail of three sizes, the
    radial profile, and what a change of wavelength does."""

    BASE = 0
    GRID = 1
    FINE = 2
    MEDIUM = 3
    COARSE = 4
    RINGS = 5
    OPTICS = 6


# The sky's variance in a pixel over a bright star's flux, for a PSF at 4x.
_SKY_FRACTION = 2e-3
# Shapes are taken from a grid of at least two by two templates.
_N_GRID_SHAPES, _LEAST_GRID = 24, 4
# Features are kept as terms of a few profiles along each axis, which are quicker to render. Those
# miss this fraction of their RMS, as judged on one feature in so many.
_MISSED, _ONE_IN = 2e-3, 5
# The finest detail's size, as a fraction of the FWHM; and in pixels, below which a pixel hides it.
_FINEST_FRACTION, _FINEST = 0.25, 0.45
# Detail of each size reaches this many times that size from the centre.
_REACH = 9
_N_DETAILS = 150
# A bump is cut off here, since numbers near the least of single precision are slow to multiply.
_NOTHING = 1e-8
# Detail follows the PSF's height once that is blurred by this fraction of its FWHM.
_BLUR = 0.3
# The light in a ring is uncertain by this fraction for each FWHM of its radius, up to a limit.
# Stars hardly tell wings from sky, so libraries differ there by tens of percent.
_RING_UNCERTAINTY, _MOST_RING_UNCERTAINTY = 0.04, 0.3
_RING_RATIO = 1.4
# Stars' spectra differ by about this power of the wavelength. A passband's effective wavelength
# moves by that times its variance, but filters' leaks and detectors add at least this fraction.
_SPECTRAL_SPREAD, _LEAST_SHIFT = 1.3, 0.003
_USUAL_BANDWIDTH = 0.3
# In square pixels: the blur of a pixel and of charge diffusion, which diffraction does not scale.
_DETECTOR_BLUR = 0.2
# How much each family's weights typically change over a frame.
CHANGES = (0.15, 0.15, 0.005, 0.007, 0.01, 0.3, 0.3)


@dataclass(frozen=True, eq=False)
class Features:
    """Shapes with unit normal weights. Those whose changes over a frame show best come first.

    Attributes
    ----------
    terms : Tensor
        (k, f, f) of the profiles `axis` (f, 128), on the prior's device. Detail has an RMS of the
        PSF's own height.
    family, rank : Tensor
        (k,), each one's family and its place in it.
    to_base : Tensor
        The base's coefficients (rank, rank) of each shape of its family.
    noise : Tensor
        (128, 128), in proportion to that of a bright star.
    """

    terms: Tensor
    axis: Tensor
    family: Tensor
    rank: Tensor
    to_base: Tensor
    noise: Tensor

    @cached_property
    def overlaps(self) -> Tensor:
        """(k, k): their inner products, as a bright star's pixels weigh them."""
        return gram(_seen(self.terms, self.axis, self.noise)).cpu()

    def combine(self, weights: Tensor) -> Tensor:
        """Images (..., 128, 128) from the weights of the leading features."""
        terms = _mixed(weights.to(self.terms), self.terms[: weights.shape[-1]])
        return product(self.axis.T @ terms, self.axis)


def _mixed(weights: Tensor, images: Tensor) -> Tensor:
    return product(weights, images.flatten(1)).unflatten(-1, images.shape[1:])


def _terms(images: Tensor, axis: Tensor) -> Tensor:
    return axis @ product(images.to(axis), axis.T)


def _seen(terms: Tensor, axis: Tensor, noise: Tensor) -> Tensor:
    """Every other sample is enough to tell smooth images apart."""
    return product(axis[:, ::2].T @ terms, axis[:, ::2]).div_(noise[::2, ::2]).flatten(1)


@dataclass(frozen=True)
class _ByContent:
    """A prior as a cache's key: the copies of a stored one are equal."""

    key: object
    prior: Prior = field(compare=False)


def features_of(prior: Prior) -> Features:
    return _build(_ByContent((prior.sha256 or prior, prior.device), prior))


def with_optics(features: Features, prior: Prior, bandwidth: float | None) -> Features:
    """Led by what a typical difference of colour does in a passband of this fractional width: it
    scales the diffraction pattern, and changes the detector's blur."""
    raster, mean = prior.raster, prior.mean_psf

    def slope(along_x: int, along_y: int) -> Array:
        rows, columns = (raster.cubic_weights(raster.offsets, n) for n in (along_y, along_x))
        return rows @ mean @ columns.T

    blur = _DETECTOR_BLUR * (slope(2, 0) + slope(0, 2))
    scaling = -2 * mean - raster.offsets * slope(1, 0) - raster.offsets[:, None] * slope(0, 1)
    shift = max(_SPECTRAL_SPREAD * (bandwidth or _USUAL_BANDWIDTH) ** 2 / 12, _LEAST_SHIFT)
    images = torch.from_numpy(shift * np.array([scaling - blur, blur]))
    return replace(
        features,
        terms=torch.cat([_as_changes_of_shape(images, prior, features.axis), features.terms]),
        family=torch.cat([torch.full((2,), Family.OPTICS), features.family]),
        rank=torch.cat([torch.arange(2), features.rank]),
    )


@lru_cache(maxsize=2)
def _build(of: _ByContent) -> Features:
    prior = of.prior
    base, root = prior.base, prior.base.variances.sqrt()
    finest = max(_FINEST, _FINEST_FRACTION * prior.fwhm)
    sizes = {Family.FINE: finest, Family.MEDIUM: 2 * finest, Family.COARSE: 4 * finest}
    details = {family: _details(prior, size).to(root) for family, size in sizes.items()}
    axis = _profiles([prior.mode_images, *details.values()])
    modes = _terms(prior.mode_images, axis)
    families = {Family.BASE: (modes * root[:, None, None], len(modes))}
    grid = prior.field_coefficients
    if grid is not None and len(grid) >= _LEAST_GRID and (grid != grid[0]).any():
        changes = (grid - grid.mean(0)).to(root) / len(grid) ** 0.5
        families[Family.GRID] = _mixed(changes, modes), min(_N_GRID_SHAPES, len(grid) - 1)
    for family, images in details.items():
        families[family] = _as_changes_of_shape(images, prior, axis), min(_N_DETAILS, len(images))
    rings = _as_changes_of_shape(_rings(prior), prior, axis)
    families[Family.RINGS] = rings, len(rings) - 1

    noise = (base.mean.clamp(min=0) + _SKY_FRACTION / prior.raster.coarseness**2).sqrt()
    parts = []
    for family, (terms, count) in families.items():
        visibility, turn = (
            part[..., -count:].flip(-1)
            for part in torch.linalg.eigh(gram(_seen(terms, axis, noise).double()))
        )
        turn = turn * turn.sum(0).sign()
        if family is Family.BASE:
            to_base = (turn.T * root).cpu()
        showing = visibility.clamp(min=0).cpu() * CHANGES[family] ** 2
        labels = torch.full((count,), family), torch.arange(count), showing
        parts.append((_mixed(turn.T.float(), terms), *labels))
    terms, family_of, rank, showing = map(torch.cat, zip(*parts, strict=True))
    order = showing.argsort(descending=True, stable=True)
    return Features(terms[order], axis, family_of[order], rank[order], to_base, noise)


def _profiles(stacks: list[Tensor]) -> Tensor:
    """Orthonormal rows (f, 128) that span these images' rows and columns."""
    images = torch.cat([stack[::_ONE_IN] for stack in stacks])
    images = functional.normalize(images.flatten(1)).view_as(images)
    overlaps = gram(images.flatten(0, 1).T) + gram(images.mT.flatten(0, 1).T)
    powers, profiles = torch.linalg.eigh(overlaps.double())
    return profiles.T[powers.cumsum(0) > _MISSED**2 * powers.sum()].float()


def _details(prior: Prior, size: float) -> Tensor:
    """The PSF times bumps `size` pixels apart, whose random sum is a field of unit variance."""
    raster = prior.raster
    steps = np.arange(-_REACH, _REACH + 1) * size
    steps = steps[np.abs(steps) < raster.offsets[-1] + size]
    along = np.exp(-(((raster.offsets - steps[:, None]) / size) ** 2)) * (2 / np.pi) ** 0.25
    y, x = np.nonzero(np.hypot(steps[:, None], steps) <= (_REACH + 0.5) * size)
    bumps, height = (
        torch.from_numpy(a).float() for a in (along * (along > _NOTHING), _height(prior))
    )
    return (bumps[y, :, None] * bumps[x, None]).mul_(height)


def _rings(prior: Prior) -> Tensor:
    """The PSF times smooth rings, each wider than the last; and times all of them, as a halo."""
    raster, fwhm = prior.raster, prior.fwhm
    steps = np.log(np.maximum(raster.radii / fwhm, 0.1)) / np.log(_RING_RATIO)
    distances = steps - np.arange(-1, steps[0, PSF_CENTRE] + 1)[:, None, None]
    rings = np.cos(np.pi / 2 * distances.clip(-1, 1)) ** 2
    uncertainty = np.minimum(_RING_UNCERTAINTY * raster.radii / fwhm, _MOST_RING_UNCERTAINTY)
    return torch.from_numpy(np.array([*rings, rings.sum(0)]) * uncertainty * _height(prior))


def _height(prior: Prior) -> Array:
    """The mean PSF, smoothed since a real ring may lie where the prior has a gap."""
    blur = _BLUR * prior.fwhm * prior.oversampling
    return ndimage.gaussian_filter(prior.mean_psf.clip(0), blur)


def _as_changes_of_shape(images: Tensor, prior: Prior, axis: Tensor) -> Tensor:
    """Their terms, made to leave the PSF's centre and flux alone, which belong to the star."""
    raster, mean, terms = prior.raster, prior.mean_psf, _terms(images, axis)
    window = np.exp(-0.5 * (raster.radii / prior.centring_window) ** 2)
    centroids = window * raster.offsets[:, None], window * raster.offsets
    measures, remedies = (
        _terms(torch.from_numpy(np.array(three)), axis).flatten(1)
        for three in ([*centroids, raster.radii <= prior.norm_radius], [*np.gradient(mean), mean])
    )
    flat = terms.flatten(1)
    amounts = torch.linalg.solve(measures @ remedies.T, measures @ flat.T)
    return flat.addmm_(amounts.T, remedies, alpha=-1).view_as(terms)
