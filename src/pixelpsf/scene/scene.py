"""Point sources and sky, fitted to an image all at once.

As in DAOPHOT's ALLSTAR (Stetson 1987) and crowdsource (Schlafly et al. 2018), the image is one
sparse least-squares problem, and sources are added where a matched filter finds light left over.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree

from pixelpsf.images.correlation import variance_of_sum
from pixelpsf.images.mesh import level_and_scatter
from pixelpsf.psf.model import PSF
from pixelpsf.psf.raster import Array
from pixelpsf.scene.canvas import Canvas, pixels_around, stamps
from pixelpsf.scene.peaks import SIGNIFICANT, highest_peaks, matched_filter, spread, values_at

# Two sources whose images have more than this correlation cannot be told apart.
_SAME_IMAGE = 0.8
# In Cauchy's loss, a pixel that misses by this many sigma has half its weight.
_ROBUST_SIGMA = 3.0
# The linear model holds only nearby, so a step moves a source by at most this much of a resolution.
_STRIDE = 0.3
# A new source outshines the PSF's uncertainty by this, and is kept while it has this fraction of
# the flux that it took to be found.
_MISFIT_SIGMA, _KEPT = 3.0, 0.6
# A crowd hides its fainter members only in part, since each round takes some of it away.
_CONFUSION = 0.3
# Wings under this fraction of the noise are not drawn.
_UNSEEN_SIGMA = 0.2
_PIXELS_AT_ONCE = 2**22
# After each round more of the light is explained, so fainter sources show.
ROUNDS = 3


def robust_weights(residual: Array, variance: Array) -> Array:
    """Inverse variances that let no outlier pull hard."""
    return 1 / (variance + (residual / _ROBUST_SIGMA) ** 2)


@dataclass(frozen=True, eq=False)
class Scene:
    """`canvas.light = sky + sum of flux * psf(pixel - position) + noise`, in the canvas's unit.

    Attributes
    ----------
    correlation : ndarray
        Of the noise; see `images.correlation`.
    sky : ndarray
        What the frame's own sky missed, over the canvas.
    positions : ndarray
        (n, 2) of (x, y) on the canvas.
    distinct : ndarray
        (n,) whether each is a peak of its own, and did not show only in another's misfit.
    """

    canvas: Canvas
    psf: PSF
    correlation: Array
    sky: Array
    positions: Array
    flux: Array
    distinct: Array

    @classmethod
    def empty(cls, canvas: Canvas, psf: PSF, correlation: Array) -> "Scene":
        sky, nothing = np.zeros_like(canvas.light), np.zeros(0)
        return cls(canvas, psf, correlation, sky, np.zeros((0, 2)), nothing, nothing > 0)

    @cached_property
    def places(self) -> Array:
        """(n, 3) of (chip, x, y) in the frame."""
        return self.canvas.places(self.positions)

    @cached_property
    def good(self) -> Array:
        return self.canvas.mask == 0

    def masking(self, pixels: Array, bit: int) -> "Scene":
        """With the pixels at these flat indices left out."""
        mask = self.canvas.mask.copy()
        mask.flat[pixels] = bit
        return replace(self, canvas=replace(self.canvas, mask=mask)) if len(pixels) else self

    def only(self, sources: Array) -> "Scene":
        return replace(
            self,
            positions=self.positions[sources],
            flux=self.flux[sources],
            distinct=self.distinct[sources],
        )

    @cached_property
    def reaches(self) -> Array:
        """Half the side of each source's stamp. A faint one is drawn only where it could matter."""
        core, raster = self.psf.reach(1), self.psf.raster
        wing = self.psf.mean[raster.radii > core].max(initial=0)
        noise = np.sqrt(values_at(self.canvas.sky_variance, self.positions))
        return np.where(self.flux * wing > _UNSEEN_SIGMA * noise, raster.cutout_centre, core)

    def images(self, sources: Array, half: int) -> Array:
        """What some sources add to the `model`, on stamps (n, 2 half + 1, 2 half + 1)."""
        drawn = np.abs(np.arange(-half, half + 1)) <= self.reaches[sources, None]
        rows = (self.flux[sources, None] * drawn).astype(np.float32)
        return self.psf.stars(self.places[sources], half)[0] * rows[:, :, None] * drawn[:, None]

    @cached_property
    def model(self) -> Array:
        """The sources' light."""
        model = np.zeros(self.sky.size, np.float32)
        for half in np.unique(self.reaches).tolist():
            sources = np.flatnonzero(self.reaches == half)
            for some in np.array_split(sources, 1 + len(sources) * 4 * half**2 // _PIXELS_AT_ONCE):
                pixels = pixels_around(self.sky.shape, self.positions[some], half)
                np.add.at(model, pixels.ravel(), self.images(some, half).ravel())
        bright = self.only(self.reaches == self.psf.raster.cutout_centre)
        return model.reshape(self.sky.shape) + bright.points(self.psf.halo)

    def points(self, kernel: Array) -> Array:
        """Each source's flux times a kernel, centred on its nearest pixel."""
        image = np.zeros_like(self.sky)
        x, y = np.rint(self.positions).astype(int).T
        np.add.at(image, (y, x), self.flux)
        return spread(image, kernel).clip(0) if len(x) else image

    @cached_property
    def uncertainty(self) -> Array:
        """The standard deviation of `model` that the PSF's own leaves."""
        return self.points(self.psf.uncertainty)

    @cached_property
    def residual(self) -> Array:
        """Zero where masked."""
        return self.good * (self.canvas.light - self.sky - self.model)

    @cached_property
    def matched_filter(self) -> Array:
        return matched_filter(self.psf.kernel(), self.psf.resolution)

    def noise_factor(self, filtered: Array, confusion: float = 1.0) -> float:
        """How many times noisier a filtered image is than independent pixels would make it.

        Correlated noise does that, and so do the sources that were not found, which count by the
        fraction `confusion`.
        """
        sample, kernel = np.s_[::3, ::3], self.matched_filter
        sigmas = (filtered[sample] / np.sqrt(self.canvas.sky_variance[sample]))[self.good[sample]]
        expected = float(variance_of_sum(kernel, self.correlation)) ** 0.5
        noise = max(expected, confusion * mad_std(sigmas) if len(sigmas) else 0)
        return noise / float(np.linalg.norm(kernel))

    def new_sources(self) -> tuple[Array, Array, Array]:
        """The pixels (n, 2), fluxes and signals to noise of the peaks that the model lacks.

        A peak must stand above the noise, and above what an error of the PSF could leave there.
        """
        light = self.residual / self.canvas.coverage if len(self.flux) else self.canvas.filled()
        flux, star = spread(light, self.matched_filter), self.psf.kernel()
        variance = ndimage.uniform_filter(self.canvas.variance, 3)
        noise = np.linalg.norm(self.matched_filter) * np.sqrt(variance)
        noise *= self.noise_factor(flux, _CONFUSION) / self.canvas.coverage**0.5
        misfit = _MISFIT_SIGMA * self._as_flux(self.uncertainty, star)
        peaks = highest_peaks(flux, np.hypot(SIGNIFICANT * noise, misfit))
        peaks = peaks[(self.canvas.confined(peaks) == peaks).all(1)]
        return peaks, values_at(flux, peaks), values_at(flux, peaks) / values_at(noise, peaks)

    def _as_flux(self, light: Array, star: Array) -> Array:
        """The flux of the star that best fits some light, at each pixel."""
        return spread(light, star[::-1, ::-1] / np.square(star).sum()) if len(self.flux) else light

    def deepened(self, allowed: Callable[[Array], Array] | None = None) -> "Scene":
        """Fitted again with its `new_sources`, or with those whose pixels (n, 2) are `allowed`."""
        peaks, flux, _ = self.new_sources()
        if allowed is not None:
            peaks, flux = (values[allowed(peaks)] for values in (peaks, flux))
        star = self.psf.stars(self.canvas.places(peaks), self.psf.reach(0))[0]
        under = (star * stamps(self.model, peaks, self.psf.reach(0))).sum((1, 2))
        distinct = flux * np.square(star).sum((1, 2)) > 2 * under
        return self.joined(peaks, flux, distinct).without_twins().solved().solved().with_sky()

    def joined(self, positions: Array, flux: Array, distinct: Array | bool = True) -> "Scene":
        """With more sources."""
        return replace(
            self,
            positions=np.vstack([self.positions, positions]),
            flux=np.append(self.flux, flux),
            distinct=np.append(self.distinct, np.broadcast_to(distinct, len(flux))),
        )

    def without_twins(self) -> "Scene":
        """Of two sources with nearly one image, the brighter stays."""
        star = self.psf.kernel()
        overlap = spread(star, star[::-1, ::-1]) / np.square(star).sum()
        pairs = KDTree(self.positions).query_pairs(self.psf.radius + 1, output_type="ndarray")
        pairs = np.take_along_axis(pairs, np.argsort(-self.flux[pairs], 1), 1)
        steps = np.diff(self.positions[pairs], axis=1)[:, 0, ::-1] + len(star) // 2
        first, second = pairs[ndimage.map_coordinates(overlap, steps.T, order=1) > _SAME_IMAGE].T
        return self.only(~np.isin(np.arange(len(self.flux)), second)) if len(first) else self

    def solved(self, prune: bool = True) -> "Scene":
        """After a Gauss-Newton step in all fluxes and positions. `prune` drops needless sources."""
        if not (n := len(self.flux)):
            return self
        half, stride = self.psf.reach(0.7), _STRIDE * self.psf.resolution
        pixels = pixels_around(self.sky.shape, self.positions, half)
        variance = self.canvas.variance + self.uncertainty**2
        roots = np.sqrt(self.good * robust_weights(self.residual, variance)).ravel()
        # The unknowns are each flux's change, and that flux times its moves.
        columns = self.psf.stars(self.places, half, ((0, 0), (1, 0), (0, 1)))
        star = columns[0].copy()
        columns *= roots[pixels]
        diagonal = np.square(columns).sum((2, 3)).ravel()
        starts = np.arange(3 * n + 1, dtype=np.int32) * pixels[0].size
        rows = np.tile(pixels.astype(np.int32).ravel(), 3)
        design = sparse.csr_array((columns.ravel(), rows, starts), (3 * n, roots.size))
        damping = np.concatenate([self.flux, *[2 * stride * self.flux] * 2]).astype("f4") ** -2
        normal = LinearOperator((3 * n,) * 2, lambda v: design @ (v @ design) + damping * v, "f4")
        gradient = design @ (roots * self.residual.ravel())
        scaling = sparse.diags_array(1 / (diagonal + damping))
        step = cg(normal, gradient, rtol=1e-4, maxiter=12, M=scaling)[0].reshape(3, n)

        flux = self.flux + step[0]
        moves = (step[1:] / np.maximum(flux, self.flux)).T.clip(-stride, stride)
        moved = replace(self, positions=self.canvas.confined(self.positions - moves), flux=flux)
        if not prune:
            return moved.only(flux > 0)
        middle = len(self.psf.uncertainty) // 2
        own = self.psf.uncertainty[
            middle - half : middle + half + 1, middle - half : middle + half + 1
        ]
        others = self.uncertainty.take(pixels) - self.flux[:, None, None] * own
        weights = self.good.take(pixels) / self.canvas.sky_variance.take(pixels)
        noise = 1 / np.sqrt((weights * star**2).sum((1, 2)) + 1e-30)
        misfit = (star * others).sum((1, 2)) / np.square(star).sum((1, 2))
        return moved.only(
            flux > _KEPT * np.hypot(SIGNIFICANT * noise, _MISFIT_SIGMA * misfit.clip(0))
        ).without_twins()

    def with_sky(self) -> "Scene":
        """With the smooth level of what the sources leave."""
        step = 2 if self.canvas.coverage == 1 else 3  # An even one would keep to one colour.
        sample = np.s_[::step, ::step]
        if np.count_nonzero(self.good[sample]) < 4:
            return self
        level, _ = level_and_scatter(self.residual[sample], self.good[sample], step)
        window = slice(0, self.sky.shape[0]), slice(0, self.sky.shape[1])
        return replace(self, sky=self.sky + level.over(window).astype(np.float32))

    def nearest(self, positions: Array) -> Array:
        """The source that each position (n, 2) most likely means; -1 where there is none."""
        width = max(1, self.psf.resolution / 3)
        gaps, near = KDTree(self.positions).query(positions, 4, distance_upper_bound=4 * width)
        odds = np.log(np.append(self.flux, 1))[near] - 0.5 * (gaps / width) ** 2
        best = near[np.arange(len(near)), odds.argmax(1)]
        return np.where(best < len(self.flux), best, -1)
