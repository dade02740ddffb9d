"""Find an image's first stars and stack them into a first PSF, knowing nothing of their shape.

Stars all have one shape, or one that changes smoothly. Galaxies and cosmic rays have many.
"""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table, vstack
from scipy import fft, ndimage, special, stats

from pixelpsf.images.frame import Frame
from pixelpsf.prior.templates.widths import centring_window_for, psf_grid_for
from pixelpsf.psf.grid import FINE, HALO_POWER, PSF_SIZE, Array, PSFGrid
from pixelpsf.psf.rendering import moffat_pixels
from pixelpsf.scene.canvas import Canvas, nearest_distances, squares_around, tiles, within
from pixelpsf.scene.locus import LOCUS_FUNCTIONS, fit_locus, normal_logpdf
from pixelpsf.scene.moments import BINNINGS, measure_peaks, model_shape
from pixelpsf.scene.peaks import DETECTION_SIGMA, convolve, mask_cosmic_rays, sharpness_limits
from pixelpsf.scene.psf_model import PSF, spatial_functions

# No camera is taken to have a sharper PSF than this Moffat profile of 0.85 pixel.
_SHARPEST_PSF = moffat_pixels(FINE.offsets, FINE.offsets, 1, 4, np.inf)
# These bound the time: peaks that are looked for, compared at each binning, and stacked.
_ENOUGH_PEAKS, _MAX_COMPARED, _MAX_STACKED = 500, 150, 30
# So many tiles of a large frame are enough to confirm what is already thought of its stars.
CONFIRMATION_TILES = 3
# How much the (log size, e1, e2) of sources that are no stars differ, and those of PSFs.
_NON_STELLAR_SIGMA, _PSF_SIGMA = np.array([0.15, 0.05, 0.05]), np.array([0.3, 0.04, 0.04])
# Focus and jitter change the log of a known camera's longest width by less than this.
_LIBRARY_TOLERANCE = 0.15
# The log odds with which stars overrule its library, if they are wider and if they are sharper.
_WIDER_LOG_ODDS, _SHARPER_LOG_ODDS = 3.0, 30.0
# With no group to vouch for it, a lone star must have less ellipticity and more signal to noise.
_LONE_ELLIPTICITY, _LONE_SNR = 0.08, 45.0
# In log width: others that are this like it may be stars too, and none else may be within this gap.
_LONE_TOLERANCE, _LONE_GAP = 0.015, 0.22
_GAUSSIAN_KURTOSIS = 2
# Many galaxies, and many cosmic rays, are a little alike too, so each member of a group must add
# these log odds, and a wingless one more. Galaxies then won in 1 of 60 simulated starless frames.
_MEMBER_LOG_ODDS, _RAY_LOG_ODDS = 0.15, 1.0
# The median of so many stars removes neighbours that lie at different offsets.
_ROBUST_STACK = 6
# Over a star's peak: a neighbour that counts among fewer stars, and one that all of them share.
_MIN_NEIGHBOUR, _MIN_SHARED_NEIGHBOUR = 0.1, 0.02


@dataclass(frozen=True, eq=False)
class Seed:
    """The stars that give the first PSF.

    Attributes
    ----------
    stars : Table
        Rows of `measure_peaks`, brightest first.
    log_odds : float
        That they are stars, and not alike by chance. Zero for a lone star.
    """

    stars: Table
    log_odds: float

    @property
    def places(self) -> Array:
        """The stars' (chip, x, y), (n, 3)."""
        return self.stars["place"].value

    @property
    def shape(self) -> Array:
        """The stars' median (log sigma in pixels, e1, e2)."""
        return np.median(self.stars["shape"], axis=0)

    @property
    def length(self) -> float:
        """In pixels, the standard deviation along the stars' long axis."""
        return float(np.exp(self.shape[0] + np.hypot(*self.shape[1:])))

    def overrules(self, library: PSF) -> bool:
        """Tell whether these are surely stars, and are not shaped as a camera's library says."""
        size, *ellipticity = self.shape - model_shape(library.kernel())
        # Nothing makes stars sharper, so sharper sources are cosmic rays unless there is no doubt.
        needed = _SHARPER_LOG_ODDS if size < 0 else _WIDER_LOG_ODDS
        return self.log_odds > needed and abs(size) + np.hypot(*ellipticity) > _LIBRARY_TOLERANCE


