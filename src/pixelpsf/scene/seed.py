"""Find a first group of stars (the *seed*) without a PSF, and stack them into an initial PSF.

Stars share one shape, which may vary smoothly with position. Galaxies and cosmic rays do not.
"""

from dataclasses import dataclass

import numpy as np
import scipy
from astropy.table import Table, vstack
from scipy import fft, ndimage, special

from pixelpsf.images.frame import Frame
from pixelpsf.prior.templates.widths import centring_window_for, psf_grid_for
from pixelpsf.psf.grid import FINE, HALO_POWER, PSF_SIZE, Array, PSFGrid
from pixelpsf.psf.rendering import moffat_pixels
from pixelpsf.scene.canvas import Canvas, nearest_distances, squares_around, tiles, within
from pixelpsf.scene.locus import LOCUS_FUNCTIONS, fit_locus, normal_logpdf
from pixelpsf.scene.moments import BINNINGS, measure_peaks, model_shape
from pixelpsf.scene.peaks import DETECTION_SIGMA, convolve, mask_cosmic_rays, sharpness_limits
from pixelpsf.scene.psf_model import PSF, spatial_functions

# The sharpest PSF assumed for any camera: a Moffat profile with a FWHM of 0.87 pixel.
_SHARPEST_PSF = moffat_pixels(FINE.offsets, FINE.offsets, 1, 4, np.inf)
# To limit the run time: the maximum numbers of peaks collected, compared per binning, and stacked.
_ENOUGH_PEAKS, _MAX_COMPARED, _MAX_STACKED = 500, 150, 30
# The number of tiles of a large frame to search to check an expected PSF or the quality flags.
CONFIRMATION_TILES = 3
# The standard deviations of (log size, e1, e2) among similar non-stellar sources, and among PSFs.
_NON_STELLAR_SIGMA, _PSF_SIGMA = np.array([0.15, 0.05, 0.05]), np.array([0.3, 0.04, 0.04])
# The maximum change in the log major-axis width of a known camera's PSF due to focus and jitter.
_LIBRARY_TOLERANCE = 0.15
# The log odds of being stars that a group of like-shaped sources needs to override the camera's
# template PSF, if the group is wider than the template and if it is sharper.
_WIDER_LOG_ODDS, _SHARPER_LOG_ODDS = 3.0, 30.0
# The maximum ellipticity and minimum S/N for accepting a single star that is not part of a group.
_SINGLE_ELLIPTICITY, _SINGLE_SNR = 0.08, 45.0
# In log width: sources within the first value of a single star are also taken as stars, and other
# round sources within the second make the star ambiguous.
_SINGLE_TOLERANCE, _SINGLE_GAP = 0.015, 0.22
_GAUSSIAN_KURTOSIS = 2
# Penalties on a group's log odds of being stars, per source and per source without wings, because
# galaxies and cosmic rays also resemble each other. With these, galaxies were taken for stars in 1
# of 60 simulated starless frames.
_MEMBER_LOG_ODDS, _RAY_LOG_ODDS = 0.15, 1.0
# The minimum number of stars for which a median stack removes neighbours at different offsets.
_ROBUST_STACK = 6
# Relative to a star's peak: the minimum height of a neighbour in a stack of few stars, and of a
# neighbour that all stars have at the same offset.
_MIN_NEIGHBOUR, _MIN_SHARED_NEIGHBOUR = 0.1, 0.02


@dataclass(frozen=True, eq=False)
class Seed:
    """The first group of stars found in a frame, which are stacked into the initial PSF."""

    stars: Table  # Rows of the table from `measure_peaks`, by decreasing S/N.
    log_odds: float  # Log odds of stars against a chance resemblance; 0 for a single star.

    @property
    def coords(self) -> Array:
        """The stars' (chip, x, y), (n, 3)."""
        return self.stars["place"].value

    @property
    def shape(self) -> Array:
        """The stars' median (log sigma in pixels, e1, e2)."""
        return np.median(self.stars["shape"], axis=0)

    @property
    def length(self) -> float:
        """The Gaussian sigma of the stars along their major axis, in pixels."""
        return float(np.exp(self.shape[0] + np.hypot(*self.shape[1:])))

    def contradicts(self, library: PSF) -> bool:
        """Return whether these are certainly stars and differ in shape from the template PSF."""
        size, *ellipticity = self.shape - model_shape(library.kernel())
        # Stars cannot be sharper than the template, so sharper sources are probably cosmic rays.
        needed = _SHARPER_LOG_ODDS if size < 0 else _WIDER_LOG_ODDS
        return self.log_odds > needed and abs(size) + np.hypot(*ellipticity) > _LIBRARY_TOLERANCE


