"""Batches of small square images (*stamps*) around targets, and the PSFs that are fitted to them.

Each stamp holds a *group*: its target first, and then the sources that overlap the target. There
are n stamps of `size` pixels a side, and groups are padded to k sources. Positions are (x, y) in
pixels from the stamp's central pixel.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from pixelpsf.psf.draws import PSFDraws
from pixelpsf.psf.grid import PSF_CENTRE, Array, PSFGrid
from pixelpsf.psf.modes import residual_modes

# The number of PSF modes that are fitted. The variance of the other modes is treated as noise.
N_MODES = 32
# Stars constrain the PSF's wings poorly, so the wings can be further off than the field's modes
# allow. They get this fractional uncertainty, which ramps up over each of these ranges of radius,
# in units of the PSF array's half-width.
_WING_UNCERTAINTY, _WING_RAMPS = 0.25, ((0.25, 0.4), (0.35, 0.55), (0.5, 0.75), (0.7, 1.0))
# Modes are ranked by their effect on a star whose sky is this fraction of its peak.
_RANKING_SKY = 0.003
# The number of sources in a group that the modes are applied to: the target and the brightest.
_SOURCES_WITH_MODES = 4
# A mosaic's PSF is extrapolated linearly over at most this many pixels of the source's position.
_MAX_DRIFT = 0.3
# Maps the powers (1, t, t², t³) to the weights of four consecutive cubic B-spline coefficients.
_B_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def uncertainty_images(draws: PSFDraws) -> Array:
    """Compress a PSF's uncertainty to `N_MODES` modes, followed by the RMS of all the rest.

    The result is (N_MODES + 1, 128, 128), and includes the extra uncertainty of the wings.
    """
    psf_grid, mean = PSFGrid(draws.oversampling), draws.image()
    radii = psf_grid.radii[1:, 1:] / psf_grid.cutout_centre
    wings = mean * [np.interp(radii, span, (0, _WING_UNCERTAINTY)) for span in _WING_RAMPS]
    wings -= psf_grid.enclosed_flux(wings, draws.norm_radius)[:, None, None] * mean
    rest = residual_modes(draws.psf[:N_MODES], mean, draws.modes)
    modes = np.concatenate([draws.modes, rest, wings], dtype=np.float32)
    modes = np.pad(modes, [(0, max(N_MODES - len(modes), 0)), (0, 0), (0, 0)])
    weighted = (modes / np.sqrt(mean.clip(0) + _RANKING_SKY * mean.max())).reshape(len(modes), -1)
    axes = np.linalg.eigh(weighted @ weighted.T).eigenvectors.T[::-1].astype(np.float32)
    modes = np.tensordot(axes, modes, 1)
    images = np.concatenate([modes[:N_MODES], [np.linalg.norm(modes[N_MODES:], axis=0)]])
    return np.pad(images, [(0, 0), (1, 0), (1, 0)], "edge")


def spline_coefficients(images: Array) -> Array:
    """Convert PSF images (..., 128, 128) to the coefficients of their cubic B-splines."""
    for axis in (-2, -1):
        images = ndimage.spline_filter1d(images, axis=axis, output=np.float32)
    return images


@dataclass(frozen=True, eq=False)
class Stamps:
    """The pixels and the groups of sources of a batch of targets. Images are (n, size, size)."""

    psf_grid: PSFGrid
    centres: Array  # (n, 2), the (x, y) of each stamp's central pixel on the scene's canvas.
    light: Array  # The data, less the smooth sky and all sources that are not in the group.
    photons: Array  # The variance from the sky and from those other sources' photons.
    other_errors: Array  # The variance from errors in the subtraction of those other sources.
    mask: Array
    surroundings: Array  # Larger stamps, less only the sky and the target; NaN off the image.
    slope: float  # The variance that one unit of light adds to a pixel.
    listed: Array  # (n, k, 2), where each source was listed, or else detected.
    start: Array  # (n, k, 2), the positions at which the fit starts.
    flux: Array  # (n, k), the fluxes at which the fit starts.
    steady: Array  # (n, k), true if another frame of a series gave the flux and the position.
    present: Array  # (n, k), false for padding.
    movable: Array  # (n, k), false if the position is forced.
    # The `spline_coefficients` of m PSFs, (m, 1, 128, 128). On a mosaic, the PSF's derivatives by
    # the source's x and y follow, since the exposures' pixels stay in place as the source moves.
    psfs: Array
    psf_index: Array  # (n, k), which of the `psfs` each source has.
    search_radius: float  # How far in pixels a source may move from its listed position.
    uncertainties: Sequence[Array]  # The `uncertainty_images` of each target's PSF.

    @property
    def size(self) -> int:
        return self.light.shape[-1]

    def _windows(self, images: Array, taps: int) -> tuple[Array, int]:
        """View images (..., 128, 128) as the stamps that start at each sample, with zeros beyond.

        Returns the view (..., row, column, size, size), and the index of the stamp that is centred
        on the PSF.
        """
        step, half = self.psf_grid.oversampling, self.size // 2
        margin = max(step * (half + self.reach) + taps - PSF_CENTRE, 0)
        padded = np.pad(images, [(0, 0)] * (images.ndim - 2) + [(margin, margin)] * 2)
        windows = sliding_window_view(padded, (2 * step * half + 1,) * 2, (-2, -1))
        return windows[..., ::step, ::step], PSF_CENTRE + margin - step * half

    @cached_property
    def reach(self) -> int:
        """A bound in pixels on each source's offset from its stamp's centre, along an axis."""
        return int(np.abs(self.listed).max() + self.search_radius + 1)

    @cached_property
    def _psf_windows(self) -> tuple[Array, int]:
        return self._windows(self.psfs, 4)

    def render(self, positions: Array) -> Array:
        """Render each source at unit flux, with its derivatives by x and y: (n, k, 3, pixels)."""
        windows, centre = self._psf_windows
        step, present = self.psf_grid.oversampling, self.present
        # All pixels of a stamp have the same offset from the samples, and so the same weights.
        first, t = np.divmod(centre - step * positions[present], 1)
        x, y = first.astype(int).T[..., None] + np.arange(-1, 3)
        values = np.stack([t**0, t, t**2, t**3], -1) @ _B_SPLINE
        slopes = np.stack([0 * t, t**0, 2 * t, 3 * t**2], -1) @ _B_SPLINE * -step
        along_x = np.stack([values[:, 0], slopes[:, 0], values[:, 0]], 1)
        along_y = np.stack([values[:, 1], values[:, 1], slopes[:, 1]], 1)
        weights = (along_y[..., None] * along_x[:, :, None]).reshape(-1, 3, 16).astype(np.float32)
        index = self.psf_index[present][:, None, None]
        stars, *drifts = (
            weights @ windows[index, plane, y[:, :, None], x[:, None]].reshape(len(x), 16, -1)
            for plane in range(self.psfs.shape[1])
        )
        moves = (positions - self.start)[present].clip(-_MAX_DRIFT, _MAX_DRIFT)
        for axis, drift in enumerate(drifts):
            stars += moves[:, axis, None, None] * drift
            stars[:, 1 + axis] += drift[:, 0]
        images = np.zeros((*present.shape, 3, self.size**2), np.float32)
        images[present] = stars
        return images

    def render_uncertainty(self, positions: Array, flux: Array) -> Array:
        """Render the `uncertainty_images` on the brightest sources: (n, N_MODES + 1, pixels).

        The sources of a group share the modes' weights, since they share the PSF's errors. Linear
        interpolation is accurate enough for these small corrections.
        """
        images = np.zeros((len(flux), N_MODES + 1, self.size, self.size), np.float32)
        ranks = np.argsort(-np.abs(flux[:, 1:]), 1, kind="stable")[:, : _SOURCES_WITH_MODES - 1] + 1
        distinct = {id(modes): modes for modes in self.uncertainties}
        views = {key: self._windows(modes, 2) for key, modes in distinct.items()}
        for stamp, modes in enumerate(self.uncertainties):
            windows, centre = views[id(modes)]
            for source in (s for s in (0, *ranks[stamp]) if self.present[stamp, s]):
                (x, y), (s, t) = np.divmod(
                    centre - self.psf_grid.oversampling * positions[stamp, source], 1
                )
                weights = flux[stamp, source] * np.outer([1 - t, t], [1 - s, s])
                for (j, i), weight in np.ndenumerate(weights.astype(np.float32)):
                    images[stamp] += weight * windows[:, int(y) + j, int(x) + i]
        return images.reshape(len(flux), N_MODES + 1, -1)