def default_sharpness_limits(frame: Frame) -> Array:
    """Return sharpness limits that any camera's stars obey, even on a colour sensor's pixels."""
    return sharpness_limits(_SHARPEST_PSF, FINE, frame.coverage**0.5)


def find_seed(
    frame: Frame, limits: Array, listed: Array | None, most_tiles: int | None
) -> Seed | None:
    """Find the group of sources whose shapes agree so well that they must be stars.

    Parameters
    ----------
    frame : Frame
        The pixels.
    limits : ndarray
        The sharpness limits of its sharpest possible stars, from `sharpness_limits`.
    listed : ndarray or None
        Rows of 0-based (chip, x, y). If given, only those are looked at, and some must be stars.
    most_tiles : int or None
        How many tiles of a large frame to search; None for as many as it takes.

    Returns
    -------
    Seed or None
        The likeliest group if it has even odds or better, or else a lone star if there is one.
    """
    parts: list[Table] = []
    for canvas, corners in tiles(frame, most_tiles):
        mask_cosmic_rays(canvas, limits)
        peaks = measure_peaks(canvas, frame.typical_chip.noise.correlation, listed)
        places = peaks["place"].value
        wanted = within(places, corners)
        if listed is not None:
            wanted &= nearest_distances(places, listed) < 2 + np.exp(peaks["shape"].value[:, 0])
        parts.append(peaks[wanted])
        if sum(np.count_nonzero(part["binning"] == 1) for part in parts) > _ENOUGH_PEAKS:
            break
    peaks = vstack(parts)
    if not len(peaks):
        return None
    peaks = peaks[np.argsort(-peaks["snr"], kind="stable")]
    winged = peaks[~peaks["wingless"]]
    pools = [winged[winged["binning"] == b] for b in BINNINGS if b in winged["binning"]]
    # The sharpest stars have no wings either, but cosmic rays must not hide those that do.
    if peaks["wingless"].any():
        pools.insert(0, peaks[peaks["binning"] == 1])
    groups = [_likeliest_group(pool[:_MAX_COMPARED], frame) for pool in pools]
    best = max(groups, key=lambda group: group.log_odds)
    if best.log_odds < 0 and listed is None:
        return _lone_star(pools[0][: 2 * _MAX_COMPARED])
    if not len(best.stars):
        return Seed(peaks[peaks["binning"] == peaks["binning"].min()], 0.0)
    # The halves of a double image agree with each other too, but within wholes that also do.
    for group in groups:
        if len(group.stars) > 1 and _contains(group, best):
            best = group
    return best


def _contains(whole: Seed, part: Seed) -> bool:
    """Tell whether most of one group's stars lie within those of another, but off their centres."""
    near, far = np.quantile(nearest_distances(part.places, whole.places), (0.2, 0.6))
    return bool(np.exp(part.shape[0]) / 2 < near and far < 2 * whole.length)


