"""Registering a series of frames to a reference frame, and locating the targets on each."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import erfa
import numpy as np
from astropy.table import Table, vstack

from pixelpsf.analysis.analysis import Analysis
from pixelpsf.analysis.frame import FrameAnalysis
from pixelpsf.analysis.mosaic import AnalysedImage
from pixelpsf.errors import InputError, first_few, warn
from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.noise import pooled_gain
from pixelpsf.images.status import Status
from pixelpsf.images.tables.positions import PositionTable
from pixelpsf.io.files import fits_stem
from pixelpsf.photometry.registration import (
    MIN_REGISTRATION_STARS,
    apply_affine,
    find_affine,
    invert_affine,
)
from pixelpsf.photometry.table import target_table
from pixelpsf.psf.grid import Array
from pixelpsf.scene.candidates import coords_of
from pixelpsf.scene.canvas import nearest_distances

# At most this many of the reference's brightest stars give each frame's transparency.
_MAX_COMPARISON_STARS = 100
# A comparison star within this many pixels of a target is taken to be that target.
_MATCH_RADIUS = 3.0
# This many evenly spaced frames, the *anchors*, give the series its gain. They also vote on where
# the sky is, since the reference's WCS may be wrong.
_N_ANCHORS = 9
# A WCS offset in pixels is within the stars' own errors below the first value, and is reported
# above the second.
_MIN_OFFSET, _REPORTED_OFFSET = 0.1, 1.0


class RegistrationError(InputError):
    """A frame's stars do not show where the reference's pixels are. Its rows get `status`."""

    def __init__(self, status: Status, reason: str) -> None:
        super().__init__(reason)
        self.status = status


def reference_name(reference: object, names: list[str]) -> str | None:
    """Find the frame that the option `reference` means: by its name, its file or its index."""
    if reference is None:
        return None
    if (name := fits_stem(str(reference))) in names:
        return name
    if isinstance(reference, int) and -len(names) <= reference < len(names):
        return names[reference]
    raise InputError(f"reference={reference} is none of the frames: {first_few(names, 3)}")


@dataclass(frozen=True)
class _Registration:
    """How the reference's pixels map to a frame's: by both WCS or unchanged, and then by stars."""

    by_wcs: bool
    corrections: dict[int, Array]  # The affine map of each chip whose stars were matched.

    def correct(self, table: Table, inverse: bool = False) -> Table:
        """Copy a table of `chip`, `x` and `y`, and apply the corrections or their inverses."""
        table = table.copy()
        for chip, matrix in self.corrections.items():
            here, matrix = table["chip"] == chip, invert_affine(matrix) if inverse else matrix
            table["x"][here], table["y"][here] = apply_affine(coords_of(table)[here, 1:], matrix).T
        return table


@dataclass(eq=False)
class Series:
    """A run's frames, and the reference frame to which they are registered.

    `chosen` is the frame that `reference=` names. Without it, the reference is the first frame that
    has stars.
    """

    analysis: Analysis
    names: list[str]
    chosen: str | None
    _datasets: dict[str, CutoutDataset | None] = field(default_factory=dict)
    _registrations: dict[str, _Registration] = field(default_factory=dict)

    @property
    def candidates(self) -> list[str]:
        """The frames that may be the reference, in order of preference."""
        return [self.chosen] if self.chosen else self.names

    @property
    def anchors(self) -> list[str]:
        """The frames that stand for the whole series."""
        indices = np.unique(np.linspace(0, len(self.names) - 1, _N_ANCHORS).round().astype(int))
        return [self.names[index] for index in indices]

    def gain_of(self, image: AnalysedImage) -> float | None:
        """Return the gain that a frame shares with the anchors, if nothing states its own."""
        if not (self.includes(image) and isinstance(image, FrameAnalysis)):
            return None
        rows = [
            (dataset.noise.gain, *dataset.star_gain)
            for dataset in filter(None, map(self.dataset_with_stars, self.anchors))
            if dataset.noise and dataset.star_gain and _setup(dataset) == _setup(image.dataset)
        ]
        return pooled_gain(*np.transpose(rows)) if rows and image.dataset.star_gain else None

    def dataset_with_stars(self, name: str) -> CutoutDataset | None:
        """Return a frame's dataset, or None if it is not stored or has no stars."""
        if name not in self._datasets and name in self.analysis.store:
            dataset = self.analysis.store.dataset(name)
            self._datasets[name] = dataset if dataset.cutouts else None
        return self._datasets.get(name)

    @cached_property
    def name(self) -> str | None:
        """The name of the reference frame."""
        return next(filter(self.dataset_with_stars, self.candidates), self.chosen)

    @property
    def reference(self) -> CutoutDataset:
        """The dataset of the reference frame."""
        if self.name is None or (dataset := self.dataset_with_stars(self.name)) is None:
            reason = f"the reference, {self.name}, has no stars"
            raise RegistrationError(Status.NOT_REGISTERED, reason)
        return dataset

    def includes(self, image: AnalysedImage) -> bool:
        """Return whether an image is one of several frames that have a reference."""
        return isinstance(image, FrameAnalysis) and len(self.names) > 1 and self.name is not None

    def locate(
        self, positions: PositionTable, image: AnalysedImage, only_if_named: bool, register: bool
    ) -> Table:
        """Find the rows of a position table on one image, as `PositionTable.on_frame` does.

        If `register` is true, or a reference was chosen, pixel positions that name no frame are
        those of the reference. If `register` is true, the stars also correct the image's WCS.
        """
        chip = self.analysis.options.chip
        table = positions.on_frame(image.names, image.chips, image.exposure, chip, only_if_named)
        if not self.includes(image) or positions.stacked:
            return table
        assert isinstance(image, FrameAnalysis)
        if positions.on_sky:
            return self._correct_wcs(table, image) if register else table
        shared = positions.on_every_frame[table["row"]]
        if not (shared.any() and (register or self.chosen)):
            return table
        return vstack([table[~shared], self.transfer(table[shared], image)])

    def transfer(self, sources: Table, frame: FrameAnalysis) -> Table:
        """Move the `chip`, `x` and `y` of sources from the reference to a frame."""
        if frame.name == self.name:
            return sources
        registration = self._registration(frame.name, frame.dataset)
        if registration.by_wcs:
            sources = _through_wcs(sources, self.reference.geometry, frame.chips)
        return registration.correct(sources)

    def _registration(self, name: str, dataset: CutoutDataset) -> _Registration:
        if name not in self._registrations:
            self._registrations[name] = self._register(name, dataset)
        return self._registrations[name]

    def _register(self, name: str, dataset: CutoutDataset) -> _Registration:
        """Match a frame's stars to the reference's, starting from their WCS if both have one."""
        reference, seen = _stars(self.reference), _stars(dataset)
        solved = all(c.wcs for c in (*self.reference.geometry.values(), *dataset.geometry.values()))
        predicted = (
            _through_wcs(reference, self.reference.geometry, dataset.geometry)
            if solved
            else reference[:0]
        )
        if corrections := _match(predicted, seen):
            moves = coords_of(_Registration(True, corrections).correct(predicted)) - coords_of(
                predicted
            )
            significant = np.median(np.linalg.norm(moves, axis=1)) > _MIN_OFFSET
            return _Registration(True, corrections if significant else {})
        if corrections := _match(reference, seen):
            if solved:
                warn(
                    f"{name}: its WCS is far from its stars, so RA and Dec are wrong on this frame"
                )
            return _Registration(False, corrections)
        if solved:  # Fields that do not overlap on the sky each take the pixel positions as given.
            return _Registration(len(predicted) > 0, {})
        if len(reference) < MIN_REGISTRATION_STARS and not self.chosen:
            return _Registration(False, {})
        if len(seen) < MIN_REGISTRATION_STARS:
            raise RegistrationError(Status.CLOUDED, f"it shows {len(seen)} stars, as under cloud")
        reason = f"its stars do not match those of {self.name}"
        raise RegistrationError(Status.NOT_REGISTERED, reason)

    @cached_property
    def _reference_error(self) -> Array:
        """The error of the reference's WCS, as the difference of two unit vectors on the sky.

        Each anchor measures it, taking its own WCS as correct. The result is the
        measurement that is closest to the others. A reference that the user chose is trusted.
        """
        votes = [np.zeros(3)]
        for name in () if self.chosen else self.anchors:
            if name != self.name and (dataset := self.dataset_with_stars(name)):
                with suppress(RegistrationError):
                    if (registration := self._registration(name, dataset)).by_wcs:
                        stars = _stars(dataset)
                        expected = registration.correct(stars, inverse=True)
                        difference = _directions(expected, dataset.geometry) - _directions(
                            stars, dataset.geometry
                        )
                        votes.append(np.median(difference, 0) if len(stars) else np.zeros(3))
        distances = np.linalg.norm(np.array(votes)[:, None] - votes, axis=-1).sum(1)
        return votes[np.argmax(distances <= distances.min() * (1 + 1e-6))]

    def _wcs_correction(self, frame: FrameAnalysis) -> _Registration | None:
        """Return the correction from a frame's WCS to the reference's, if both have a WCS."""
        with suppress(RegistrationError):
            if frame.name == self.name:
                return _Registration(True, {}) if all(c.wcs for c in frame.chips.values()) else None
            registration = self._registration(frame.name, frame.dataset)
            return registration if registration.by_wcs else None
        return None

    def _correct_wcs(self, table: Table, frame: FrameAnalysis) -> Table:
        """Move positions that a frame's WCS gave to where its stars show them to be."""
        if (correction := self._wcs_correction(frame)) is None:
            return table
        return correction.correct(_shifted(table, frame.chips, self._reference_error))

    def nominal(self, table: Table, image: AnalysedImage) -> Table:
        """Undo the correction of a frame's WCS, so that the WCS gives the right RA and Dec."""
        if not self.includes(image):
            return table
        assert isinstance(image, FrameAnalysis)
        if (correction := self._wcs_correction(image)) is None:
            return table
        return _shifted(correction.correct(table, True), image.chips, -self._reference_error)

    def warn_of_wcs_offset(self, frame: FrameAnalysis) -> None:
        """Warn if a frame's stars are far from where its WCS puts them."""
        stars = _stars(frame.dataset)
        if len(stars):
            _, dx, dy = np.median(coords_of(stars) - coords_of(self.nominal(stars, frame)), 0)
            if np.hypot(dx, dy) > _REPORTED_OFFSET:
                warn(
                    f"{frame.name}: its stars are {np.hypot(dx, dy):.1f} pixels (x {dx:+.1f}, y "
                    f"{dy:+.1f}) from where its WCS puts them; the positions were corrected"
                )

    def comparison_stars(self, targets: Table, frame: FrameAnalysis) -> Table:
        """Locate the reference's brightest stars on a frame, except those that are `targets`.

        Each has a negative `row`, which is the same on every frame.
        """
        table = self.reference.candidates
        usable = np.isin(table["status"], (Status.OK, Status.NOT_SELECTED)) & (table["flux"] > 0)
        rows = self.reference.brightest_first(np.flatnonzero(usable).tolist())
        coords = coords_of(table)[rows[:_MAX_COMPARISON_STARS]]
        stars = self.transfer(target_table(coords, row=-1 - np.arange(len(coords))), frame)
        return stars[nearest_distances(coords_of(stars), coords_of(targets)) > _MATCH_RADIUS]


