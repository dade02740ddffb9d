"""An image's first stars and first PSF, found before anything is known of their shape.

Stars all have one shape, or one that changes smoothly. Galaxies and cosmic rays have many.
"""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table, vstack
from scipy import fft, ndimage, special, stats

from pixelpsf.baselines.moffat import pixel_integrals
from pixelpsf.images.frame import Frame
from pixelpsf.psf.model import PSF, spatial_functions
from pixelpsf.psf.raster import FINE, HALO_POWER, PSF_SIZE, Array, Raster
from pixelpsf.scene.canvas import Canvas, gaps, owned, squares_around, tiles
from pixelpsf.scene.locus import Shapes, fit_locus, log_normal
from pixelpsf.scene.moments import BINNINGS, measure_peaks, shape_of
from pixelpsf.scene.peaks import SIGNIFICANT, least_flanks, mask_cosmic_rays, spread
from pixelpsf.templates.widths import centring_window_for, raster_for

# No camera is taken to have a sharper PSF than this Moffat profile of 0.85 pixel.
_SHARPEST = pixel_integrals(FINE.offsets, FINE.offsets, 1, 4, np.inf)
# These bound the time: peaks that are looked for, compared at each binning, and stacked.
_AMPLE_PEAKS, _MOST_COMPARED, _MOST_STACKED = 500, 150, 30
# So many stars take each other's neighbours out, of which those count that are this high.
_OUTVOTE_NEIGHBOURS, _LIT = 6, 0.1
# As a fraction of a stack's peak. Fainter bumps may be its noise.
_FAINTEST_NEIGHBOUR = 0.02
# So many tiles of a large frame are enough to confirm what is already thought of its stars.
FEW_TILES = 3
# How much the (log size, e1, e2) of sources that are no stars differ, and those of PSFs.
_OTHERS, _PSFS = np.array([0.15, 0.05, 0.05]), np.array([0.3, 0.04, 0.04])
# Focus and jitter change the log of a known camera's longest width by less than this.
_UNLIKE_A_LIBRARY = 0.15
# The log odds with which stars overrule it, if they are wider and if they are sharper.
_TO_OVERRULE = (3.0, 30.0)
# With no group to vouch for it, a lone star must be this round and this bright. Others that are
# this near in each term may be stars too, and none else may be within this gap.
_ROUND, _LONE_SNR, _ALIKE, _GAP = 0.08, 45.0, 0.015, 0.22
_GAUSSIAN_KURTOSIS = 2
# Many galaxies, and many cosmic rays, are a little alike too, so each member of a group must add
# these log odds, and a wingless one more. Galaxies then won in 1 of 60 simulated starless frames.
_MEMBER_ODDS, _RAY_ODDS = 0.15, 1.0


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
    def shape(self) -> Array:
        return np.median(self.stars["shape"], axis=0)

    @property
    def length(self) -> float:
        """In pixels, the standard deviation along the stars' long axis."""
        return float(np.exp(self.shape[0] + np.hypot(*self.shape[1:])))

    def overrules(self, library: PSF) -> bool:
        """Whether these are surely stars, and are not as the library has them."""
        size, *ellipticity = self.shape - shape_of(library.kernel())
        # Nothing makes stars sharper, so sharper sources are cosmic rays unless there is no doubt.
        needed = _TO_OVERRULE[int(size < 0)]
        return self.log_odds > needed and abs(size) + np.hypot(*ellipticity) > _UNLIKE_A_LIBRARY

    @property
    def sharpest(self) -> float:
        """How many times sharper than the typical star the sharpest are."""
        return float(np.exp(self.shape[0] - np.quantile(self.stars["shape"][:, 0], 0.05)))


def sharpest(frame: Frame) -> Array:
    """The `least_flanks` of any camera's stars. One colour's pixels lie further apart."""
    return least_flanks(_SHARPEST, FINE, frame.coverage**0.5)


