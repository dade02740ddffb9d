"""The least-squares fit of the point sources on one cutout.

    data = sky + sum_i flux_i PSF_i(x_i, y_i) + B^T w + noise,    w ~ N(0, I)

The rows of `B` are the PSF's modes, as all the sources show them, and the background's. Their
weights `w` are marginalised by adding `B^T B` to the covariance of the noise. That term grows with
the fluxes, but is fixed during each step: a fit that could change it would favour too much flux.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pixelpsf.images.cutout import Cutout
from pixelpsf.inference.likelihood import MAX_SHIFT, POSITION_PRIOR_SIGMA, Likelihood
from pixelpsf.photometry.sources import PointSources, UncertainPSF
from pixelpsf.psf.grid import Array

# In pixels at 4x: how far from its listed position a source is sought, and in what steps.
SEARCH_RADIUS, _SEARCH_STEP = 2.0, 0.5
# The signal to noise from which a position is fitted. Below it the photometry is forced.
DETECTION_SNR = 5.0
# In FWHM. So near to a more significant source that is still forced, a source may be only the
# other's residual. It waits until that one has been freed.
_CONFUSION_RADIUS = 4.0
# A fit ends with a step of under this many standard deviations, or after this many.
_TOLERANCE, _MAX_STEPS = 0.05, 20
_MAX_MOVE = 0.4  # FWHM in one step, beyond which the linearised model fails.
# Keeps sources that cannot be told apart from making the fit singular.
_RIDGE = 1e-10


def _invert(normal: Array) -> Array:
    """Invert a normal matrix whose parameters differ greatly in size."""
    units = 1 / np.sqrt(np.maximum(normal.diagonal(), 1e-150))
    scales = np.outer(units, units)
    return scales * np.linalg.inv(scales * normal + _RIDGE * np.eye(len(normal)))


@dataclass(frozen=True, eq=False)
class Blend:
    """A cutout with the current model of its sources. Each fit returns a new one.

    The parameters, in order, are each flux, the sky, and the x and y of each free source.
    """

    cutout: Cutout
    sources: PointSources
    psf: UncertainPSF
    background: Array
    sky: float = 0.0

    @cached_property
    def likelihood(self) -> Likelihood:
        """The noise model at the current fluxes, with the PSF's uncertainty and the background."""
        cutout, detail = self.cutout, self.sources.render(self.psf.detail, 2).clip(0)
        noisier = replace(
            cutout, variance=cutout.variance + detail, floor_variance=cutout.floor_variance + detail
        )
        nuisance_basis = np.concatenate([self.sources.render(self.psf.modes), self.background])
        return Likelihood(noisier, debias_sky=False, nuisance_basis=nuisance_basis)

    @property
    def residual(self) -> Array:
        """The data less the mean PSFs and the flat sky; zero where masked."""
        light = self.cutout.light + self.cutout.weighting_bias
        return self.cutout.good * (light - self.sky - self.sources.light)

    def _design(self, noise: Likelihood) -> Array:
        """The whitened derivatives of the model: (parameters, pixels)."""
        flat = np.ones((1, *self.cutout.data.shape))
        return noise.whiten(np.concatenate([self.sources.shapes, flat, self.sources.gradients()]))

    @property
    def _prior_precision(self) -> Array:
        """Of each parameter. Only positions have a prior, centred where they are listed."""
        width = POSITION_PRIOR_SIGMA * self.sources.psf_grid.coarseness
        return np.repeat([0, width**-2], [len(self.sources.flux) + 1, 2 * self.sources.free.sum()])

    def _covariance(self, design: Array) -> Array:
        return _invert(design @ design.T + np.diag(self._prior_precision))

    def _step(self, noise: Likelihood) -> tuple["Blend", float]:
        """Take one Gauss-Newton step. Returns the result, and the step in standard deviations."""
        sources, design, n = self.sources, self._design(noise), len(self.sources.flux)
        shifts, covariance = sources.places - sources.expected, self._covariance(design)
        gradient = design @ noise.whiten(self.residual)
        gradient[n + 1 :] -= self._prior_precision[n + 1 :] * shifts[sources.free].ravel()
        step, stride = covariance @ gradient, _MAX_MOVE * sources.fwhm
        shifts[sources.free] += step[n + 1 :].reshape(-1, 2).clip(-stride, stride)
        farthest = MAX_SHIFT * sources.psf_grid.coarseness
        places = sources.expected + shifts.clip(-farthest, farthest)
        step[n + 1 :] = (places - sources.places)[sources.free].ravel()
        moved = replace(sources, places=places, flux=sources.flux + step[:n])
        length = np.abs(step / np.sqrt(covariance.diagonal())).max()
        return replace(self, sources=moved, sky=self.sky + step[n]), length

    def fit(self) -> "Blend":
        """Fit the fluxes, the sky and the free positions, starting from their current values."""
        blend, noise = self, self.likelihood
        for count in range(_MAX_STEPS):
            blend, length = blend._step(noise)
            if length < _TOLERANCE:
                break
            if length > 1 and count < _MAX_STEPS // 2:
                noise = blend.likelihood
        return blend

    def errors(self) -> tuple[Array, Array]:
        """Return the fluxes' errors (n,) and the (x, y) covariances (n, 2, 2), NaN if forced."""
        covariance, n = self._covariance(self._design(self.likelihood)), len(self.sources.flux)
        places = np.full((n, 2, 2), np.nan)
        pairs = np.arange(n + 1, len(covariance)).reshape(-1, 2)
        places[self.sources.free] = covariance[pairs[:, :, None], pairs[:, None]]
        return np.sqrt(covariance.diagonal()[:n]), places

    def project_out(self, images: Array, without: int | None = None) -> tuple[Array, Array]:
        """Whiten some images and the residual, and remove all that the parameters could absorb."""
        design, data = self._design(self.likelihood), self.residual
        if without is not None:
            design[without] = 0
            data = data + self.sources.flux[without] * self.sources.shapes[without]
        vectors = self.likelihood.whiten(np.concatenate([images, [data]]))
        vectors -= vectors @ design.T @ _invert(design @ design.T) @ design
        return vectors[:-1], vectors[-1]

    def significance(self, images: Array, without: int | None = None) -> tuple[Array, Array]:
        """Return the signal to noise (k,) and amplitude (k,) of each image, were it added alone."""
        vectors, data = self.project_out(images, without)
        norms = np.maximum(np.linalg.norm(vectors, axis=1), 1e-150)
        scores = vectors @ data / norms
        return scores, scores / norms

    def _search(self, source: int) -> tuple[float, Array, float]:
        """Return a forced source's best signal to noise on a grid, with that position and flux."""
        sources, reach = self.sources, SEARCH_RADIUS * self.sources.psf_grid.coarseness
        steps = np.linspace(-reach, reach, round(2 * SEARCH_RADIUS / _SEARCH_STEP) + 1)
        places = sources.expected[source] + np.stack(np.meshgrid(steps, steps), -1)
        gaps = np.linalg.norm(places[:, :, None] - sources.expected, axis=-1)
        # It may not take a place that is nearer to another source.
        own = gaps[..., source] <= np.minimum(gaps.min(-1), reach)
        scores, fluxes = self.significance(sources.shifted_copies(source, steps)[own], source)
        best = scores.argmax()
        return scores[best], places[own][best], fluxes[best]

    def detect_and_fit(self) -> "Blend":
        """Fit with every listed source forced, then free the positions of the detected ones."""
        blend = replace(self, sources=self.sources.with_listed_forced()).fit()
        while len(forced := np.flatnonzero(~blend.sources.free)):
            searches = map(blend._search, forced.tolist())
            scores, places, fluxes = map(np.array, zip(*searches, strict=True))
            sources, gaps = blend.sources, np.linalg.norm(places[:, None] - places, axis=-1)
            best_nearby = np.where(gaps < _CONFUSION_RADIUS * sources.fwhm, scores, -np.inf).max(1)
            if not (seen := (scores > DETECTION_SNR) & (scores >= best_nearby)).any():
                break
            freed = sources.with_free(forced[seen], places[seen], fluxes[seen])
            blend = replace(blend, sources=freed).fit()
        return blend

    def components(self) -> tuple[Array, Array]:
        """Return the sources' image and the sky's, with the posterior mean of the weights `w`."""
        cutout, basis = self.likelihood.cutout, self.likelihood.nuisance_basis
        k = len(self.psf.modes)
        assert basis is not None
        whitened = cutout.whiten(basis)
        precision = whitened @ whitened.T + np.eye(len(whitened))
        weights = np.linalg.solve(precision, whitened @ cutout.whiten(self.residual))
        light = self.sources.light + np.tensordot(weights[:k], basis[:k], 1)
        return light, self.sky + np.tensordot(weights[k:], basis[k:], 1)