def default_sharpness_limits(frame: Frame) -> Array:
    """Return `sharpness_limits` that the stars of any camera satisfy, including Bayer sensors."""
    return sharpness_limits(_SHARPEST_PSF, FINE, frame.coverage**0.5)


def find_seed(
    frame: Frame, limits: Array, listed: Array | None, max_tiles: int | None
) -> Seed | None:
    """Find the group of sources whose shapes agree too well for them to be anything but stars.

    `limits` are the `sharpness_limits` used to mask cosmic rays. If `listed` gives rows of 0-based
    (chip, x, y), only those sources are considered, and some are assumed to be stars. At most
    `max_tiles` tiles of the frame are searched (None for no limit). Return the most probable group
    if its odds are at least even, otherwise a single convincing star, otherwise None.
    """
    parts: list[Table] = []
    for canvas, corners in tiles(frame, max_tiles):
        mask_cosmic_rays(canvas, limits)
        peaks = measure_peaks(canvas, frame.typical_chip.noise.correlation, listed)
        coords = peaks["place"].value
        wanted = within(coords, corners)
        if listed is not None:
            wanted &= nearest_distances(coords, listed) < 2 + np.exp(peaks["shape"].value[:, 0])
        parts.append(peaks[wanted])
        if sum(np.count_nonzero(part["binning"] == 1) for part in parts) > _ENOUGH_PEAKS:
            break
    peaks = vstack(parts)
    if not len(peaks):
        return None
    peaks = peaks[np.argsort(-peaks["snr"], kind="stable")]
    winged = peaks[~peaks["wingless"]]
    pools = [winged[winged["binning"] == b] for b in BINNINGS if b in winged["binning"]]
    # Peaks without wings may be very sharp stars or cosmic rays, so try with and without them.
    if peaks["wingless"].any():
        pools.insert(0, peaks[peaks["binning"] == 1])
    groups = [_likeliest_group(pool[:_MAX_COMPARED], frame) for pool in pools]
    best = max(groups, key=lambda group: group.log_odds)
    if best.log_odds < 0 and listed is None:
        return _single_star(pools[0][: 2 * _MAX_COMPARED])
    if not len(best.stars):
        return Seed(peaks[peaks["binning"] == peaks["binning"].min()], 0.0)
    # The halves of a double image also form a group, so prefer a group that contains the best one.
    for group in groups:
        if len(group.stars) > 1 and _contains(group, best):
            best = group
    return best


def _contains(whole: Seed, part: Seed) -> bool:
    """Return whether most sources of `part` are off-centre components of the sources of `whole`."""
    near, far = np.quantile(nearest_distances(part.coords, whole.coords), (0.2, 0.6))
    return bool(np.exp(part.shape[0]) / 2 < near and far < 2 * whole.length)