def _setup(dataset: CutoutDataset) -> tuple[object, ...]:
    """Collect what two frames must have in common to have the same gain."""
    exposure, shapes = dataset.exposure, [chip.shape for chip in dataset.geometry.values()]
    return exposure.detector, exposure.unit, exposure.time, exposure.channel, shapes


def _stars(dataset: CutoutDataset) -> Table:
    """List the `chip`, `x` and `y` of the sources that can register a frame, brightest first."""
    rows = dataset.candidates
    rows = rows[(rows["flux"] > 0) & (rows["status"] != Status.COSMIC_RAY) & (not dataset.starless)]
    return rows["chip", "x", "y"][np.argsort(-rows["flux"], kind="stable")]


def _match(expected: Table, seen: Table) -> dict[int, Array]:
    """Find the affine map from expected to seen stars, for each chip on which they match."""
    lists = coords_of(expected), coords_of(seen)
    maps = {
        chip: find_affine(*(coords[coords[:, 0] == chip, 1:] for coords in lists))
        for chip in np.unique(seen["chip"]).tolist()
    }
    return {chip: matrix for chip, matrix in maps.items() if matrix is not None}


def _through_wcs(sources: Table, old: dict[int, Geometry], new: dict[int, Geometry]) -> Table:
    """Move sources between two frames by their WCS. Those that fall on no chip are dropped."""
    parts = []
    for (old_chip, before), (new_chip, after) in product(old.items(), new.items()):
        part = sources[sources["chip"] == old_chip]
        part["x"], part["y"] = after.to_pixels(*before.to_sky(part["x"].value, part["y"].value))
        part["chip"][:] = new_chip
        parts.append(part[after.contains(part["x"], part["y"])])
    return vstack(parts)


def _directions(table: Table, chips: dict[int, Geometry]) -> Array:
    """Convert the `chip`, `x` and `y` of a table to unit vectors (n, 3) on the sky."""
    angles = np.zeros((2, len(table)))
    for number, chip in chips.items():
        here = table["chip"] == number
        angles[:, here] = chip.to_sky(table["x"].value[here], table["y"].value[here])
    return erfa.s2c(*np.radians(angles))


def _shifted(table: Table, chips: dict[int, Geometry], offset: Array) -> Table:
    """Copy a table of pixel positions, moving them on the sky by a difference of unit vectors."""
    table = table.copy()
    if offset.any():
        ra, dec = np.degrees(erfa.c2s(_directions(table, chips) + offset))
        for number, chip in chips.items():
            here = table["chip"] == number
            table["x"][here], table["y"][here] = chip.project(ra[here] % 360, dec[here])
    return table