def _likeliest_group(peaks: Table, frame: Frame) -> Seed:
    """Fit a stellar locus to some peaks, against a kernel density estimate of all their shapes."""
    terms, errors, places, snr = (peaks[name].value for name in ("shape", "error", "place", "snr"))
    errors = np.repeat(errors[:, None], 3, 1)

    def pairwise_logpdf(sigma: Array | float) -> Array:
        return normal_logpdf(terms[:, None] - terms, (sigma**2 + errors**2)[:, None])

    others = special.logsumexp(pairwise_logpdf(_NON_STELLAR_SIGMA), 1) - np.log(len(peaks))
    alike = pairwise_logpdf(0.025) > others[:, None]
    alike &= alike.T
    # The locus is sought from the densest group, from the sharpest, and from all of the sources.
    smallest = np.where(alike.sum(0) > 2, terms[:, 0], np.inf).argmin()
    every, seeds = np.ones(len(peaks), bool), []
    functions = spatial_functions(frame.geometry, places, LOCUS_FUNCTIONS)(places)
    for start in (alike[alike.sum(0).argmax()], alike[smallest], every):
        centre = np.median(terms[start] if start.any() else terms, axis=0)
        offsets, sigma = terms - centre, np.hypot(_PSF_SIGMA, (0, *centre[1:]))
        locus = fit_locus(offsets, errors, snr, functions, start, every, lambda *_: others, sigma)
        penalty = np.where(peaks["wingless"], _RAY_LOG_ODDS, _MEMBER_LOG_ODDS)[locus.stars].sum()
        seeds.append(Seed(peaks[locus.stars], locus.log_odds - penalty))
    return max(seeds, key=lambda seed: seed.log_odds if len(seed.stars) else -np.inf)


def _lone_star(peaks: Table) -> Seed | None:
    """Take the sharpest source and any like it, unless it may be the smallest of many galaxies.

    It is no galaxy if other sizes are well apart, or if it is as blunt as only diffraction makes.
    """
    terms, errors, snr = (peaks[name].value for name in ("shape", "error", "snr"))
    apart, bright, wingless = np.abs(terms[:, None] - terms), snr > _LONE_SNR, peaks["wingless"]
    alike = (apart.max(2) < _LONE_TOLERANCE + np.add.outer(errors, errors)) & ~wingless
    count, roundness = (alike & bright).sum(1, keepdims=True), _LONE_ELLIPTICITY + 2 * errors
    near = (apart[..., 0] < _LONE_GAP / count.clip(1, 3) ** 0.5) & (snr > snr[:, None] / 3)
    rivals = near & ~alike & (np.hypot(apart[..., 1], apart[..., 2]) < roundness)
    # Galaxies are seldom round, and more seldom elongated alike.
    eligible = (np.hypot(*terms[:, 1:].T) < roundness) | (count[:, 0] > 1)
    # One that is no larger than the cosmic rays may be two that fell together.
    eligible &= bright & ~wingless & ~(rivals & wingless).any(1)
    star = np.where(eligible, terms[:, 0], np.inf).argmin()
    if eligible.any() and (not rivals[star].any() or peaks["kurtosis"][star] < _GAUSSIAN_KURTOSIS):
        return Seed(peaks[alike[star]], 0.0)
    return None


def stack_stars(frame: Frame, seed: Seed, psf_grid: PSFGrid | None) -> PSF:
    """Stack a seed's stars into a centred PSF of unit flux, on the given psf_grid or one that fits.

    The stack is the mean of the middle third of the stars at each sample, which is near a median.
    """
    places = seed.places[:_MAX_STACKED]
    canvas = Canvas.from_regions(frame, squares_around(places, PSF_SIZE))
    positions = canvas.positions(places, np.arange(len(places)))
    heights = seed.stars["height"].value[:_MAX_STACKED, None, None]
    splines = ndimage.spline_filter(canvas.filled(), output=np.float32)
    noise = 1.25 * np.sqrt(np.mean(heights**-2.0) / len(places))

    def stack_on(psf_grid: PSFGrid) -> PSF:
        x, y = positions.T[..., None] + psf_grid.offsets
        at = np.broadcast_arrays(y[:, :, None], x[:, None])
        stars = ndimage.map_coordinates(splines, at, prefilter=False) / heights
        stack = stats.trim_mean(stars, 0.34, 0)
        own = _own_light(stars, seed.length, psf_grid) & _central_cell(stack, seed.length, psf_grid)
        return _with_smooth_wings(stack, noise, own, psf_grid)

    if psf_grid is None:
        rough = stack_on(PSFGrid(2 if np.exp(seed.shape[0]) < 7 else 1))
        psf_grid = psf_grid_for((rough.psf_grid.span(rough.mean) + rough.resolution) / 2)
    psf = stack_on(psf_grid)
    centred = psf_grid.recentre(psf.mean, centring_window_for(psf_grid.span(psf.mean)))
    return PSF(psf_grid, psf_grid.normalise(centred, psf_grid.norm_radius)[None])