def _likeliest_group(peaks: Table, frame: Frame) -> Seed:
    """Fit a stellar locus to peaks, using a kernel density estimate of all shapes for non-stars."""
    terms, errors, coords, snr = (peaks[name].value for name in ("shape", "error", "place", "snr"))
    errors = np.repeat(errors[:, None], 3, 1)

    def pairwise_logpdf(sigma: Array | float) -> Array:
        return normal_logpdf(terms[:, None] - terms, (sigma**2 + errors**2)[:, None])

    others = special.logsumexp(pairwise_logpdf(_NON_STELLAR_SIGMA), 1) - np.log(len(peaks))
    alike = pairwise_logpdf(0.025) > others[:, None]
    alike &= alike.T
    # Start the fit from three sets: the densest group, the sharpest group, and all sources.
    smallest = np.where(alike.sum(0) > 2, terms[:, 0], np.inf).argmin()
    every, seeds = np.ones(len(peaks), bool), []
    functions = spatial_functions(frame.geometry, coords, LOCUS_FUNCTIONS)(coords)
    for start in (alike[alike.sum(0).argmax()], alike[smallest], every):
        centre = np.median(terms[start] if start.any() else terms, axis=0)
        offsets, sigma = terms - centre, np.hypot(_PSF_SIGMA, (0, *centre[1:]))
        locus = fit_locus(
            offsets, errors, snr, coords, functions, start, every, lambda *_: others, sigma
        )
        penalty = np.where(peaks["wingless"], _RAY_LOG_ODDS, _MEMBER_LOG_ODDS)[locus.stars].sum()
        seeds.append(Seed(peaks[locus.stars], locus.log_odds - penalty))
    return max(seeds, key=lambda seed: seed.log_odds if len(seed.stars) else -np.inf)


def _single_star(peaks: Table) -> Seed | None:
    """Return the sharpest round, bright source and any that match it, or None if it is ambiguous.

    The source could be the smallest of many galaxies. It is accepted if no other source has a
    similar size, or if its kurtosis is below a Gaussian's, which only diffraction produces.
    """
    terms, errors, snr = (peaks[name].value for name in ("shape", "error", "snr"))
    apart, bright, wingless = np.abs(terms[:, None] - terms), snr > _SINGLE_SNR, peaks["wingless"]
    alike = (apart.max(2) < _SINGLE_TOLERANCE + np.add.outer(errors, errors)) & ~wingless
    count, roundness = (alike & bright).sum(1, keepdims=True), _SINGLE_ELLIPTICITY + 2 * errors
    near = (apart[..., 0] < _SINGLE_GAP / count.clip(1, 3) ** 0.5) & (snr > snr[:, None] / 3)
    rivals = near & ~alike & (np.hypot(apart[..., 1], apart[..., 2]) < roundness)
    # Require a round source, or two with the same elongation. Both are rare among galaxies.
    eligible = (np.hypot(*terms[:, 1:].T) < roundness) | (count[:, 0] > 1)
    # Reject sources as small as the cosmic rays, because they may be two adjacent cosmic rays.
    eligible &= bright & ~wingless & ~(rivals & wingless).any(1)
    star = np.where(eligible, terms[:, 0], np.inf).argmin()
    if eligible.any() and (not rivals[star].any() or peaks["kurtosis"][star] < _GAUSSIAN_KURTOSIS):
        return Seed(peaks[alike[star]], 0.0)
    return None


def stack_stars(frame: Frame, seed: Seed, psf_grid: PSFGrid | None) -> PSF:
    """Stack the stars of `seed` into a centred, unit-flux PSF, choosing a grid if none is given.

    Each sample is the mean of the middle third of the stars' values, which approximates a median.
    """
    coords = seed.coords[:_MAX_STACKED]
    canvas = Canvas.from_regions(frame, squares_around(coords, PSF_SIZE))
    positions = canvas.positions(coords, np.arange(len(coords)))
    heights = seed.stars["height"].value[:_MAX_STACKED, None, None]
    splines = ndimage.spline_filter(canvas.filled(), output=np.float32)
    noise = 1.25 * np.sqrt(np.mean(heights**-2.0) / len(coords))

    def stack_on(psf_grid: PSFGrid) -> PSF:
        x, y = positions.T[..., None] + psf_grid.offsets
        at = np.broadcast_arrays(y[:, :, None], x[:, None])
        stars = ndimage.map_coordinates(splines, at, prefilter=False) / heights
        stack = scipy.stats.trim_mean(stars, 0.34, 0)
        clean = _uncontaminated(stars, seed.length, psf_grid)
        clean &= _central_cell(stack, seed.length, psf_grid)
        return _with_smooth_wings(stack, noise, clean, psf_grid)

    if psf_grid is None:
        rough = stack_on(PSFGrid(2 if np.exp(seed.shape[0]) < 7 else 1))
        psf_grid = psf_grid_for((rough.psf_grid.span(rough.mean) + rough.resolution) / 2)
    psf = stack_on(psf_grid)
    centred = psf_grid.recentre(psf.mean, centring_window_for(psf_grid.span(psf.mean)))
    return PSF(psf_grid, psf_grid.normalise(centred, psf_grid.norm_radius)[None])