def find_seed(
    frame: Frame, flanks: Array, listed: Array | None, most_tiles: int | None
) -> Seed | None:
    """The sources whose shapes show them to be stars; None if there are none.

    Parameters
    ----------
    frame : Frame
    flanks : ndarray
        The `least_flanks` of the sharpest stars that it can have.
    listed : ndarray or None
        Rows of (chip, x, y). Only those are looked at, and some are taken to be stars.
    most_tiles : int or None
        Of a large frame; None for as many as it takes.
    """
    parts: list[Table] = []
    for canvas, own in tiles(frame, most_tiles):
        mask_cosmic_rays(canvas, flanks)
        peaks = measure_peaks(canvas, frame.typical_chip.noise.correlation, listed)
        places = peaks["place"].value
        wanted = owned(places, own)
        if listed is not None:
            wanted &= gaps(places, listed) < 2 + np.exp(peaks["shape"].value[:, 0])
        parts.append(peaks[wanted])
        if sum(np.count_nonzero(part["binning"] == 1) for part in parts) > _AMPLE_PEAKS:
            break
    peaks = vstack(parts)
    peaks = peaks[np.argsort(-peaks["snr"], kind="stable")]
    winged = peaks[~peaks["wingless"]]
    levels = [level for b in BINNINGS if len(level := winged[winged["binning"] == b])]
    # The sharpest stars have no wings either, but cosmic rays must not hide those that do.
    pools = [peaks[peaks["binning"] == 1]] * bool(peaks["wingless"].any()) + levels
    groups = [_likeliest_group(pool, frame) for pool in pools]
    best = max(groups, key=lambda group: group.log_odds, default=None)
    if best is None or (best.log_odds < 0 and listed is None):
        return _lone_star(pools[0][: 2 * _MOST_COMPARED]) if pools else None
    if not len(best.stars):
        return Seed(peaks[peaks["binning"] == peaks["binning"].min()], 0.0)
    # The halves of a double image agree with each other too, but within wholes that also do.
    for group in groups:
        if len(group.stars) > 1 and _holds(group, best):
            best = group
    return best


def _holds(whole: Seed, part: Seed) -> bool:
    """Whether most of one group's stars lie within those of another, but off their centres."""
    near, far = np.quantile(gaps(part.stars["place"].value, whole.stars["place"].value), (0.2, 0.6))
    return bool(np.exp(part.shape[0]) / 2 < near and far < 2 * whole.length)


def _likeliest_group(peaks: Table, frame: Frame) -> Seed:
    peaks = peaks[:_MOST_COMPARED]
    terms, errors, places = (peaks[name].value for name in ("shape", "error", "place"))
    errors = np.repeat(errors[:, None], 3, 1)

    def likeness(widths: Array) -> Array:
        return log_normal(terms[:, None] - terms, (widths**2 + errors**2)[:, None])

    others = special.logsumexp(likeness(_OTHERS), 1) - np.log(len(peaks))
    alike = likeness(np.full(3, 0.025)) - others[:, None] > 0
    alike &= alike.T
    # The locus is sought from the densest group, from the sharpest, and from all of the sources.
    smallest = np.where(alike.sum(0) > 2, terms[:, 0], np.inf).argmin()
    everyone, seeds = np.ones(len(peaks), bool), []
    functions = spatial_functions(frame.geometry, places, 14)(places)
    for start in (alike[alike.sum(0).argmax()], alike[smallest], everyone):
        centre = np.median(terms[start] if start.any() else terms, axis=0)
        shapes = Shapes(terms - centre, errors, functions, peaks["snr"].value)
        allowed = np.hypot(_PSFS, (0, *centre[1:]))
        locus = fit_locus(shapes, start, everyone, lambda *_: others, allowed)
        owed = np.where(peaks["wingless"], _RAY_ODDS, _MEMBER_ODDS)[locus.stars].sum()
        seeds.append(Seed(peaks[locus.stars], locus.log_odds - owed))
    return max(seeds, key=lambda seed: seed.log_odds if len(seed.stars) else -np.inf)


def _lone_star(peaks: Table) -> Seed | None:
    """The sharpest source and any like it, unless it may be the smallest of many galaxies.

    It is not, if other sizes are well apart; nor if it is as blunt as only diffraction makes one.
    """
    terms, errors, snr = (peaks[name].value for name in ("shape", "error", "snr"))
    apart, bright, wingless = np.abs(terms[:, None] - terms), snr > _LONE_SNR, peaks["wingless"]
    alike = (apart.max(2) < _ALIKE + np.add.outer(errors, errors)) & ~wingless
    count = (alike & bright).sum(1, keepdims=True)
    near = (apart[..., 0] < _GAP / count.clip(1, 3) ** 0.5) & (snr > snr[:, None] / 3)
    rivals = near & ~alike & (np.hypot(apart[..., 1], apart[..., 2]) < _ROUND + 2 * errors)
    # Galaxies are seldom round, and more seldom elongated alike.
    able = (np.hypot(*terms[:, 1:].T) < _ROUND + 2 * errors) | (count[:, 0] > 1)
    # One that is no larger than the cosmic rays may be two that fell together.
    able &= bright & ~wingless & ~(rivals & wingless).any(1)
    star = np.where(able, terms[:, 0], np.inf).argmin()
    if able.any() and (not rivals[star].any() or peaks["kurtosis"][star] < _GAUSSIAN_KURTOSIS):
        return Seed(peaks[alike[star]], 0.0)
    return None


