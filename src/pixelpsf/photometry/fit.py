"""The local fit of each target and of the sources that overlap it, for a batch of stamps at once.

    light = sum of flux * PSF(x, y) + constant + modesᵀ u + backgroundᵀ v + noise,   u, v ~ N(0, I)

The PSF's modes and a smooth background are marginalised along with the neighbours' fluxes and
positions. Each Gauss-Newton step solves this linear-Gaussian problem exactly. The modes scale with
the fluxes but are held fixed within a step, since otherwise the fit would favour too much flux.
"""

import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from pixelpsf.images.correlation import variance_of_sum
from pixelpsf.inference.background import background_bases, smooth_field_basis
from pixelpsf.inference.linear import max_evidence_variance
from pixelpsf.photometry.confusion import elongations
from pixelpsf.photometry.stamps import N_MODES, Stamps
from pixelpsf.psf.grid import FWHM_PER_SIGMA, Array

# The signal to noise above which a source's position is fitted. Below it the position is held.
DETECTION_SNR = 5.0
# Each pixel of the target's light has this fractional error, in addition to the PSF's modes, and
# each pixel of a neighbour's light has the second.
PIXEL_ERROR, NEIGHBOUR_ERROR = 0.01, 0.03
# A step without the PSF's modes allows this larger fractional error.
_PLAIN_PIXEL_ERROR = 0.05
# The factors by which the PSF's uncertainty may be inflated to explain the residuals in the core,
# and the excess of chi-square, in standard deviations, that is tolerated without inflation.
_INFLATIONS, _MISFIT_SIGMA = 2 ** np.arange(0, 5.1, 0.5), 2.0
# The maximum position step in units of the PSF's width. The linearisation fails for larger steps.
_MAX_STEP = 0.4
# The number of steps without the modes and the background, and the number with them.
_FIRST_STEPS, _FULL_STEPS = 2, 3
# A pixel is masked as an outlier above this many sigma, but at most this many pixels in each step.
_OUTLIER_SIGMA, _OUTLIERS_PER_STEP = 5.0, 3
# The gain in log evidence that a background needs. A spurious one costs a little precision, while a
# missed one biases the flux.
_LOG_ODDS = 3.0
# The number of basis images in each kind of background.
_BACKGROUND_MODES = 48
# Sizes in PSF widths: a galaxy's finest structure and its scale length, and the spacing of the grid
# of unresolved sources.
_GALAXY_DETAIL, _GALAXY_SCALE, _SOURCE_SPACING = 1.2, 4.0, 0.7
# The prior on a source that has not changed since the reference frame: the fractional standard
# deviation of its flux, and that of its position in PSF widths.
_STEADY_FLUX, _STEADY_SHIFT = 0.02, 0.02
# The relative ridge that keeps sources that cannot be told apart from making the fit singular.
_RIDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Setting:
    """What all stamps of an image share. Lengths are in pixels."""

    half: int  # Stamps have 2 half + 1 pixels a side.
    width: float  # The size of the PSF's finest structure, which is usually its FWHM.
    core_radius: float  # The radius within which the fit's quality is judged.
    correlation: Array  # The noise correlation between pixels; see `images.correlation`.
    pixel_error: float = PIXEL_ERROR

    @cached_property
    def offsets(self) -> Array:
        """The (x, y) of each pixel from the stamp's centre, (2, pixels)."""
        return np.indices((2 * self.half + 1,) * 2)[::-1].reshape(2, -1) - self.half


@lru_cache(4)
def _backgrounds(half: int, width: float) -> Array:
    """Make the basis images (kinds, modes, pixels) of a nebula, a galaxy and unresolved sources."""
    size, axis = 2 * half + 1, np.arange(-half, half + 1)
    _, nebula, _, _ = background_bases(size)
    # The basis's own cache is bypassed, since it would grow with every frame of a series.
    fine = smooth_field_basis.__wrapped__(size, _GALAXY_DETAIL * width).reshape(-1, size**2)
    envelope = np.exp(-np.hypot(axis, axis[:, None]).ravel() / (_GALAXY_SCALE * width))
    galaxy = np.vstack([envelope * fine, np.linalg.norm(fine, axis=0).mean() * (envelope - 1)])
    nodes = width * _SOURCE_SPACING * np.arange(-4, 5)
    bumps = np.exp(-0.5 * ((axis - nodes[:, None]) * FWHM_PER_SIGMA / width) ** 2)
    kinds = nebula.reshape(-1, size**2), galaxy, np.kron(bumps, bumps)
    return np.array([_leading(images, _BACKGROUND_MODES) for images in kinds], np.float32)


