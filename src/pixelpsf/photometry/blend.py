"""The fit of a cutout's sources, with the PSF's modes and the background counted as noise.

Their weights are normal, so that marginalises them. The noise that the modes add grows with the
fluxes, but is held during each step: a fit that could change it would favour too much flux.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pixelpsf.images.cutout import Cutout
from pixelpsf.inference.likelihood import MAX_SHIFT, POSITION_PRIOR, Likelihood
from pixelpsf.photometry.sources import Sources, UncertainPSF
from pixelpsf.psf.raster import Array

# In pixels at 4x: how far from its listed place a source is sought, and in what steps.
SEARCH, _SEARCH_STEP = 2.0, 0.5
# The signal to noise from which a position is fitted.
DETECTED = 5.0
# Within this many FWHM of a more significant source that is still forced, a source may be only the
# other's misfit. It waits until that one has been freed.
_RIVALS = 4.0
# A fit ends with a step of under this many standard deviations, or after this many.
_SETTLED, _MOST_STEPS = 0.05, 20
_LONGEST_STEP = 0.4  # FWHM
# Keeps sources that cannot be told apart from making the fit singular.
_RIDGE = 1e-10


def _inverse(normal: Array) -> Array:
    units = 1 / np.sqrt(np.maximum(normal.diagonal(), 1e-150))
    scales = np.outer(units, units)
    return scales * np.linalg.inv(scales * normal + _RIDGE * np.eye(len(normal)))


@dataclass(frozen=True, eq=False)
class Blend:
    """`data = sky + sources + background + noise`.

    The parameters are each flux, the sky, and the x and y of each free source. `background` is
    (k, size, size), with unit normal weights. The modes of `psf` change all sources alike.
    """

    cutout: Cutout
    sources: Sources
    psf: UncertainPSF
    background: Array
    sky: float = 0.0

    @cached_property
    def likelihood(self) -> Likelihood:
        cutout, detail = self.cutout, self.sources.through(self.psf.detail, 2).clip(0)
        noisier = replace(
            cutout, variance=cutout.variance + detail, floor_variance=cutout.floor_variance + detail
        )
        nuisance_basis = np.concatenate([self.sources.through(self.psf.modes), self.background])
        return Likelihood(noisier, debias_sky=False, nuisance_basis=nuisance_basis)

    @property
    def residual(self) -> Array:
        """What the mean PSFs and a flat sky leave; zero where masked."""
        light = self.cutout.light + self.cutout.weighting_bias
        return self.cutout.good * (light - self.sky - self.sources.light)

    def _design(self, noise: Likelihood) -> Array:
        """(parameters, pixels)."""
        flat = np.ones((1, *self.cutout.data.shape))
        return noise.whiten(np.concatenate([self.sources.shapes, flat, self.sources.slopes()]))

    @property
    def _prior_precision(self) -> Array:
        sources = self.sources
        width = POSITION_PRIOR * sources.raster.coarseness
        return np.repeat([0, width**-2], [len(sources.flux) + 1, 2 * sources.free.sum()])

    def _covariance(self, design: Array) -> Array:
        return _inverse(design @ design.T + np.diag(self._prior_precision))

    def _stepped(self, noise: Likelihood) -> tuple["Blend", float]:
        """After one step of Gauss and Newton, and that step's length in standard deviations."""
        sources, design, n = self.sources, self._design(noise), len(self.sources.flux)
        shifts, covariance = sources.places - sources.expected, self._covariance(design)
        gradient = design @ noise.whiten(self.residual)
        gradient[n + 1 :] -= self._prior_precision[n + 1 :] * shifts[sources.free].ravel()
        step, stride = covariance @ gradient, _LONGEST_STEP * sources.fwhm
        shifts[sources.free] += step[n + 1 :].reshape(-1, 2).clip(-stride, stride)
        farthest = MAX_SHIFT * sources.raster.coarseness
        places = sources.expected + shifts.clip(-farthest, farthest)
        step[n + 1 :] = (places - sources.places)[sources.free].ravel()
        moved = replace(sources, places=places, flux=sources.flux + step[:n])
        length = np.abs(step / np.sqrt(covariance.diagonal())).max()
        return replace(self, sources=moved, sky=self.sky + step[n]), length

    def fitted(self) -> "Blend":
        blend, noise = self, self.likelihood
        for count in range(_MOST_STEPS):
            blend, length = blend._stepped(noise)
            if length < _SETTLED:
                break
            if length > 1 and count < _MOST_STEPS // 2:
                noise = blend.likelihood
        return blend

    def errors(self) -> tuple[Array, Array]:
        """Of the fluxes (n,), and the covariances (n, 2, 2) of the positions; NaN where forced."""
        covariance, n = self._covariance(self._design(self.likelihood)), len(self.sources.flux)
        places = np.full((n, 2, 2), np.nan)
        pairs = np.arange(n + 1, len(covariance)).reshape(-1, 2)
        places[self.sources.free] = covariance[pairs[:, :, None], pairs[:, None]]
        return np.sqrt(covariance.diagonal()[:n]), places

    def unexplained(self, images: Array, without: int | None = None) -> tuple[Array, Array]:
        """Images (k, size, size) and the data, whitened, less all that the fit could make of them.

        The source `without`, which must be forced, is left out of that fit.
        """
        design, data = self._design(self.likelihood), self.residual
        if without is not None:
            design[without] = 0
            data = data + self.sources.flux[without] * self.sources.shapes[without]
        vectors = self.likelihood.whiten(np.concatenate([images, [data]]))
        vectors -= vectors @ design.T @ _inverse(design @ design.T) @ design
        return vectors[:-1], vectors[-1]

    def significance(self, images: Array, without: int | None = None) -> tuple[Array, Array]:
        """How many standard deviations of each image the data show, and the weight that it has."""
        vectors, data = self.unexplained(images, without)
        norms = np.maximum(np.linalg.norm(vectors, axis=1), 1e-150)
        scores = vectors @ data / norms
        return scores, scores / norms

    def _sought(self, source: int) -> tuple[float, Array, float]:
        """The significance, position and flux of a forced source, at its best place nearby."""
        sources, reach = self.sources, SEARCH * self.sources.raster.coarseness
        steps = np.linspace(-reach, reach, round(2 * SEARCH / _SEARCH_STEP) + 1)
        places = sources.expected[source] + np.stack(np.meshgrid(steps, steps), -1)
        gaps = np.linalg.norm(places[:, :, None] - sources.expected, axis=-1)
        # It may not take a place that is nearer to another source.
        own = gaps[..., source] <= np.minimum(gaps.min(-1), reach)
        scores, fluxes = self.significance(sources.moved_copies(source, steps)[own], source)
        best = scores.argmax()
        return scores[best], places[own][best], fluxes[best]

    def located(self) -> "Blend":
        """Fitted afresh, with each listed source forced unless the pixels show it."""
        blend = replace(self, sources=self.sources.forcing_listed()).fitted()
        while len(forced := np.flatnonzero(~blend.sources.free)):
            sought = map(blend._sought, forced.tolist())
            scores, places, fluxes = map(np.array, zip(*sought, strict=True))
            sources, gaps = blend.sources, np.linalg.norm(places[:, None] - places, axis=-1)
            rivals = np.where(gaps < _RIVALS * sources.fwhm, scores, -np.inf).max(1)
            if not (seen := (scores > DETECTED) & (scores >= rivals)).any():
                break
            changed = {name: getattr(sources, name).copy() for name in ("places", "flux", "free")}
            for values, new in zip(
                changed.values(), (places[seen], fluxes[seen], True), strict=True
            ):
                values[forced[seen]] = new
            blend = replace(blend, sources=replace(sources, **changed)).fitted()
        return blend

    def parts(self) -> tuple[Array, Array]:
        """The sources' light with the PSF that these pixels favour, and the sky under them."""
        cutout, nuisance_basis = self.likelihood.cutout, self.likelihood.nuisance_basis
        k = len(self.psf.modes)
        assert nuisance_basis is not None
        whitened = cutout.whiten(nuisance_basis)
        precision = whitened @ whitened.T + np.eye(len(whitened))
        weights = np.linalg.solve(precision, whitened @ cutout.whiten(self.residual))
        change, uneven = (
            np.tensordot(weights[p], nuisance_basis[p], 1) for p in (np.s_[:k], np.s_[k:])
        )
        return self.sources.light + change, self.sky + uneven
