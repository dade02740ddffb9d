"""The shapes in which a frame's PSF may depart from the prior's mean field."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from pixelpsf.conventions import Array
from pixelpsf.machine import product
from pixelpsf.prior.prior import Prior


class Family(IntEnum):
    """The base's modes, the templates' changes over the detector, and detail of three sizes."""

    BASE = 0
    GRID = 1
    FINE = 2
    MEDIUM = 3
    COARSE = 4


# The sky's variance in a pixel over a bright star's flux, for a PSF at 4x.
_SKY_SHARE = 2e-3
_N_GRID_SHAPES = 24
# The finest detail's size, as a share of the FWHM; and in pixels, below which a pixel hides it.
_FINEST_SHARE, _FINEST = 0.25, 0.45
# Detail of each size reaches this many times that size from the centre.
_REACH = 9
_N_DETAILS = 150
# Detail follows the PSF's height once that is blurred by this share of its FWHM.
_BLUR = 0.3
# How much each family's weights typically change over a frame.
CHANGES = (0.15, 0.15, 0.005, 0.007, 0.01)


@dataclass(frozen=True, eq=False)
class Features:
    """Shapes with unit normal weights. Those whose changes over a frame show best come first.

    Attributes:
        images: (k, 128, 128), on the prior's device. Detail has an RMS of the PSF's own height.
        family, rank: (k,), each one's family and its place in it.
        to_base: the base's coefficients (rank, rank) of each shape of its family.
        noise: (128, 128), in proportion to that of a bright star.
    """

    images: Tensor
    family: Tensor
    rank: Tensor
    to_base: Tensor
    noise: Tensor

    @cached_property
    def overlaps(self) -> Tensor:
        """(k, k): their inner products, as a bright star's pixels weigh them."""
        seen = _seen(self.images, self.noise)
        return product(seen, seen.T).cpu()

    def combine(self, weights: Tensor) -> Tensor:
        """Images (..., 128, 128) from the weights of the leading features."""
        return _mixed(weights.to(self.images), self.images[: weights.shape[-1]])


_kept: dict[object, Features] = {}


def _mixed(weights: Tensor, images: Tensor) -> Tensor:
    return product(weights, images.flatten(1)).unflatten(-1, images.shape[1:])


def _seen(images: Tensor, noise: Tensor) -> Tensor:
    """Every other sample is enough to tell smooth images apart."""
    return (images[:, ::2, ::2] / noise[::2, ::2]).flatten(1)


def features_of(prior: Prior) -> Features:
    """The last two are kept. Copies of a stored prior share theirs."""
    key = prior.sha256 or prior, prior.device
    _kept[key] = _kept.pop(key) if key in _kept else _build(prior)
    for older in list(_kept)[:-2]:
        del _kept[older]
    return _kept[key]


def _build(prior: Prior) -> Features:
    root = prior.base.variances.sqrt()
    modes = prior.mode_images * root[:, None, None]
    families = {Family.BASE: (modes, len(modes))}
    grid = prior.field_coefficients
    if grid is not None and len(grid) > 3 and (grid != grid[0]).any():
        changes = (grid - grid.mean(0)).to(root) / len(grid) ** 0.5
        count = min(_N_GRID_SHAPES, len(grid) - 1)
        families[Family.GRID] = _mixed(changes, prior.mode_images), count
    finest = max(_FINEST, _FINEST_SHARE * prior.raster.fwhm(prior.mean_psf))
    for level, family in enumerate((Family.FINE, Family.MEDIUM, Family.COARSE)):
        details = _details(prior, finest * 2**level)
        families[family] = torch.from_numpy(details).to(modes), min(_N_DETAILS, len(details))

    noise = (prior.base.mean.clamp(min=0) + _SKY_SHARE / prior.raster.coarseness**2).sqrt()
    parts = []
    for family, (images, count) in families.items():
        seen = _seen(images, noise).double()
        visibility, turn = (
            part[..., -count:].flip(-1) for part in torch.linalg.eigh(seen @ seen.T)
        )
        turn = turn * turn.sum(0).sign()
        if family is Family.BASE:
            to_base = (turn.T * root).cpu()
        showing = visibility.clamp(min=0).cpu() * CHANGES[family] ** 2
        labels = torch.full((count,), family), torch.arange(count), showing
        parts.append((_mixed(turn.T.float(), images), *labels))
    images, family_of, rank, showing = map(torch.cat, zip(*parts, strict=True))
    order = showing.argsort(descending=True, stable=True)
    return Features(images[order], family_of[order], rank[order], to_base, noise)


def _details(prior: Prior, size: float) -> Array:
    """The PSF times bumps `size` pixels apart, whose random sum is a field of unit variance.

    None moves the PSF's centre or changes its flux, which belong to the star.
    """
    raster, mean = prior.raster, prior.mean_psf
    steps = np.arange(-_REACH, _REACH + 1) * size
    steps = steps[np.abs(steps) < raster.offsets[-1] + size]
    along = np.exp(-(((raster.offsets - steps[:, None]) / size) ** 2)) * (2 / np.pi) ** 0.25
    y, x = np.nonzero(np.hypot(steps[:, None], steps) <= (_REACH + 0.5) * size)
    # Smoothed, since a real ring may lie where the prior has a gap.
    height = ndimage.gaussian_filter(mean.clip(0), _BLUR * raster.fwhm(mean) * raster.oversampling)
    bumps = (along[y, :, None] * along[x, None] * height).reshape(len(x), -1)

    window = np.exp(-0.5 * (raster.radii / prior.centring_window) ** 2)
    centroids = window * raster.offsets[:, None], window * raster.offsets
    measures = np.reshape([*centroids, raster.radii <= prior.norm_radius], (3, -1))
    remedies = np.reshape([*np.gradient(mean), mean], (3, -1))
    bumps -= np.linalg.solve(measures @ remedies.T, measures @ bumps.T).T @ remedies
    return bumps.reshape(-1, *mean.shape)