def _leading(images: Array, count: int) -> Array:
    """Return the `count` leading principal components of some basis images, padded with zeros."""
    axes = np.linalg.eigh(images @ images.T).eigenvectors.T[::-1][:count]
    return np.pad(axes @ images, [(0, count - len(axes)), (0, 0)])


class Whitener:
    """Whitens images under the covariance `C = diag(noise + error) - error errorᵀ / sum(error)`.

    This is independent noise plus independent errors of the PSF that are constrained to sum to
    zero, so they move light but conserve it. A fit with these weights tends to an aperture for a
    bright star and to a matched filter for a faint one. By the Sherman-Morrison formula, `C⁻¹` is a
    diagonal plus a term of rank one, which becomes one extra whitened pixel.
    """

    def __init__(self, noise: Array, error: Array, good: Array) -> None:
        weights = good / (noise + error)
        total = np.where(good, weights * error * noise, error).sum(-1, keepdims=True)
        self.roots = np.sqrt(weights).astype(np.float32)
        self.sums = (weights * error / np.sqrt(total + 1e-30)).astype(np.float32)

    def __call__(self, images: Array) -> Array:
        """Map images (n, m, pixels) to whitened vectors (n, m, pixels + 1)."""
        vectors = np.empty((len(self.roots), images.shape[-2], images.shape[-1] + 1), np.float32)
        np.multiply(images, self.roots[:, None], out=vectors[..., :-1])
        vectors[..., -1:] = images @ self.sums[..., None]
        return vectors

    def transpose(self, vectors: Array) -> Array:
        """Map whitened vectors (n, pixels + 1) to the weights (n, pixels) that they give pixels."""
        return vectors[:, :-1] * self.roots + vectors[:, -1:] * self.sums


