"""Finding the light around a star that is not its own: other stars, and stray light.

Light counts as foreign only if no PSF of the prior could put it there and the opposite side of
the star does not show it too. So rings and spikes stay, however poorly a model fits them.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import ndimage

from pixelpsf.caching import cached_property
from pixelpsf.conventions import Array
from pixelpsf.inference.scene import PSF_ERROR, Scene
from pixelpsf.prior.prior import Prior
from pixelpsf.stars.detection import first_look

# Noise alone hardly reaches the first in a stamp. A hit goes on down to the second, and a blob of
# the smoothed image to the third.
DETECTION_SIGMA, FRINGE_SIGMA, _BLOB_FRINGE_SIGMA = 4.5, 2.5, 1.5
TOUCHING = np.ones((3, 3), bool)

# What a star may own. More room hides faint neighbours, and less masks rings and spikes.
# The prior allows this many sigma of its leading modes, and at least this many times its mean.
_ENVELOPE_SIGMA, _ENVELOPE_MODES, _ENVELOPE_FLOOR = 4, 128, 1.6
# A fit with the wrong PSF can miss the flux by this factor, and a neighbour's light by this share.
_FLUX_MISS, _NEIGHBOUR_MISS = 1.2, 0.4
# A spike may have this many times the opposite side's light, up to this many times the model's.
_LOPSIDEDNESS, _SPIKE_CONTRAST = 2, 10.0
# Where this share of the opposite pixel is masked, it may have this many times the model's.
_UNSEEN_SHARE, _UNSEEN_CONTRAST = 0.3, 4
# In pixels times a stamp's `scale`: where spikes begin; the core, into which a hit's mask does not
# grow; and how near a known star a peak is that star's.
_SPIKE_RADIUS, _CORE_RADIUS, _SAME_STAR = 4, 1.6, 1.2

# A companion is sought within this many FWHM, in residuals smoothed by this share of the `scale`.
_COMPANION_REACH, _COMPANION_BLUR = 2.5, 0.7
# A residual of this share of the peak is worth a fit, which starts from these shares of the flux.
_COMPANION_HINT, _TARGET_START, _COMPANION_START = 0.02, 0.7, 0.3
# Two sources closer than this many FWHM, or more unequal than this, may be one aberrated star.
_PAIR_SEPARATION, _PAIR_RATIO = 0.7, 0.2
# Within this many FWHM of another, whose fit it has spoilt, a star looks sharp until both are fit.
_SPOILT_REACH = 3
# A fit's time grows as the square of their number.
_MOST_NEIGHBOURS = 40


@lru_cache(maxsize=2)
def _envelope(prior: Prior) -> Array:
    """The most that a PSF of this prior puts at each radius, in any direction."""
    variances = prior.base.variances[:_ENVELOPE_MODES, None, None]
    spread = (prior.mode_images[:_ENVELOPE_MODES].square() * variances).sum(0).sqrt().cpu().numpy()
    upper = np.maximum(prior.mean_psf + _ENVELOPE_SIGMA * spread, _ENVELOPE_FLOOR * prior.mean_psf)
    rings = np.rint(prior.raster.radii * prior.oversampling).astype(int)
    profile = np.array(ndimage.maximum(upper, rings, np.arange(rings.max() + 1)))
    # A fit with the wrong PSF can also miss the centre by one sample.
    return _FLUX_MISS * ndimage.maximum_filter1d(profile, 3)[rings]


@dataclass(frozen=True, eq=False)
class Stamp:
    """A cutout with its margin. Masked pixels have zero data and a typical variance.

    `scale` is how many times wider its stars are than sharp ones, and at least 1.
    """

    data: Array
    variance: Array
    good: Array
    prior: Prior
    correlation: Array
    scale: float

    def _radii(self, scene: Scene) -> Array:
        """Each pixel's distance from the target."""
        rows, columns = np.indices(self.data.shape)
        return np.hypot(rows - scene.y[0], columns - scene.x[0])

    def fit(self, scene: Scene, steps: int = 3) -> Scene:
        return scene.fitted(self.data, self.variance, self.good, steps)

    def leftover(self, scene: Scene) -> tuple[Array, Array]:
        """Light beyond the scene's model, and beyond the most that its stars could give."""
        images = scene.images()
        neighbours = images[1:].sum(0)
        own = np.where(self.good, self.data - scene.sky - neighbours, images[0])
        rows, columns = np.indices(own.shape)
        opposite = [2 * scene.y[0] - rows, 2 * scene.x[0] - columns]
        mirrored = ndimage.map_coordinates(own, opposite, order=1, mode="nearest")
        # Off the chip, or under a mask, the far side cannot speak against a spike.
        unseen = (
            ndimage.map_coordinates(~self.good * 1.0, opposite, order=1, cval=1) > _UNSEEN_SHARE
        )
        matched = _LOPSIDEDNESS * ndimage.maximum_filter(mirrored, 3)
        symmetric = np.where(unseen, _UNSEEN_CONTRAST * images[0], matched)
        envelope = replace(scene.keeping(np.arange(1)), psf=_envelope(self.prior)).images()[0]
        far = self._radii(scene) > _SPIKE_RADIUS * self.scale
        most = np.maximum(envelope, far * np.minimum(symmetric, _SPIKE_CONTRAST * images[0]))
        # Cut off below, or the room left in the target's core would hide a close companion.
        excess = np.maximum(own - most - _NEIGHBOUR_MISS * neighbours, -2 * np.sqrt(self.variance))
        return own - images[0], self.good * excess

    @cached_property
    def _smoothed_noise(self) -> Array:
        spread = ndimage.gaussian_filter(self.variance, self.scale / np.sqrt(2))
        lags = np.indices(self.correlation.shape) - len(self.correlation) // 2
        shared = (self.correlation * np.exp(-np.square(lags / self.scale).sum(0) / 4)).sum()
        return np.sqrt(shared * spread / (4 * np.pi * self.scale**2))

    def significance(self, image: Array) -> tuple[Array, Array]:
        """Of each pixel alone, and of the image smoothed to a star's size."""
        smoothed = ndimage.gaussian_filter(image, self.scale, mode="constant")
        return image / np.sqrt(self.variance), smoothed / self._smoothed_noise

    def with_companion(self, scene: Scene) -> Scene:
        """A lone target split in two, if that explains it far better; or else the same scene."""
        near = self.good & (self._radii(scene) < _COMPANION_REACH * scene.fwhm)
        residual = near * (self.data - scene.sky - scene.images()[0])
        smoothed = ndimage.gaussian_filter(residual, _COMPANION_BLUR * self.scale)
        y, x = np.unravel_index(smoothed.argmax(), near.shape)
        if smoothed[y, x] < _COMPANION_HINT * scene.flux[0] * scene.psf.max():
            return scene
        start = replace(scene, flux=_TARGET_START * scene.flux)
        pair = self.fit(start.adding(x, y, _COMPANION_START * scene.flux[0]), steps=6)
        variance = self.variance + (PSF_ERROR * (self.data - scene.sky)) ** 2
        one, two = (
            (np.square(self.data - each.sky - each.images().sum(0)) / variance)[near].sum()
            for each in (scene, pair)
        )
        apart = np.hypot(np.ptp(pair.x), np.ptp(pair.y)) > _PAIR_SEPARATION * scene.fwhm
        comparable = pair.flux.min() > _PAIR_RATIO * pair.flux.max()
        better = one - two > max(DETECTION_SIGMA**2, two - near.sum())
        return pair if apart and comparable and better else scene

    def with_new_stars(self, scene: Scene) -> Scene:
        """The scene refitted with the stars that it lacks; the same object if it lacks none."""
        residual, excess = self.leftover(scene)
        _, level = self.significance(excess)
        tops = level == ndimage.maximum_filter(level, 1 + 2 * round(self.scale))
        y, x = np.nonzero(tops & (level > DETECTION_SIGMA))
        if not len(x):
            return scene
        peaks = first_look(residual, np.sqrt(self.variance), x, y, scene.psf, scene.raster)
        gaps = np.hypot(x[:, None] - scene.x, y[:, None] - scene.y).min(1, initial=np.inf)
        doubtful = np.asarray(peaks["sharp"]) & (gaps < _SPOILT_REACH * scene.fwhm)
        new = np.flatnonzero(
            (~peaks["sharp"] | doubtful) & (peaks["flux"] > 0) & (gaps > _SAME_STAR * self.scale)
        )
        new = new[np.argsort(-level[y, x][new])][: _MOST_NEIGHBOURS + 1 - len(scene.x)]
        if not len(new):
            return scene
        fitted = self.fit(scene.adding(x[new], y[new], peaks["flux"][new]), steps=4)
        images, kept = fitted.images(), np.ones(len(fitted.x), bool)
        left = self.good * (self.data - fitted.sky - images.sum(0))
        error = np.sqrt(self.variance + (PSF_ERROR * images.sum(0)) ** 2)
        for star in len(scene.x) + np.flatnonzero(doubtful[new]):
            x, y = fitted.x[star : star + 1], fitted.y[star : star + 1]
            alone = first_look(left + images[star], error, x, y, scene.psf, scene.raster)
            kept[star] = not alone["sharp"][0]
        if kept.all():
            return fitted
        return self.fit(fitted.keeping(kept)) if kept.sum() > len(scene.x) else scene

    def foreign(self, scene: Scene) -> Array:
        """Pixels with light that is neither the target's nor a fitted star's."""
        excess = self.leftover(scene)[1]
        single, _ = self.significance(excess)
        hits = ndimage.binary_propagation(single > DETECTION_SIGMA, TOUCHING, single > FRINGE_SIGMA)
        rest = np.where(ndimage.binary_dilation(hits, TOUCHING), 0, excess)
        faint = self.significance(rest)[1]
        blobs = ndimage.binary_propagation(faint > DETECTION_SIGMA, mask=faint > _BLOB_FRINGE_SIGMA)
        core = self._radii(scene) < _CORE_RADIUS * self.scale
        return hits | blobs | (ndimage.binary_dilation(hits, TOUCHING) & ~core)
