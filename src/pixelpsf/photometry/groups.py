"""Each target's group of overlapping sources, taken from the list of targets and from the scene."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from pixelpsf.images.cutout import OFF_FRAME, OUTLIER
from pixelpsf.photometry.checks import LINE_REACH
from pixelpsf.photometry.fit import NEIGHBOUR_ERROR
from pixelpsf.photometry.stamps import Stamps
from pixelpsf.photometry.tiles import TileScene
from pixelpsf.psf.grid import Array
from pixelpsf.scene.candidates import coords_of
from pixelpsf.scene.canvas import stamps

# Listed positions that are within this many pixels of each other are the same source.
_SAME_SOURCE = 0.1
# The maximum number of sources in a group. Further neighbours are subtracted as the scene has them.
_MAX_GROUP = 10
# An undetected target is doubtful if an unlisted source lies within this many search radii.
_DOUBTFUL_RADII = 2.0
# A target has moved if it lost this factor of its flux on the reference frame, while a new source
# within this factor of that flux has appeared within this many search radii.
_MOVER_FLUX_RATIO, _MOVER_RADII = 2.0, 30.0
# Neighbours count towards a blend by their relative flux, and the less the nearer they are to this
# many PSF widths away. The target may be a piece of an extended source if they add up to the second
# value: as one equal source at 0.7 widths does, or two at 1.1 widths.
_BLEND_WIDTHS, _MAX_BLEND = 1.5, 0.8


class Sources:
    """The sources of a tile's scene, merged with the listed targets. Positions are the canvas's.

    A listed target takes over the nearest detected source within `search_radius` pixels. Targets
    that find none are added with no flux. `source_of` maps the targets' indices to the sources'.
    """

    def __init__(self, tile: TileScene, targets: Table, search_radius: float) -> None:
        self.tile, self.scene, self.search_radius = tile, tile.scene, search_radius
        coords = coords_of(targets)
        listed, rows = coords[:, 1:] - tile.shift, np.flatnonzero(tile.region.contains(coords))
        # Sorting makes the result independent of the order of the user's rows.
        rows = rows[np.lexsort(listed[rows].T)]
        twins = KDTree(listed[rows]).query_ball_point(listed[rows], _SAME_SOURCE)
        first_twin = rows[np.array([min(each) for each in twins], int)]
        claims = self._claim(listed, list(dict.fromkeys(first_twin.tolist())))
        self.source_of = {row: claims[twin] for row, twin in zip(rows, first_twin, strict=True)}

        self.n_detected = len(self.scene.flux)
        count = max([self.n_detected - 1, *claims.values()]) + 1
        self.start = np.pad(self.scene.positions, [(0, count - self.n_detected), (0, 0)])
        self.flux = np.pad(self.scene.flux, (0, count - self.n_detected))
        self.listed, self.colour = self.start.copy(), np.full(count, np.nan)
        self.is_listed, self.forced = np.zeros((2, count), bool)
        own, claimed = list(claims), list(claims.values())
        self.listed[claimed], self.is_listed[claimed] = listed[own], True
        self.colour[claimed], self.forced[claimed] = targets["colour"][own], targets["forced"][own]
        # `measure=all` lists every source, but only the user can say that a source is a point.
        self.is_given = self.is_listed & ("detected" not in targets.colnames)
        undetected = np.arange(count) >= self.n_detected
        self.start[undetected | self.forced] = self.listed[undetected | self.forced]
        # Listed sources are always fitted freely, since they may well be variable.
        self.steady = (np.arange(count) >= self.n_detected - tile.n_steady) & ~self.is_listed
        self._tree = KDTree(self.start)

    def _claim(self, listed: Array, rows: list[int]) -> dict[int, int]:
        """Give each row the index of its detected source, or else a new index after those."""
        tree, claims = KDTree(self.scene.positions), dict[int, int]()
        gaps, nearest = tree.query(listed[rows], distance_upper_bound=self.search_radius)
        taken, new = set[int](), len(self.scene.flux)
        for index in np.argsort(gaps, kind="stable").tolist():
            if np.isfinite(gaps[index]) and nearest[index] not in taken:
                source = int(nearest[index])
            else:
                source, new = new, new + 1
            taken.add(source)
            claims[rows[index]] = source
        return claims

    def group(self, source: int, reach: float) -> Array:
        """List a source, and then the nearest others within `reach` pixels."""
        gaps, near = self._tree.query(self.start[source], _MAX_GROUP, distance_upper_bound=reach)
        return np.array([source, *(n for n in near[np.isfinite(gaps)] if n != source)])[:_MAX_GROUP]

    def doubt(self, source: int, flux: float, detected: bool) -> str:
        """Describe any sign in the scene that a target is not a point source where it is listed."""
        gaps, changed = np.hypot(*(self.start - self.start[source]).T), self.tile.changed
        # The scene represents a galaxy by several close sources, and so leaves no residual.
        others = ~self.is_given & (np.arange(len(gaps)) != source)
        nearness = (_BLEND_WIDTHS - gaps[others] / self.scene.psf.resolution).clip(0)
        if detected and nearness @ (self.flux[others] / abs(flux)).clip(0, 1) > _MAX_BLEND:
            return "the source is more extended than the PSF, or is a barely resolved blend"
        if self.forced[source]:
            return ""
        gaps = np.hypot(*(self.start - self.listed[source]).T)
        earlier = changed[
            np.hypot(*(changed[:, :2] - self.listed[source]).T) < self.search_radius, 2
        ]
        if len(earlier) and flux < earlier.max() / _MOVER_FLUX_RATIO:
            ratios = self.flux / earlier.max()
            alike = (ratios > 1 / _MOVER_FLUX_RATIO) & (ratios < _MOVER_FLUX_RATIO)
            gap = gaps[alike & ~self.is_listed & ~self.steady].min(initial=np.inf)
            if gap < _MOVER_RADII * self.search_radius:
                return (
                    f"the source moves: it is now about {gap:.1f} pixels from its position on the "
                    "reference; list it on each frame, with the columns frame and name"
                )
        gap = gaps[~self.is_listed].min(initial=np.inf)
        if not detected and gap < _DOUBTFUL_RADII * self.search_radius:
            return (
                f"nothing is detected here, but a source lies {gap:.1f} pixels away; correct the "
                "position, or confirm it with forced=true"
            )
        return ""

    def stamps(
        self,
        groups: Sequence[Array],
        half: int,
        psfs: Sequence[Sequence[Array]],
        uncertainties: Sequence[Array],
    ) -> Stamps:
        """Cut out the stamps of some groups. `psfs` has the spline coefficients of each member."""
        scene, canvas, sizes = self.scene, self.scene.canvas, np.array([*map(len, groups)])
        slots = np.minimum(np.arange(sizes.max()), sizes[:, None] - 1)
        members = np.array([group[row] for group, row in zip(groups, slots, strict=True)])
        present, centres = (
            np.arange(sizes.max()) < sizes[:, None],
            np.rint(self.start[members[:, 0]]),
        )
        images = canvas.light, scene.sky, scene.model, canvas.sky_variance, canvas.mask
        light, sky, others, sky_variance, mask = (stamps(image, centres, half) for image in images)
        others -= self._rendered(members, present, centres, half)
        wide = round(LINE_REACH * scene.psf.resolution)
        surroundings = stamps(self._less_sky, centres, wide)
        surroundings -= self._rendered(members[:, :1], present[:, :1], centres, wide)
        # In a difference image, the pixels of a source that has faded were masked as too negative.
        core = np.s_[:, half - 1 : half + 2, half - 1 : half + 2]
        faded = np.median((light / np.sqrt(sky_variance))[core], (1, 2)) < -1
        mask[faded[:, None, None] & (mask == OUTLIER)] = 0
        distinct = {id(psf): psf for group in psfs for psf in group}
        index = {key: number for number, key in enumerate(distinct)}
        return Stamps(
            psf_grid=scene.psf.psf_grid,
            centres=centres,
            light=light - sky - others,
            photons=sky_variance + self.tile.slope * others.clip(0),
            other_errors=(NEIGHBOUR_ERROR * others) ** 2,
            mask=mask,
            surroundings=surroundings,
            slope=self.tile.slope,
            listed=self.listed[members] - centres[:, None],
            start=self.start[members] - centres[:, None],
            flux=self.flux[members] * present,
            present=present,
            steady=present & self.steady[members],
            movable=present & ~self.forced[members],
            search_radius=self.search_radius,
            psfs=np.array([*distinct.values()]),
            psf_index=np.array(
                [[index[id(psfs[n][s])] for s in row] for n, row in enumerate(slots)]
            ),
            uncertainties=uncertainties,
        )

    @cached_property
    def _less_sky(self) -> Array:
        """The image less the sky, with the scene's model in masked pixels and NaN off the image."""
        scene = self.scene
        return np.where(scene.canvas.mask & OFF_FRAME, np.nan, scene.residual + scene.model)

    def _rendered(self, members: Array, present: Array, centres: Array, half: int) -> Array:
        """Sum the scene's own model of some sources (n, k), on stamps around the `centres`."""
        scene, total = self.scene, np.zeros((len(members), *[2 * half + 1] * 2), np.float32)
        stamp, slot = np.nonzero(present & (members < self.n_detected))
        detected, reach = members[stamp, slot], scene.psf.psf_grid.cutout_centre
        corners = (np.rint(scene.positions[detected]) - centres[stamp] + half - reach).astype(int)
        for n, (x, y), image in zip(stamp, corners, scene.images(detected, reach), strict=True):
            part = total[n, max(y, 0) : max(y + len(image), 0), max(x, 0) : max(x + len(image), 0)]
            part += image[max(-y, 0) :, max(-x, 0) :][: part.shape[0], : part.shape[1]]
        return total