class GroupFit:
    """The state of the fit to a batch of stamps. The constructor runs the fit.

    The unknowns of each step are, in order: for each source, the change of its flux and the changes
    of its x and y; the constant; and the weights of the `nuisance` images.
    """

    def __init__(self, stamps: Stamps, setting: Setting) -> None:
        self.stamps, self.setting = stamps, setting
        n, self.k = stamps.flux.shape
        self.light, self.good = stamps.light.reshape(n, -1), stamps.mask.reshape(n, -1) == 0
        self.positions, self.flux = stamps.start.copy(), stamps.flux.copy()
        self.free = stamps.movable & (self.flux != 0)
        self.nuisance = np.zeros((n, 0, self.light.shape[1]), np.float32)
        self.detail, self.inflation = np.zeros_like(self.light), np.ones(n)
        self.pixel_error = _PLAIN_PIXEL_ERROR
        for _ in range(_FIRST_STEPS):
            self._linearise()
            self._move()

        self.pixel_error = setting.pixel_error
        uncertainty = stamps.render_uncertainty(self.positions, self.flux)
        self.modes, self.detail = uncertainty[:, :-1], uncertainty[:, -1] ** 2
        self.nuisance = self.modes
        self._linearise()
        background = self._choose_background()
        for step in range(_FULL_STEPS):
            modes = self.modes * self.inflation[:, None, None].astype(np.float32)
            self.nuisance = np.concatenate([modes, background], 1)
            self._linearise()
            if step == 0:  # Later, a wider prior on the PSF would absorb a pair's elongation.
                self.elongation = self._evidence(elongations(self.star.reshape(stamps.light.shape)))
            if step < _FULL_STEPS - 1:
                self._inflate(self._mask_outliers())
            self._move(last=step == _FULL_STEPS - 1)

    def plain(self) -> "GroupFit":
        """Fit again without modes or background, so that all frames weight their pixels alike."""
        fit = copy.copy(self)
        fit.nuisance, fit.detail = self.nuisance[:, :0], 0 * self.detail
        fit.pixel_error, fit.inflation = _PLAIN_PIXEL_ERROR, np.ones(len(self.flux))
        for _ in range(_FIRST_STEPS):
            fit._linearise()
            fit._move(last=True)
        return fit

    def _linearise(self) -> None:
        """Render the model at the current parameters, and solve for the next step."""
        stamps, setting, n = self.stamps, self.setting, len(self.flux)
        images = stamps.render(self.positions)
        self.star, flux = images[:, 0, 0].copy(), self.flux.astype(np.float32)
        sources = flux[..., None] * images[:, :, 0]
        self.own, model = sources[:, 0], sources.sum(1)
        # The variance comes from the model, since that of the data favours pixels that fluctuate
        # low.
        self.photons = stamps.photons.reshape(n, -1) + stamps.slope * np.abs(model)
        # Correlated noise is treated as white noise that has the same power on large scales.
        self.noise = self.photons * setting.correlation.sum() + stamps.other_errors.reshape(n, -1)
        self.noise += (NEIGHBOUR_ERROR * (model - self.own)) ** 2
        self.error = (self.pixel_error * self.own) ** 2 + self.detail
        self.whiten = Whitener(self.noise, self.inflation[:, None] ** 2 * self.error, self.good)

        images[:, :, 1:] *= (flux * self.free)[..., None, None]
        constant = np.ones_like(self.light[:, None])
        self.columns = np.concatenate(
            [images.reshape(n, 3 * self.k, -1), constant, self.nuisance], 1
        )
        self.design = self.whiten(self.columns)
        # Positions have a Gaussian prior about where they are listed. The fluxes' prior is flat.
        prior = np.full((n, self.k, 3), stamps.search_radius**-2)
        prior[..., 0] = ~stamps.present
        pull = np.zeros_like(prior)
        steady = stamps.steady & stamps.present
        prior[steady, 0] = (_STEADY_FLUX * stamps.flux[steady]) ** -2
        prior[steady, 1:] = (_STEADY_SHIFT * setting.width) ** -2
        pull[..., 0] = prior[..., 0] * (stamps.flux - self.flux)
        pull[..., 1:] = prior[..., 1:] * (stamps.listed - self.positions) * self.free[..., None]
        precision = np.ones(self.design.shape[:2])
        precision[:, : 3 * self.k], precision[:, 3 * self.k] = prior.reshape(n, -1), 0
        normal = (self.design @ self.design.mT).astype(float)
        np.einsum("nii->ni", normal)[...] *= 1 + _RIDGE
        np.einsum("nii->ni", normal)[...] += precision + 1e-20
        self.covariance = np.linalg.inv(normal)
        data = self.whiten((self.light - model)[:, None])
        gradient = (self.design @ data.mT)[..., 0].astype(float)
        gradient[:, : 3 * self.k] += pull.reshape(n, -1)
        self.step = (self.covariance @ gradient[..., None])[..., 0]
        self.residual = self.light - model - (self.step[:, None].astype("f4") @ self.columns)[:, 0]

    def _move(self, last: bool = False) -> None:
        """Apply the step. Unless it is the last, free the positions of the detected sources."""
        stamps, setting = self.stamps, self.setting
        step = self.step[:, : 3 * self.k].reshape(-1, self.k, 3)
        self.flux = self.flux + step[..., 0]
        moves = step[..., 1:].clip(-_MAX_STEP * setting.width, _MAX_STEP * setting.width)
        shifts = self.positions + moves - stamps.listed
        distances = np.linalg.norm(shifts, axis=-1, keepdims=True)
        shifts *= np.minimum(stamps.search_radius / np.maximum(distances, 1e-9), 1)
        if not last:
            # This error leaves out blending, so that a detected source stays free beside another.
            information = np.square(self.design[:, : 3 * self.k : 3]).sum(-1)
            errors = np.sqrt(np.einsum("nii->ni", self.covariance)[:, : 3 * self.k : 3])
            errors = np.minimum(errors, 2 / np.sqrt(information + 1e-30))
            self.free = stamps.movable & (np.abs(self.flux) > DETECTION_SNR * errors)
        self.positions = stamps.listed + shifts * self.free[..., None]

    def _project(self, images: Array) -> tuple[Array, Array, Array]:
        """Whiten trial images, and return them, their overlaps with the unknowns, and their scores.

        A score is the derivative of the log evidence by the amplitude of the trial image.
        """
        vectors = self.whiten(images)
        scores = (vectors @ self.whiten(self.residual[:, None]).mT)[..., 0]
        return vectors, (vectors @ self.design.mT).astype(float), scores

    def _evidence(self, images: Array) -> tuple[Array, Array]:
        """Return the gradient and curvature of the log evidence in the amplitudes of images."""
        vectors, overlaps, scores = self._project(images)
        return scores, vectors @ vectors.mT - overlaps @ self.covariance @ overlaps.mT

    def test(self, images: Array) -> tuple[Array, Array]:
        """Return the significance of adding each image alone, and its effect on the flux."""
        vectors, overlaps, scores = self._project(images)
        absorbed, norms = overlaps @ self.covariance, np.square(vectors).sum(-1)
        information = np.maximum(norms - (absorbed * overlaps).sum(-1), 1e-5 * norms + 1e-30)
        return scores / np.sqrt(information), -absorbed[..., 0] * scores / information

    def _choose_background(self) -> Array:
        """Choose the kind and amplitude of background that maximise each stamp's evidence.

        Returns the scaled basis images, which are zero for a flat sky.
        """
        kinds = _backgrounds(self.setting.half, self.setting.width)
        odds, variances = np.zeros((2, len(kinds), len(self.flux)))
        for kind, images in enumerate(kinds):
            scores, normal = self._evidence(images[None])
            # Stamps with no excess of power cannot pass, and skip the slow decomposition.
            for n in np.flatnonzero(np.square(scores).sum(1) > np.einsum("nii->n", normal)):
                variances[kind, n], odds[kind, n], _ = max_evidence_variance(normal[n], scores[n])
        best, stamps = odds.argmax(0), np.arange(len(self.flux))
        amplitudes = np.sqrt(variances[best, stamps]) * (odds[best, stamps] > _LOG_ODDS)
        return kinds[best] * amplitudes[:, None, None].astype(np.float32)

    @property
    def distances(self) -> Array:
        """Each pixel's distance from the target, (n, pixels)."""
        return np.linalg.norm(self.setting.offsets - self.positions[:, 0, :, None], axis=1)

    @property
    def core(self) -> Array:
        """Marks the unmasked pixels within the core of the target, (n, pixels)."""
        return self.good & (self.distances < self.setting.core_radius)

    @property
    def variance(self) -> Array:
        """The variance of each pixel from the noise and from the PSF's errors, (n, pixels)."""
        return self.noise / self.setting.correlation.sum() + self.error

    @property
    def sky(self) -> Array:
        """The fitted constant plus the background at the centre of each stamp."""
        terms = (self.step * self.columns[..., self.light.shape[1] // 2])[:, 3 * self.k :]
        return terms[:, 0] + terms[:, 1 + N_MODES :].sum(1)

    def _mask_outliers(self) -> Array:
        """Mask the pixels that disagree most with a fit to the rest. Mark stamps with any."""
        design = self.design[..., :-1]
        leverage = ((self.covariance.astype("f4") @ design) * design).sum(1).clip(0, 0.99)
        sigmas = np.abs(self.residual) * self.whiten.roots / np.sqrt(1 - leverage)
        # If the whole core fits badly, no single pixel is to blame.
        typical = np.ma.median(np.ma.array(sigmas, mask=~self.core), 1).filled(1).clip(1)
        worst = np.sort(sigmas, 1)[:, -_OUTLIERS_PER_STEP - 1].clip(0.7 * sigmas.max(1))
        self.good = self.good & (sigmas <= np.maximum(_OUTLIER_SIGMA * typical, worst)[:, None])
        return sigmas.max(1) > _OUTLIER_SIGMA * typical

    def _inflate(self, had_outliers: Array) -> None:
        """Raise the PSF's uncertainty until the residuals in each target's core are acceptable."""
        core, squares = self.core, self.residual**2 * self.setting.correlation.sum()
        variances = self.noise[:, None] + _INFLATIONS[:, None] ** 2 * self.error[:, None]
        chi2, count = ((squares * core)[:, None] / variances).sum(-1), core.sum(1, keepdims=True)
        too_high = chi2[:, :-1] > count + _MISFIT_SIGMA * np.sqrt(2 * count)
        needed = np.where(had_outliers | ~self.free[:, 0], 1, _INFLATIONS[too_high.sum(1)])
        self.inflation = np.maximum(self.inflation, needed)

    def errors(self, unknown: int) -> tuple[Array, Array]:
        """Return the total error and the photon noise of the target's flux (0), x (1) or y (2).

        The fit treats the noise as white, so the photon noise is propagated through the pixels'
        weights again, with its true correlation.
        """
        response = self.covariance[:, unknown]
        weights = self.whiten.transpose((response[:, None].astype("f4") @ self.design)[:, 0])
        errors = (weights * np.sqrt(self.photons)).reshape(self.stamps.light.shape)
        photons = variance_of_sum(errors, self.setting.correlation)
        assumed = np.square(errors).sum((1, 2)) * self.setting.correlation.sum()
        return np.sqrt((response[:, unknown] - assumed).clip(0) + photons), np.sqrt(photons)

    def blank_errors(self) -> Array:
        """Return the error that a matched filter would give each target if it had no flux."""
        photons = self.stamps.photons.reshape(self.light.shape)
        weights = self.good * self.star / photons
        weights /= (weights * self.star).sum(1, keepdims=True) + 1e-30
        errors = (weights * np.sqrt(photons)).reshape(self.stamps.light.shape)
        return np.sqrt(variance_of_sum(errors, self.setting.correlation))