def _own_light(stars: Array, length: float, psf_grid: PSFGrid) -> Array:
    """Find where a stack of stars (n, 128, 128) of unit height holds no chance neighbours.

    With many stars, that is everywhere. With a few it is only their middle, and what all of them
    show alike, unless they differ in as many other places, as in a crowd.
    """
    near = psf_grid.radii < 3 * length
    if not 1 < len(stars) < _ROBUST_STACK:
        return near | (len(stars) > 1)
    blurred = ndimage.gaussian_filter(stars, length * psf_grid.oversampling / 3, axes=(1, 2))
    lit, alike = ~near & (blurred.max(0) > _MIN_NEIGHBOUR), blurred.min(0) > blurred.max(0) / 3
    return near | alike & (2 * np.count_nonzero(lit & alike) >= np.count_nonzero(lit))


def _central_cell(stack: Array, length: float, psf_grid: PSFGrid) -> Array:
    """Find the samples of a stack that are nearer to its centre than to any neighbour in it.

    No median removes neighbours that all stars have at the same offset, as on a grid of pinholes.
    Being a neighbour is mutual, so they show as peaks on opposite sides, while a star's own second
    image is on one side only. They also outshine its spikes, which fade as the radius squared.
    """
    blurred = ndimage.gaussian_filter(stack - np.median(stack), psf_grid.oversampling * length / 3)
    mutual = np.minimum(blurred, np.roll(blurred[::-1, ::-1], 1, (0, 1)))
    lengths = psf_grid.radii / length
    peaks = (mutual == ndimage.maximum_filter(mutual, 3)) & (lengths > 3)
    peaks &= mutual > np.maximum(lengths.clip(1) ** -2, _MIN_SHARED_NEIGHBOUR)
    if not peaks.any():
        return np.ones_like(peaks)
    return psf_grid.radii < ndimage.distance_transform_edt(~peaks, 1 / psf_grid.oversampling)


def _with_smooth_wings(stack: Array, noise: float, own: Array, psf_grid: PSFGrid) -> PSF:
    """Blend a stack into a power law where it sinks into its noise, or is not the stars' `own`."""
    outside = stack[psf_grid.radii > psf_grid.offsets[-1]]
    stack = stack - np.median(outside)
    smooth = ndimage.gaussian_filter(stack, 0.6 * psf_grid.oversampling)
    # What is finer than the PSF can be is noise, which would swamp its derivatives.
    cycles = fft.fftfreq(PSF_SIZE, 1 / psf_grid.oversampling) * psf_grid.resolution(smooth)
    stack = fft.ifft2(fft.fft2(stack) / (1 + (np.hypot.outer(cycles, cycles) / 2) ** 8)).real
    level = max(DETECTION_SIGMA * min(noise, outside.std()), 0.01 * smooth.max())
    level = min(level, smooth.max() / 2)
    fraction = (
        (smooth / level - 0.5).clip(0, 1) * own * (psf_grid.radii < 0.8 * psf_grid.offsets[-1])
    )
    core = fraction * stack
    halo = (1 + (psf_grid.radii[1:, 1:] / psf_grid.resolution(core)) ** 2) ** (
        -(HALO_POWER + 1) / 2
    )
    wings = convolve(core, halo / halo.sum())
    rim = (fraction > 0) & (fraction < 1)
    wings *= np.median(np.append(smooth[rim] / wings[rim], 0.1))
    wings = np.minimum(wings, level)
    return PSF(psf_grid, np.maximum(core + (1 - fraction) * wings, wings / 2)[None])