def stack(frame: Frame, seed: Seed, raster: Raster | None = None) -> PSF:
    """The median of a seed's stars, on a raster that holds it unless one is given."""
    places = seed.stars["place"].value[:_MOST_STACKED]
    canvas = Canvas.of(frame, squares_around(places, PSF_SIZE))
    positions = canvas.positions(places, np.arange(len(places)))
    light, heights = canvas.filled(), seed.stars["height"].value[:_MOST_STACKED, None, None]
    splines = ndimage.spline_filter(light, output=np.float32)
    noise = 1.25 * np.sqrt(np.mean(heights**-2.0) / len(places))

    def on(raster: Raster) -> PSF:
        x, y = positions.T[..., None] + raster.offsets
        at = np.broadcast_arrays(y[:, :, None], x[:, None])
        stars = ndimage.map_coordinates(splines, at, prefilter=False) / heights
        stacked = stats.trim_mean(stars, 0.34, 0)
        own = _own_light(stars, seed.length, raster) & _central_cell(stacked, seed.length, raster)
        return _with_smooth_wings(stacked, noise, own, raster)

    if raster is None:
        rough = on(Raster(2 if np.exp(seed.shape[0]) < 7 else 1))
        raster = raster_for((rough.raster.span(rough.mean) + rough.resolution) / 2)
    psf = on(raster)
    centred = raster.recentre(psf.mean, centring_window_for(raster.span(psf.mean)))
    return PSF(raster, raster.normalise(centred, raster.norm_radius)[None])


def _own_light(stars: Array, length: float, raster: Raster) -> Array:
    """Where a median of stars (n, 128, 128) of unit height is not their neighbours' light.

    Of a few that is only their middle, and what all show alike: unless they differ in as many other
    places, as in a crowd.
    """
    near = raster.radii < 3 * length
    if not 1 < len(stars) < _OUTVOTE_NEIGHBOURS:
        return near | (len(stars) > 1)
    blurred = ndimage.gaussian_filter(stars, length * raster.oversampling / 3, axes=(1, 2))
    lit, alike = ~near & (blurred.max(0) > _LIT), blurred.min(0) > blurred.max(0) / 3
    return near | alike & (2 * np.count_nonzero(lit & alike) >= np.count_nonzero(lit))


def _central_cell(stacked: Array, length: float, raster: Raster) -> Array:
    """Find the samples of a stack that are nearer to its centre than to any neighbour in it.

    No median removes neighbours that all stars have at the same offset, as on a grid of pinholes.
    Being a neighbour is mutual, so they show as peaks on opposite sides, while a star's own second
    image is on one side only. They also outshine its spikes, which fade as the radius squared.
    """
    blurred = ndimage.gaussian_filter(
        stacked - np.median(stacked), raster.oversampling * length / 3
    )
    mutual = np.minimum(blurred, np.roll(blurred[::-1, ::-1], 1, (0, 1)))
    lengths = raster.radii / length
    peaks = (mutual == ndimage.maximum_filter(mutual, 3)) & (lengths > 3)
    peaks &= mutual > np.maximum(lengths.clip(1) ** -2, _FAINTEST_NEIGHBOUR)
    if not peaks.any():
        return ~peaks
    return raster.radii < ndimage.distance_transform_edt(~peaks, 1 / raster.oversampling)


def _with_smooth_wings(samples: Array, noise: float, own: Array, raster: Raster) -> PSF:
    """Where the stack sinks into its noise, or is not the stars' `own`, a power law takes over."""
    outside = samples[raster.radii > raster.offsets[-1]]
    samples = samples - np.median(outside)
    smooth = ndimage.gaussian_filter(samples, 0.6 * raster.oversampling)
    # What is finer than the PSF can be is noise, which would swamp its derivatives.
    cycles = fft.fftfreq(PSF_SIZE, 1 / raster.oversampling) * raster.resolution(smooth)
    samples = fft.ifft2(fft.fft2(samples) / (1 + (np.hypot.outer(cycles, cycles) / 2) ** 8)).real
    level = max(SIGNIFICANT * min(noise, outside.std()), 0.01 * smooth.max())
    level = min(level, smooth.max() / 2)
    fraction = (smooth / level - 0.5).clip(0, 1)
    fraction = fraction * own * (raster.radii < 0.8 * raster.offsets[-1])
    core = fraction * samples
    halo = (1 + (raster.radii[1:, 1:] / raster.resolution(core)) ** 2) ** (-(HALO_POWER + 1) / 2)
    wings = spread(core, halo / halo.sum())
    rim = (fraction > 0) & (fraction < 1)
    wings *= np.median(np.append(smooth[rim] / wings[rim], 0.1))
    wings = np.minimum(wings, level)
    return PSF(raster, np.maximum(core + (1 - fraction) * wings, wings / 2)[None])
