"""From a source's light in each exposure to the PSF that the mosaic has of it."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, sparse

from pixelpsf.errors import InputError
from pixelpsf.mosaic.drops import DropGrid
from pixelpsf.mosaic.landing import Flags, Landing, Stamp
from pixelpsf.mosaic.model import Mosaic
from pixelpsf.psf.raster import PSF_CENTRE, Array, Raster

# A sample with less than this fraction of the usual weight is a hole, and takes its neighbour's
# value.
_HOLE = 1e-3
# Samples of output, over which memory would grow large.
_SAMPLES_AT_ONCE = 2**23


class _Average:
    """The weighted mean of the drops, in a pixel centred on each sample of a canvas."""

    def __init__(self, canvas: DropGrid, stamps: Sequence[Stamp], weights: Array) -> None:
        self.canvas = canvas
        self.drops = sparse.hstack([stamp.drops(canvas) for stamp in stamps], "csr")
        (coverage,) = canvas.gather(self.drops @ weights)
        self.holes = coverage <= _HOLE * np.abs(coverage).mean()
        if self.holes.all():
            raise InputError("every exposure's pixels are flagged there")
        self.coverage = np.where(self.holes, 1, coverage).astype(np.float32)

    def __call__(self, weighted: Array) -> Array:
        """(n, side, side), from the pixels' values times their weights (pixels, n)."""
        n, side = weighted.shape[1], self.canvas.side
        images, step = np.empty((n, side, side), np.float32), _SAMPLES_AT_ONCE // side**2
        for part in (slice(start, start + step) for start in range(0, n, step)):
            images[part] = self.canvas.gather(self.drops @ weighted[:, part]) / self.coverage
        if self.holes.any():
            nearest = ndimage.distance_transform_edt(self.holes, None, False, True)
            images[:, self.holes] = images[:, *nearest[:, self.holes]]
        return images


class Drizzler:
    """For a source at (x, y) of a mosaic, and PSFs that go `reach` samples from their centre.

    Drops have sharp edges, which a spline through the samples misses by up to 1% of the peak. So
    the samples are moved by the least that makes the spline exact at the mosaic's own pixels.
    """

    def __init__(
        self,
        mosaic: Mosaic,
        flags: Flags,
        found: Sequence[Landing],
        place: Array,
        raster: Raster,
        reach: int,
    ) -> None:
        fine = DropGrid(2 * reach + 1, raster.oversampling, mosaic.drizzling)
        half = raster.cutout_centre // 2
        pixels = DropGrid(2 * half + 1, 1, mosaic.drizzling, place.round() - place)
        self.stamps = [landing.stamp(fine, flags) for landing in found]
        dropped = ~np.uint32(mosaic.kept_flags)
        weights = [s.landing.layer.weight * (s.flags & dropped == 0) for s in self.stamps]
        self._fine, self._pixels = (
            _Average(canvas, self.stamps, np.concatenate(weights)) for canvas in (fine, pixels)
        )
        # The exposures hold surface brightness, which a larger pixel has less of for the same flux.
        self._factors = [
            (w / each.area).astype(np.float32) for w, each in zip(weights, found, strict=True)
        ]
        self._core = slice(reach - PSF_CENTRE + 1, reach + PSF_CENTRE)
        splines = raster.cubic_weights(np.arange(-half, half + 1) + pixels.centre[:, None])[..., 1:]
        self._splines, self._inverses = (
            m.astype(np.float32) for m in (splines, np.linalg.pinv(splines))
        )

    def __call__(self, images: Sequence[Array | None]) -> Array:
        """PSFs (n, side, side), from each stamp's images (n, rows, columns), or None for zeros."""
        n = next(len(image) for image in images if image is not None)
        weighted = np.concatenate(
            [
                np.zeros((len(f), n), f.dtype) if image is None else (image.reshape(n, -1) * f).T
                for image, f in zip(images, self._factors, strict=True)
            ]
        )
        psfs = self._fine(weighted)
        core, (across, up) = psfs[:, self._core, self._core], self._splines
        misses = (self._pixels(weighted) - up @ core @ across.T) * ~self._pixels.holes
        core += self._inverses[1] @ misses @ self._inverses[0].T
        return psfs
