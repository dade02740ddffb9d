"""Point sources and sky, fitted to an image all at once.

As in DAOPHOT's ALLSTAR (Stetson 1987) and crowdsource (Schlafly et al. 2018), the image is one
sparse least-squares problem, and sources are added where a matched filter finds residual light.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree

from pixelpsf.images.background import estimate_background
from pixelpsf.images.correlation import variance_of_sum
from pixelpsf.psf.grid import Array
from pixelpsf.scene.canvas import Canvas, stamp_indices, stamps
from pixelpsf.scene.peaks import DETECTION_SIGMA, convolve, local_maxima, values_at
from pixelpsf.scene.psf_model import PSF

# Two sources whose model images have a higher correlation than this are treated as duplicates.
_MAX_CORRELATION = 0.8
# The scale of the Cauchy loss: a pixel with a residual of this many sigma has half weight.
_CAUCHY_SIGMA = 3.0
# The maximum position step, in `PSF.resolution` (about a FWHM). Larger steps are not linear.
_MAX_MOVE = 0.3
# A new source must exceed the residual expected from PSF errors by this many sigma. It is kept
# while its flux is above this fraction of the detection threshold.
_PSF_ERROR_SIGMA, _KEEP_FRACTION = 3.0, 0.6
# The fraction of confusion noise in the detection threshold; each detect-and-fit round reduces it.
_CONFUSION_FRACTION = 0.3
# A source's wings are not rendered if they are fainter than this fraction of the sky RMS.
_MIN_WING_SIGMA = 0.2
_PIXELS_AT_ONCE = 2**22
# A convolution by FFT costs about as much for each pixel as adding this many pixels of a stamp.
_FFT_COST = 30
# The number of detect-and-fit rounds. Each round subtracts more light and reveals fainter sources.
DETECTION_ROUNDS = 3


def robust_weights(residual: Array, variance: Array) -> Array:
    """Return the pixel weights that make iterated least squares minimise the Cauchy loss."""
    return 1 / (variance + (residual / _CAUCHY_SIGMA) ** 2)


@dataclass(frozen=True, eq=False)
class Scene:
    """A model of an image: `light = sky + sum of flux * psf(pixel - position) + noise`.

    Fluxes and images are in units of `canvas.unit`. Each fitting step returns a new scene.
    """

    canvas: Canvas
    psf: PSF
    correlation: Array  # The noise correlation between pixels; see `images.correlation`.
    sky: Array  # Smooth background that remains after subtracting the frame's sky estimate.
    positions: Array  # (n, 2) rows of (x, y) on the canvas.
    flux: Array  # (n,), all positive.
    distinct: Array  # (n,) false where a source may only be fitting a neighbour's residual.

    @classmethod
    def empty(cls, canvas: Canvas, psf: PSF, correlation: Array) -> "Scene":
        sky = np.zeros_like(canvas.light)
        return cls(canvas, psf, correlation, sky, np.zeros((0, 2)), np.zeros(0), np.zeros(0, bool))

    @cached_property
    def coords(self) -> Array:
        """The sources' (chip, x, y) in the frame, (n, 3)."""
        return self.canvas.coords(self.positions)

    @cached_property
    def good(self) -> Array:
        return self.canvas.mask == 0

    def with_mask(self, pixels: Array, bit: int) -> "Scene":
        """Return a copy in which the mask is set to `bit` at the flat canvas indices `pixels`."""
        mask = self.canvas.mask.copy()
        mask.flat[pixels] = bit
        return replace(self, canvas=replace(self.canvas, mask=mask)) if len(pixels) else self

    def subset(self, sources: Array) -> "Scene":
        """Return a copy with only the sources selected by an index array or a boolean mask."""
        return replace(
            self,
            positions=self.positions[sources],
            flux=self.flux[sources],
            distinct=self.distinct[sources],
        )

    def with_sources(self, positions: Array, flux: Array, distinct: Array | bool = True) -> "Scene":
        """Return a copy with sources added at canvas `positions` (n, 2), without refitting."""
        return replace(
            self,
            positions=np.vstack([self.positions, positions]),
            flux=np.append(self.flux, flux),
            distinct=np.append(self.distinct, np.broadcast_to(distinct, len(flux))),
        )

    @cached_property
    def _half_sides(self) -> Array:
        """The half-width in pixels of each source's stamp. Faint wings are not rendered."""
        core, psf_grid = self.psf.reach(1), self.psf.psf_grid
        wing = self.psf.mean[psf_grid.radii > core].max(initial=0)
        noise = np.sqrt(values_at(self.canvas.sky_variance, self.positions))
        return np.where(self.flux * wing > _MIN_WING_SIGMA * noise, psf_grid.cutout_centre, core)

    def images(self, sources: Array, half: int) -> Array:
        """Render the model images of n `sources` (indices), as (n, 2 half + 1, 2 half + 1)."""
        drawn = np.abs(np.arange(-half, half + 1)) <= self._half_sides[sources, None]
        rows = (self.flux[sources, None] * drawn).astype(np.float32)
        return self.psf.stars(self.coords[sources], half)[0] * rows[:, :, None] * drawn[:, None]

    def convolve_sources(self, kernel: Array) -> Array:
        """Return a canvas image with `flux * kernel` added at each source's nearest pixel."""
        image = np.zeros_like(self.sky)
        x, y = np.rint(self.positions).astype(int).T
        if len(x) * kernel.size > _FFT_COST * image.size:
            np.add.at(image, (y, x), self.flux)
            return convolve(image, kernel).clip(0)
        side, kernel = len(kernel), kernel.astype(np.float32)
        corners = zip((x - side // 2).tolist(), (y - side // 2).tolist(), strict=True)
        for (left, bottom), flux in zip(corners, self.flux.tolist(), strict=True):
            part = image[max(bottom, 0) : bottom + side, max(left, 0) : left + side]
            part += flux * kernel[max(-bottom, 0) :, max(-left, 0) :][: len(part), : part.shape[1]]
        return image.clip(0, out=image)

    @cached_property
    def model(self) -> Array:
        """The model image of all sources, including the extended halos of bright sources."""
        model = np.zeros(self.sky.size, np.float32)
        for half in np.unique(self._half_sides).tolist():
            sources = np.flatnonzero(self._half_sides == half)
            for batch in np.array_split(sources, 1 + len(sources) * 4 * half**2 // _PIXELS_AT_ONCE):
                pixels = stamp_indices(self.sky.shape, self.positions[batch], half)
                np.add.at(model, pixels.ravel(), self.images(batch, half).ravel())
        bright = self.subset(self._half_sides == self.psf.psf_grid.cutout_centre)
        return model.reshape(self.sky.shape) + bright.convolve_sources(self.psf.halo)

    @cached_property
    def uncertainty(self) -> Array:
        """The standard deviation of the `model` image due to the uncertainty of the PSF."""
        return self.convolve_sources(self.psf.uncertainty)

    def neighbour_uncertainty(self, sources: Array, half: int) -> Array:
        """Return stamps around `sources` of the model uncertainty due to their neighbours."""
        middle = np.full((1, 2), len(self.psf.uncertainty) // 2)
        own = self.flux[sources, None, None] * stamps(self.psf.uncertainty, middle, half)
        return stamps(self.uncertainty, self.positions[sources], half) - own

    @cached_property
    def residual(self) -> Array:
        """The data minus the sky and the source model, with masked pixels set to zero."""
        return self.good * (self.canvas.light - self.sky - self.model)

    @cached_property
    def matched_filter(self) -> Array:
        """The convolution kernel that estimates the flux of a star centred on each pixel.

        As in DAOFIND (Stetson 1987), the kernel sums to zero, so smooth light is not detected.
        """
        star = self.psf.kernel()
        kernel = star - ndimage.gaussian_filter(star, 1.5 * self.psf.resolution)
        return kernel[::-1, ::-1] / (kernel * star).sum()

    def noise_factor(self, filtered: Array, confusion: float) -> float:
        """Return the noise of a matched-filtered image, relative to that for white sky noise.

        The noise is the larger of the value predicted from the pixel correlation and `confusion`
        times the measured scatter, which includes undetected sources.
        """
        sample, kernel = np.s_[::3, ::3], self.matched_filter
        sigmas = (filtered[sample] / np.sqrt(self.canvas.sky_variance[sample]))[self.good[sample]]
        expected = float(variance_of_sum(kernel, self.correlation)) ** 0.5
        noise = max(expected, confusion * mad_std(sigmas) if len(sigmas) else 0)
        return noise / float(np.linalg.norm(kernel))

    def detect_sources(self) -> tuple[Array, Array, Array]:
        """Return the (x, y), flux and S/N of residual peaks that exceed noise and PSF errors."""
        light = self.residual / self.canvas.coverage if len(self.flux) else self.canvas.filled()
        flux, star = convolve(light, self.matched_filter), self.psf.kernel()
        variance = ndimage.uniform_filter(self.canvas.variance, 3)
        noise = np.linalg.norm(self.matched_filter) * np.sqrt(variance)
        noise *= self.noise_factor(flux, _CONFUSION_FRACTION) / self.canvas.coverage**0.5
        as_flux = star[::-1, ::-1] / np.square(star).sum()
        psf_error = convolve(self.uncertainty, as_flux) if len(self.flux) else 0
        peaks = local_maxima(flux, np.hypot(DETECTION_SIGMA * noise, _PSF_ERROR_SIGMA * psf_error))
        peaks = peaks[(self.canvas.clip_positions(peaks) == peaks).all(1)]
        return peaks, values_at(flux, peaks), values_at(flux, peaks) / values_at(noise, peaks)

    def detect_and_fit(self, allowed: Callable[[Array], Array] | None = None) -> "Scene":
        """Add the sources detected in the residual, then refit all sources and the sky.

        If given, `allowed` maps the (n, 2) canvas (x, y) of new peaks to a mask of those to add.
        """
        peaks, flux, _ = self.detect_sources()
        if allowed is not None:
            peaks, flux = (values[allowed(peaks)] for values in (peaks, flux))
        star = self.psf.stars(self.canvas.coords(peaks), self.psf.reach(0))[0]
        under = (star * stamps(self.model, peaks, self.psf.reach(0))).sum((1, 2))
        distinct = flux * np.square(star).sum((1, 2)) > 2 * under
        scene = self.with_sources(peaks, flux, distinct).without_duplicates()
        return scene.fit_step().fit_step().with_sky()

    def without_duplicates(self) -> "Scene":
        """Return a copy without the fainter source of each pair that is too close to resolve."""
        star = self.psf.kernel()
        overlap = convolve(star, star[::-1, ::-1]) / np.square(star).sum()
        pairs = KDTree(self.positions).query_pairs(self.psf.radius + 1, output_type="ndarray")
        pairs = np.take_along_axis(pairs, np.argsort(-self.flux[pairs], 1), 1)
        steps = np.diff(self.positions[pairs], axis=1)[:, 0, ::-1] + len(star) // 2
        fainter = pairs[ndimage.map_coordinates(overlap, steps.T, order=1) > _MAX_CORRELATION, 1]
        return self.subset(np.delete(np.arange(len(self.flux)), fainter)) if len(fainter) else self

    def fit_step(self, prune: bool = True) -> "Scene":
        """Take one damped Gauss-Newton step in all fluxes and positions, with a robust loss.

        The step solves `(Jᵀ W J + damping) step = Jᵀ W residual` by conjugate gradients. Sources
        with flux <= 0 are dropped, and with `prune` also insignificant and duplicate sources.
        """
        if not (n := len(self.flux)):
            return self
        half, max_move = self.psf.reach(0.7), _MAX_MOVE * self.psf.resolution
        pixels = stamp_indices(self.sky.shape, self.positions, half)
        variance = self.canvas.variance + self.uncertainty**2
        roots = np.sqrt(self.good * robust_weights(self.residual, variance)).ravel()
        # Each source has three unknowns: its change in flux, and its flux times its x and y shifts.
        columns = self.psf.stars(self.coords, half, ((0, 0), (1, 0), (0, 1)))
        star = columns[0].copy()
        columns *= roots[pixels]
        diagonal = np.square(columns).sum((2, 3)).ravel()
        starts = np.arange(3 * n + 1, dtype=np.int32) * pixels[0].size
        rows = np.tile(pixels.astype(np.int32).ravel(), 3)
        design = sparse.csr_array((columns.ravel(), rows, starts), (3 * n, roots.size))
        damping = np.concatenate([self.flux, *[2 * max_move * self.flux] * 2]).astype("f4") ** -2
        normal = LinearOperator((3 * n,) * 2, lambda v: design @ (v @ design) + damping * v, "f4")
        gradient = design @ (roots * self.residual.ravel())
        scaling = sparse.diags_array(1 / (diagonal + damping))
        step = cg(normal, gradient, rtol=1e-4, maxiter=12, M=scaling)[0].reshape(3, n)

        flux = self.flux + step[0]
        moves = (step[1:] / np.maximum(flux, self.flux)).T.clip(-max_move, max_move)
        positions = self.canvas.clip_positions(self.positions - moves)
        moved = replace(self, positions=positions, flux=flux)
        if not prune:
            return moved.subset(flux > 0)
        weights = self.good.take(pixels) / self.canvas.sky_variance.take(pixels)
        noise = 1 / np.sqrt((weights * star**2).sum((1, 2)) + 1e-30)
        others = self.neighbour_uncertainty(np.arange(n), half)
        psf_error = (star * others).sum((1, 2)) / np.square(star).sum((1, 2))
        detectable = np.hypot(DETECTION_SIGMA * noise, _PSF_ERROR_SIGMA * psf_error.clip(0))
        return moved.subset(flux > _KEEP_FRACTION * detectable).without_duplicates()

    def with_sky(self) -> "Scene":
        """Return a copy whose sky includes the smooth background of the current residual."""
        # On a Bayer sensor, an even step would sample only one colour.
        step = 2 if self.canvas.coverage == 1 else 3
        sample = np.s_[::step, ::step]
        if np.count_nonzero(self.good[sample]) < 4:
            return self
        level, _ = estimate_background(self.residual[sample], self.good[sample], step)
        window = slice(0, self.sky.shape[0]), slice(0, self.sky.shape[1])
        return replace(self, sky=self.sky + level.over(window).astype(np.float32))

    def match_sources(self, positions: Array) -> Array:
        """Return the index of the best match to each canvas (x, y) by flux and distance, or -1."""
        width = max(1, self.psf.resolution / 3)
        distances, near = KDTree(self.positions).query(positions, 4, distance_upper_bound=4 * width)
        odds = np.log(np.append(self.flux, 1))[near] - 0.5 * (distances / width) ** 2
        best = near[np.arange(len(near)), odds.argmax(1)]
        return np.where(best < len(self.flux), best, -1)
