"""Augmentation: what makes the prior wider than its templates."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from pixelpsf.conventions import CENTRING_WINDOW, FINE, PSF_CENTRE, PSF_SIZE, Array, Raster
from pixelpsf.errors import require_range
from pixelpsf.templates.padding import random_field

# `speckle` reaches its full size where the PSF has fallen to this share of its peak.
_WING_LEVEL = 1e-3
# In samples: a blur that changes nothing, and a kernel that holds the widest allowed.
_LEAST_BLUR, _BLUR_SIDE = 0.1, 11
# The texture's spectrum; see `random_field`.
_TEXTURE_INDEX, _TEXTURE_CUTOFF = 1.5, 0.6
# How much the wings change as a whole, beside their speckle.
_OVERALL = 0.7


@dataclass(frozen=True)
class Augmentation:
    """Largest size of each change; `conf/train/config.yaml` gives their meanings and units."""

    probability: float = 0.5
    shift: float = 0.1
    flip: bool = True
    scale: float = 0.05
    rotation: float = 5.0
    skew: float = 2.0
    blur: float = 0.3
    ripple: float = 0.04
    speckle: float = 0.0
    grain: float = 1.0
    floor: float = 5e-5
    recentre: bool = True

    def __post_init__(self) -> None:
        limits = {"probability": 1, "shift": 2, "scale": 0.5, "rotation": 180, "skew": 30}
        limits_of_light = {"blur": 0.5, "ripple": 1, "speckle": 1, "floor": 0.01}
        for name, limit in {**limits, **limits_of_light}.items():
            require_range(f"augment.{name}", getattr(self, name), 0, limit)
        require_range("augment.grain", self.grain, 0.25, 32)

    def __call__(
        self,
        psfs: Array,
        rng: np.random.Generator,
        norm_radius: float,
        raster: Raster = FINE,
        centring_window: float = CENTRING_WINDOW,
    ) -> Array:
        """Augment, centre, floor and normalise padded templates (n, 128, 128)."""
        # A run whose prior is cached never gets here, and need not wait for kornia.
        from kornia.filters import gaussian_blur2d
        from kornia.geometry.transform import warp_affine

        n = len(psfs)
        images = torch.from_numpy(psfs).float()[:, None]
        images = warp_affine(
            images,
            self._affine(rng, n, raster),
            (PSF_SIZE, PSF_SIZE),
            mode="bicubic",
            padding_mode="border",
            align_corners=True,
        )
        blur = torch.from_numpy(
            np.abs(self._sometimes(rng, n, self.blur)) * raster.oversampling
        ).float()
        if (blurred := blur[:, 0] > _LEAST_BLUR).any():
            sigma = blur[blurred].expand(-1, 2)
            images[blurred] = gaussian_blur2d(
                images[blurred], _BLUR_SIDE, sigma, border_type="replicate"
            )
        psfs = images[:, 0].numpy()
        if self.ripple or self.speckle:
            psfs = psfs * np.exp(self._log_texture(psfs, rng, raster))
        if self.recentre:
            psfs = raster.recentre(psfs, centring_window)
        psfs = np.maximum(psfs, self.floor * psfs.max((1, 2), keepdims=True))
        return raster.normalise(psfs, norm_radius)

    def _log_texture(self, psfs: Array, rng: np.random.Generator, raster: Raster) -> Array:
        """A random field that grows towards the wings, and so leaves the core's size alone."""
        n = len(psfs)
        strength = rng.uniform(0, self.ripple, (n, 1, 1)).astype(np.float32)
        field = random_field(
            rng, n, _TEXTURE_INDEX, _TEXTURE_CUTOFF, 1 / (raster.oversampling * self.grain)
        )
        if not self.speckle:
            return strength * field
        level = np.maximum(psfs / psfs.max((1, 2), keepdims=True), _WING_LEVEL)
        depth = np.log(level) / math.log(_WING_LEVEL)
        # The wings also rise and fall as a whole, though the bright rings hardly do.
        overall = rng.standard_normal((n, 1, 1), np.float32) * _OVERALL * depth**2
        return strength * field + self.speckle * depth**2 * (field + overall)

    def _sometimes(self, rng: np.random.Generator, n: int, limit: float, size: int = 1) -> Array:
        chosen = rng.random((n, 1)) < self.probability
        return chosen * rng.uniform(-limit, limit, (n, size))

    def _affine(self, rng: np.random.Generator, n: int, raster: Raster) -> torch.Tensor:
        """Flip, scale, rotation, skew and shift in one matrix, so that we resample only once.

        It acts about sample 64; kornia's own random transforms would act about 63.5.
        """
        flips = np.where(self.flip & (rng.random((n, 2)) < self.probability), -1, 1)
        scale = np.exp(self._sometimes(rng, n, self.scale))
        angle = np.radians(self._sometimes(rng, n, self.rotation))[:, 0]
        shear = np.tan(np.radians(self._sometimes(rng, n, self.skew, 2)))
        rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        skew = np.array([[np.ones(n), shear[:, 0]], [shear[:, 1], np.ones(n)]])
        linear = rotation.transpose(2, 0, 1) @ skew.transpose(2, 0, 1) * (flips * scale)[:, None]
        shift = self._sometimes(rng, n, self.shift, 2) * raster.oversampling
        offset = PSF_CENTRE * (1 - linear.sum(2)) + shift
        return torch.from_numpy(np.concatenate([linear, offset[..., None]], 2)).float()