def _uncontaminated(stars: Array, length: float, psf_grid: PSFGrid) -> Array:
    """Return a mask of the samples where a stack of stars is free of chance neighbours.

    `stars` (n, 128, 128) have unit height, and a major-axis sigma of `length` pixels. With many
    stars, all samples qualify. With few, only the core qualifies, plus outer light that all stars
    share, unless most outer light differs between the stars, as in a crowded field.
    """
    near = psf_grid.radii < 3 * length
    if not 1 < len(stars) < _ROBUST_STACK:
        return near | (len(stars) > 1)
    blurred = ndimage.gaussian_filter(stars, length * psf_grid.oversampling / 3, axes=(1, 2))
    lit, alike = ~near & (blurred.max(0) > _MIN_NEIGHBOUR), blurred.min(0) > blurred.max(0) / 3
    return near | alike & (2 * np.count_nonzero(lit & alike) >= np.count_nonzero(lit))


def _central_cell(stack: Array, length: float, psf_grid: PSFGrid) -> Array:
    """Return a mask of the samples that are nearer to a stack's centre than to any neighbour.

    A median cannot remove neighbours that all stars have at the same offset, as in a pinhole grid.
    Such neighbours appear as pairs of peaks on opposite sides, whereas the second image of a double
    PSF is on one side only. They are also brighter than diffraction spikes, which fall as 1 / r².
    """
    blurred = ndimage.gaussian_filter(stack - np.median(stack), psf_grid.oversampling * length / 3)
    mutual = np.minimum(blurred, np.roll(blurred[::-1, ::-1], 1, (0, 1)))
    lengths = psf_grid.radii / length
    peaks = (mutual == ndimage.maximum_filter(mutual, 3)) & (lengths > 3)
    peaks &= mutual > np.maximum(lengths.clip(1) ** -2, _MIN_SHARED_NEIGHBOUR)
    if not peaks.any():
        return np.ones_like(peaks)
    return psf_grid.radii < ndimage.distance_transform_edt(~peaks, 1 / psf_grid.oversampling)


def _with_smooth_wings(stack: Array, noise: float, clean: Array, psf_grid: PSFGrid) -> PSF:
    """Blend a stack of stars into power-law wings where it is noisy or outside the mask `clean`."""
    outside = stack[psf_grid.radii > psf_grid.offsets[-1]]
    stack = stack - np.median(outside)
    smooth = ndimage.gaussian_filter(stack, 0.6 * psf_grid.oversampling)
    # Low-pass filter the stack, because noise finer than the PSF would dominate its derivatives.
    cycles = fft.fftfreq(PSF_SIZE, 1 / psf_grid.oversampling) * psf_grid.resolution(smooth)
    stack = fft.ifft2(fft.fft2(stack) / (1 + (np.hypot.outer(cycles, cycles) / 2) ** 8)).real
    level = max(DETECTION_SIGMA * min(noise, outside.std()), 0.01 * smooth.max())
    level = min(level, smooth.max() / 2)
    inside = psf_grid.radii < 0.8 * psf_grid.offsets[-1]
    fraction = (smooth / level - 0.5).clip(0, 1) * clean * inside
    core = fraction * stack
    radii = psf_grid.radii[1:, 1:] / psf_grid.resolution(core)
    halo = (1 + radii**2) ** (-(HALO_POWER + 1) / 2)
    wings = convolve(core, halo / halo.sum())
    rim = (fraction > 0) & (fraction < 1)
    wings *= np.median(np.append(smooth[rim] / wings[rim], 0.1))
    wings = np.minimum(wings, level)
    return PSF(psf_grid, np.maximum(core + (1 - fraction) * wings, wings / 2)[None])
