"""Compress each star's pixels to a few numbers that are linear in the weights of the features.

The brightest stars, the *leading* ones, are each fitted alone, with any background, and keep every
direction in pixel space that constrains a feature. The others are processed in batches, and keep
only as many directions as their signal to noise can use.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from pixelpsf.field.features import N_SHAPES, Family, Features
from pixelpsf.field.hierarchy import GaussianPosterior, StarBatch
from pixelpsf.field.hyperparameters import typical_variances
from pixelpsf.field.spatial import Effect, Observation, SpatialBasis
from pixelpsf.images.correlation import MIN_POWER
from pixelpsf.images.cutout import Cutout
from pixelpsf.inference.background import marginalise_confusion
from pixelpsf.inference.likelihood import MAX_SHIFT, POSITION_PRIOR_SIGMA, Likelihood
from pixelpsf.inference.linear import LinearProblem
from pixelpsf.inference.linearisation import linearise
from pixelpsf.inference.samplers import Sampler
from pixelpsf.numerics.algebra import product
from pixelpsf.numerics.threads import thread_map
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array, PSFGrid
from pixelpsf.psf.rendering import axis_matrix, render_grid, star_jacobian

# The number of leading stars, and the number of stars in a batch of the others.
_N_LEADING, _BATCH_SIZE = 24, 16
# The function of `Effect.FAINTNESS` is this step, which allows for the other stars' simpler
# backgrounds, plus the log of the factor by which a star is fainter than the leading ones.
_FAINTNESS_STEP = 0.3
# Number of nearest leading stars whose PSFs are averaged to give a star's point of linearisation.
_N_NEIGHBOURS = 5
# The fitted PSF is compared with the linearisation PSF at about this many of the fainter stars. If
# the 90th percentile of their fractional difference exceeds this limit, they are linearised again.
_N_CHECKED, _MAX_DISTANCE = 60, 0.12
# A leading star drops the directions with an error above this many prior sigmas, and finds this
# many directions at once, which is enough for quick matrix products.
_MAX_USEFUL_ERROR, _DIRECTIONS_AT_ONCE = 10.0, 24
# Another star keeps this multiple of the square root of its signal to noise, up to a maximum.
_DIRECTIONS_PER_ROOT, _MAX_DIRECTIONS = 2.0, 64
# The number of Gauss-Newton steps for those stars' positions, and the prior standard deviation of
# their log size and shears in the fit of their fluxes.
_N_STEPS, _SHAPE_SIGMA = 3, 0.1


class StarCompressor:
    """Linearises each star's pixels in the feature weights, marginalising nuisance parameters.

    `means` gives each exposure's prior mean PSF at a position.
    """

    def __init__(
        self,
        cutouts: Sequence[Cutout],
        observations: Sequence[Observation],
        means: Sequence[Callable[[int, float, float], Array]],
        features: Features,
        basis: SpatialBasis,
        prior: Prior,
        sampler: Sampler,
    ) -> None:
        self.cutouts, self.observations, self.means = cutouts, observations, means
        self.features, self.basis, self.prior, self.sampler = features, basis, prior, sampler
        self.snr = np.array([_signal_to_noise(cutout) for cutout in cutouts])
        self.order = np.argsort(-self.snr, kind="stable")
        self.leading = np.sort(self.order[:_N_LEADING])
        ratios = self.snr[self.leading].min(initial=np.inf).clip(1) / self.snr.clip(1)
        self.faintness = np.log10(ratios) + _FAINTNESS_STEP
        self.faintness[self.leading] = 0
        self.coordinates = np.array([(*o.position, o.exposure) for o in observations], float)
        self.sigmas = typical_variances(features)[Effect.SHARED].sqrt()
        fits = dict(zip(self.leading, thread_map(self._fit_alone, self.leading), strict=True))
        self.deviations = {star: deviation for star, (_, deviation, _) in fits.items()}

        def compress(star: int) -> StarBatch:
            likelihood, _, parameters = fits[star]
            return self._compress_leading(star, likelihood, parameters)

        self.leading_batches = list(thread_map(compress, self.leading))

    def _means_at(self, stars: Array) -> Array:
        seen = (self.observations[star] for star in stars)
        return np.array([self.means[int(each.exposure)](*each.position) for each in seen])

    def _fit_alone(self, star: int) -> tuple[Likelihood, Array, Array]:
        """Return a star's likelihood, its PSF minus the prior mean, and its (dx, dy, flux, sky)."""
        problem = linearise(self.cutouts[star], self.prior, self.sampler)
        (mean,) = self._means_at(np.array([star]))
        return marginalise_confusion(problem), problem.psf - mean, problem.parameters

    def _linearisation_psfs(
        self, stars: Array, means: Array, field: GaussianPosterior | None = None
    ) -> Array:
        """Estimate the PSFs (n, 128, 128) about which flux and position are linearised.

        `means` are the prior's PSFs at the stars. The estimate is the mean of a fitted `field`, or
        else that of the nearest leading stars. If each star's own PSF were used, the flux could
        compensate for a field that shrank to zero, and such a field would appear to fit.
        """
        if field is None:
            near = (_neighbours(self.coordinates, self.leading, star) for star in stars)
            return means + [np.mean([self.deviations[i] for i in some], 0) for some in near]
        functions = self.basis([self.observations[i] for i in stars])
        changes = self.features.combine(field.layout.weights(field.mean, functions))
        return self.prior.psf_grid.normalise(means + changes.cpu().numpy(), self.prior.norm_radius)

    def _batch(self, stars: Array, design: Tensor, data: Tensor) -> StarBatch:
        functions = self.basis([self.observations[i] for i in stars], self.faintness[stars])
        return StarBatch(design, data, functions, torch.from_numpy(stars))

    def _compress_leading(self, star: int, likelihood: Likelihood, parameters: Array) -> StarBatch:
        features, means = self.features, self._means_at(stars := np.array([star]))
        (psf,) = self._linearisation_psfs(stars, means)
        problem = LinearProblem.around(likelihood, self.prior, psf, parameters)
        design = problem.observe(features.coefficients, features.profiles).cpu()
        design, data = useful_directions(design, problem.residuals_of(means[0]).cpu(), self.sigmas)
        return self._batch(stars, design[None], data[None])

    def is_far_from(self, field: GaussianPosterior) -> bool:
        """Return whether a fitted field differs too much from the initial linearisation PSFs.

        The leading stars are not checked, since they are never linearised again. In a frame with no
        other stars, the fitted field is close to their own PSFs, which must not be used.
        """
        if not len(stars := self.order[_N_LEADING :: 1 + len(self.order) // _N_CHECKED]):
            return False
        means = self._means_at(stars)
        first, fitted = (self._linearisation_psfs(stars, means, each) for each in (None, field))
        first, fitted = (a / np.linalg.norm(a, axis=(1, 2), keepdims=True) for a in (first, fitted))
        return bool(np.quantile(np.linalg.norm(first - fitted, axis=(1, 2)), 0.9) > _MAX_DISTANCE)

    def batches(self, field: GaussianPosterior | None = None) -> list[StarBatch]:
        """Return all stars' compressed data, with the fainter ones linearised about any `field`."""
        features = self.features
        on_cpu = replace(
            features, coefficients=features.coefficients.cpu(), profiles=features.profiles.cpu()
        )

        def compress(stars: Array) -> StarBatch:
            psfs = self._linearisation_psfs(stars, means := self._means_at(stars), field)
            count = round(_DIRECTIONS_PER_ROOT * self.snr[stars[0]] ** 0.5) + N_SHAPES
            pixels = _Pixels([self.cutouts[i] for i in stars], psfs, self.sampler.operator)
            design, data, covariance = pixels.project(means, on_cpu, min(count, _MAX_DIRECTIONS))
            return self._batch(stars, design, data).with_noise(covariance)

        starts = range(_N_LEADING, len(self.order), _BATCH_SIZE)
        others = [self.order[start : start + _BATCH_SIZE] for start in starts]
        return [*self.leading_batches, *thread_map(compress, others)]


def _signal_to_noise(cutout: Cutout) -> float:
    """Estimate a star's signal to noise from its central pixels, without a PSF."""
    central = cutout.good & cutout.psf_grid.central
    if not central.any():
        return 0.0
    light = cutout.light[central] - np.median(cutout.light[cutout.good])
    return max(np.square(light * cutout.inverse_error[central]).sum() - central.sum(), 0) ** 0.5


def _neighbours(coordinates: Array, among: Array, star: int) -> Array:
    """Choose a star's nearest neighbours `among` some rows of (chip, x, y, exposure)."""
    chip, x, y, exposure = (coordinates[among] - coordinates[star]).T
    # Prefer the same exposure, and then the same chip. A lone star is its own neighbour.
    order = among[np.lexsort([np.hypot(x, y), chip != 0, exposure != 0])]
    return order[order != star][:_N_NEIGHBOURS] if len(order) > 1 else order


def useful_directions(design: Tensor, data: Tensor, sigmas: Tensor) -> tuple[Tensor, Tensor]:
    """Project whitened pixels onto the subspace in which they constrain the feature weights.

    The method is a truncated, blocked QR factorisation with column pivoting. `design` is (features,
    pixels), and `sigmas` (features,) are the weights' prior standard deviations. Returns the new
    design (directions, features) and data (directions,).
    """
    columns = design.float().contiguous()
    # Each column's squared norm outside the current span, relative to the useful minimum.
    units = (sigmas.float() * _MAX_USEFUL_ERROR) ** 2
    remaining = torch.linalg.vector_norm(columns, dim=1) ** 2 * units
    q, r, max_rank = columns[:0], columns.T[:0], min(design.shape)
    while count := min(_DIRECTIONS_AT_ONCE, int((remaining > 1).sum()), max_rank - len(q)):
        pivots = remaining.topk(count).indices
        new_q = torch.linalg.qr((columns[pivots] - product(r[:, pivots].T, q)).T).Q.T
        # Orthogonalise again, since nearly parallel columns lose orthogonality to rounding.
        new_q = torch.linalg.qr((new_q - product(product(new_q, q.T), q)).T).Q.T
        new_r = product(columns, new_q.T).T
        remaining = (remaining - new_r.square().sum(0) * units).index_fill(0, pivots, 0)
        q, r = torch.cat([q, new_q]), torch.cat([r, new_r])
    return r, q @ data.float()


class _Pixels:
    """The cutouts of n stars, with their positions fitted under approximate `psfs` (n, 128, 128).

    Each star's pixels are in units of its typical noise, and `weights` are their inverse errors.
    """

    def __init__(self, cutouts: Sequence[Cutout], psfs: Array, operator: str) -> None:
        self.cutouts, self.psfs, self.operator = cutouts, psfs, operator
        self.psf_grid: PSFGrid = cutouts[0].psf_grid
        weights = np.array([cutout.inverse_error for cutout in cutouts])
        units = weights.max((1, 2), keepdims=True).clip(1e-300)
        self.weights, self.light = weights / units, np.array([c.light for c in cutouts]) * units
        self.parameters = self._initial_parameters()
        for _ in range(_N_STEPS):
            self._step()

    def _initial_parameters(self) -> Array:
        """Estimate (dx, dy, flux, sky) with a matched filter on a 5x5 grid of offsets."""
        shifts, n = np.arange(-2, 3) * self.psf_grid.coarseness, len(self.light)
        stars = render_grid(self.psfs.mean(0), shifts, self.psf_grid).reshape(len(shifts) ** 2, -1)
        weights, light = np.square(self.weights).reshape(n, -1), self.light.reshape(n, -1)
        sky = np.ma.median(np.ma.array(light, mask=weights == 0), 1).filled(0)
        overlaps, norms = weights * (light - sky[:, None]) @ stars.T, weights @ stars.T**2 + 1e-30
        best = (overlaps / np.sqrt(norms)).argmax(1)
        flux = (overlaps / norms)[np.arange(n), best]
        return np.column_stack([shifts[best // len(shifts)], shifts[best % len(shifts)], flux, sky])

    def _columns(self) -> Array:
        """Return the whitened derivatives (n, 4, pixels) of the model by (dx, dy, flux, sky)."""
        images = star_jacobian(self.psfs, self.parameters, self.operator, self.psf_grid)
        return self._whiten(np.moveaxis(images, -1, 1))

    def _whiten(self, images: Array) -> Array:
        """Whiten images (n, m, size, size) into vectors (n, m, pixels), ignoring correlations."""
        return (images * self.weights[:, None].astype(images.dtype)).reshape(*images.shape[:2], -1)

    def _solve(self, columns: Array, precisions: Array) -> Array:
        """Fit the pixels with whitened `columns` (n, m, pixels), under a Gaussian prior."""
        normal = columns @ columns.mT
        np.einsum("nii->ni", normal)[...] += precisions + 1e-12
        gradient = columns @ self._whiten(self.light[:, None]).mT
        return np.linalg.solve(normal, gradient)[..., 0]

    def _step(self) -> None:
        """Take a Gauss-Newton step. The model is linear in flux and sky, so those are refitted."""
        coarseness = self.psf_grid.coarseness
        precisions = np.array([1, 1, 0, 0]) / (POSITION_PRIOR_SIGMA * coarseness) ** 2
        step = self._solve(self._columns(), precisions)
        shifts = self.parameters[:, :2] + step[:, :2].clip(-coarseness / 2, coarseness / 2)
        shifts = shifts.clip(-MAX_SHIFT * coarseness, MAX_SHIFT * coarseness)
        self.parameters = np.column_stack([shifts, step[:, 2:]])

    def project(
        self, means: Array, features: Features, count: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Project the pixels onto `count` directions, those of the first features.

        The directions are orthogonal to changes of position, flux and a sloping sky. Their response
        to every feature is exact, so that the features that were left out cause no bias. Returns
        the design (n, count, features), the data less the prior `means` (n, count), and the data's
        covariance (n, count, count).
        """
        n, size, profiles = len(means), self.psf_grid.cutout_size, features.profiles.numpy()
        matrices = axis_matrix(self.parameters[:, :2].T, self.operator, self.psf_grid)
        across, down = (matrices.astype(np.float32) @ profiles.T)[:, :, None]
        first = self._whiten(down @ features.coefficients[:count].numpy() @ across.mT)
        columns = self._columns()
        # The flux scales the design, so it must not be biased by an error of the PSF's shape.
        shapes = first[:, (features.family[:count] >= Family.SIZE).numpy()]
        precisions = np.zeros((n, 4 + shapes.shape[1]))
        precisions[:, 4:] = 1 / ((_SHAPE_SIGMA * self.parameters[:, 2:3]) ** 2 + 1e-12)
        flux = self._solve(np.concatenate([columns, shapes], 1), precisions)[:, 2, None, None]

        slopes = self._whiten(np.broadcast_to(np.indices((size, size)), (n, 2, size, size)) / size)
        spanning = np.concatenate([columns, slopes, first], 1, dtype=np.float32)
        axes = torch.linalg.qr(torch.from_numpy(spanning).mT).Q.mT.numpy()
        expected = flux * (matrices[1] @ means @ matrices[0].mT) + self.parameters[:, 3, None, None]
        residual = self._whiten((self.light - expected)[:, None]).astype(np.float32)
        data = residual @ axes.mT
        images = axes.reshape(n, -1, size, size)
        weights = images[:, -count:] * self.weights[:, None].astype(np.float32)
        responses = flux[..., None].astype(np.float32) * down.mT @ weights @ across
        design = product(torch.from_numpy(responses).flatten(2), features.coefficients.flatten(1).T)
        stars = matrices[1] @ self.psfs @ matrices[0].mT
        left = (residual - data @ axes).reshape(n, 1, size, size)
        covariance = torch.from_numpy(self._covariance(images, stars, left)[:, -count:, -count:])
        return design, torch.from_numpy(data[:, 0, -count:]), covariance.float()

    def _covariance(self, axes: Array, stars: Array, left: Array) -> Array:
        """Compute the covariance (n, m, m) of the projections on `axes` (n, m, size, size).

        The whitened pixels have the covariance `R + a W K W`, of correlated noise and of confusion.
        `K` is the autocorrelation of the PSF and `W` the weights. The amplitude `a` makes `rᵀ K r`
        equal its expectation, where `r` is the residual that the axes have `left`.
        """
        good, size = self.weights[:, None] > 0, self.psf_grid.cutout_size
        weights = self.weights[:, None].astype(np.float32)
        star_power = np.abs(fft.rfft2(stars[:, None].astype(np.float32))) ** 2
        kernel, noisy, noise_power = fft.irfft2(star_power), axes, np.ones_like(star_power)
        if any(cutout.correlation.size > 1 for cutout in self.cutouts):
            noise_power[:, 0] = [_power(cutout.correlation, size) for cutout in self.cutouts]
            floors = np.array([[c.floor_variance * c.inverse_error**2] for c in self.cutouts])
            roots = np.sqrt((1 - floors).clip(0, 1) * good, dtype=np.float32)
            noisy = axes + roots * _filter(roots * axes, noise_power - 1)
        filtered, confused = (
            _filter(axes, star_power),
            weights * _filter(weights * axes, star_power),
        )
        of_filter, of_noise, of_confusion = (_inner(axes, a) for a in (filtered, noisy, confused))

        def expectation(whole: Array, applied: Array, projected: Array) -> Array:
            """Return trace(K (I - P) C (I - P)) from trace(K C), where P projects on the axes."""
            cross = np.einsum("nmyx,nmyx->n", filtered, applied)
            return whole.ravel() - 2 * cross + (of_filter * projected).sum((1, 2))

        per_pixel = fft.irfft2(star_power * noise_power)[..., 0, 0]
        noise = expectation(per_pixel * good.sum((2, 3)), noisy, of_noise)
        whole = _inner(weights, _filter(weights, fft.rfft2(kernel**2)))
        unit = expectation(whole, confused, of_confusion).clip(1e-30)
        amplitudes = (_inner(left, _filter(left, star_power)).ravel() - noise) / unit
        # One star's estimate is noisy, so a low one is raised to the median of the batch.
        amplitudes = np.maximum(amplitudes, max(np.median(amplitudes), 0))
        return of_noise + amplitudes[:, None, None] * of_confusion


def _power(correlation: Array, size: int) -> Array:
    """Return the power spectrum, in the layout of `rfft2`, of noise with this correlation."""
    lags = np.arange(len(correlation)) - len(correlation) // 2
    waves = np.exp(2j * np.pi * np.outer(np.arange(size), lags) / size)
    return (waves @ correlation @ waves[: size // 2 + 1].T).real.clip(MIN_POWER)


def _filter(images: Array, transfer: Array) -> Array:
    """Multiply the Fourier transforms of images by a `transfer` function."""
    return fft.irfft2(fft.rfft2(images) * transfer)


def _inner(first: Array, second: Array) -> Array:
    """Return the inner products (n, m, m) of two stacks of images (n, m, size, size)."""
    return first.reshape(*first.shape[:2], -1) @ second.reshape(*second.shape[:2], -1).mT
