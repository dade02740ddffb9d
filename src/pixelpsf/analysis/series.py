"""Registering a series of frames to a reference frame, and locating the targets on each."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
from astropy.table import Table, vstack

from pixelpsf.analysis.analysis import Analysis
from pixelpsf.analysis.frame import FrameAnalysis
from pixelpsf.analysis.mosaic import AnalysedImage
from pixelpsf.errors import InputError, first_few
from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.images.status import Status
from pixelpsf.images.tables.positions import PositionTable
from pixelpsf.io.files import fits_stem
from pixelpsf.photometry.registration import MIN_REGISTRATION_STARS, apply_affine, find_affine
from pixelpsf.psf.grid import Array

# At most this many of the reference's brightest stars are measured to find each frame's
# transparency.
_MAX_COMPARISON_STARS = 100
# In pixels. A comparison star this near to a target is taken to be that target.
_MATCH_RADIUS = 3.0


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
    _transforms: dict[tuple[str, int], Array | None] = field(default_factory=dict)

    @property
    def candidates(self) -> list[str]:
        """The frames that may be the reference, in order of preference."""
        return [self.chosen] if self.chosen else self.names

    def dataset_with_stars(self, name: str) -> CutoutDataset | None:
        """Read a frame's dataset, only once. It is None if it is not stored, or has no stars."""
        if name not in self._datasets and name in self.analysis.store:
            dataset = self.analysis.store.dataset(name)
            self._datasets[name] = dataset if dataset.cutouts else None
        return self._datasets.get(name)

    @cached_property
    def name(self) -> str | None:
        """The reference's name."""
        return next(filter(self.dataset_with_stars, self.candidates), self.chosen)

    @property
    def reference(self) -> CutoutDataset:
        """The reference's dataset."""
        if self.name is None or (dataset := self.dataset_with_stars(self.name)) is None:
            reason = f"the reference, {self.name}, has no stars"
            raise RegistrationError(Status.NOT_REGISTERED, reason)
        return dataset

    def locate(
        self,
        positions: PositionTable,
        image: AnalysedImage,
        only_if_named: bool,
        auto_register: bool,
    ) -> Table:
        """Find the rows of a position table on one image.

        Pixel positions that name no frame are the reference's if `reference=` was given.
        """
        chip = self.analysis.options.chip
        table = positions.on_frame(image.names, image.chips, image.exposure, chip, only_if_named)
        in_pixels = not (positions.on_sky or positions.stacked)
        if not (in_pixels and len(self.names) > 1 and isinstance(image, FrameAnalysis)):
            return table
        if self.chosen or (auto_register and self._has_stars_but_no_wcs()):
            return self._register(table, positions.on_every_frame[table["row"]], image)
        return table

    def _has_stars_but_no_wcs(self) -> bool:
        if self.name is None or any(chip.wcs for chip in self.reference.geometry.values()):
            return False
        return any(
            len(_stars(self.reference, n)) >= MIN_REGISTRATION_STARS
            for n in self.reference.geometry
        )

    def _register(self, targets: Table, selected: Array, frame: FrameAnalysis) -> Table:
        """Copy a table, moving its `selected` rows from the reference's pixels to a frame's."""
        targets = targets.copy()
        if frame.name == self.name:
            return targets
        for chip in np.unique(targets["chip"][selected]).tolist():
            stars, here = _stars(frame.dataset, chip), selected & (targets["chip"] == chip)
            if (frame.name, chip) not in self._transforms:
                self._transforms[frame.name, chip] = find_affine(
                    _stars(self.reference, chip), stars
                )
            matrix = self._transforms[frame.name, chip]
            if matrix is None and len(stars) < MIN_REGISTRATION_STARS:
                reason = f"it shows {len(stars)} stars, as under cloud"
                raise RegistrationError(Status.CLOUDED, reason)
            if matrix is None:
                reason = f"its stars do not match those of {self.name}"
                raise RegistrationError(Status.NOT_REGISTERED, reason)
            places = np.column_stack([targets["x"], targets["y"]])[here]
            targets["x"][here], targets["y"][here] = apply_affine(places, matrix).T
        return targets

    def transfer(self, sources: Table, frame: FrameAnalysis) -> Table:
        """Move the reference's `chip`, `x` and `y` to a frame: by WCS, or else by their stars."""
        chips = self.reference.geometry
        if not all(chip.wcs for chip in [*chips.values(), *frame.chips.values()]):
            return self._register(sources, np.ones(len(sources), bool), frame)
        parts = []
        for (old_chip, old), (new_chip, new) in product(chips.items(), frame.chips.items()):
            part = sources[sources["chip"] == old_chip]
            part["x"], part["y"] = new.to_pixels(*old.to_sky(part["x"].value, part["y"].value))
            part["chip"][:] = new_chip
            parts.append(part[new.contains(part["x"], part["y"])])
        return vstack(parts)

    def comparison_stars(self, targets: Table, frame: FrameAnalysis) -> Table:
        """Place the reference's brightest stars, less the `targets`, on a frame. Rows are < 0."""
        table = self.reference.candidates
        usable = np.isin(table["status"], (Status.OK, Status.NOT_SELECTED)) & (table["flux"] > 0)
        rows = self.reference.brightest_first(np.flatnonzero(usable).tolist())
        stars = table["chip", "x", "y"][rows[:_MAX_COMPARISON_STARS]]
        stars["row"], stars["colour"] = -1 - np.arange(len(stars)), np.nan
        stars = self.transfer(stars, frame)
        gaps = np.hypot(*(stars[axis].value[:, None] - targets[axis].value for axis in "xy"))
        same = (gaps < _MATCH_RADIUS) & (stars["chip"].value[:, None] == targets["chip"].value)
        return stars[~same.any(1)]


def _stars(dataset: CutoutDataset, chip: int) -> Array:
    """List the (x, y) of a chip's sources that can register it, as (n, 2), brightest first."""
    rows = dataset.candidates[dataset.candidates["chip"] == chip]
    rows = rows[(rows["flux"] > 0) & (rows["status"] != Status.COSMIC_RAY) & (not dataset.starless)]
    return np.column_stack([rows["x"], rows["y"]])[np.argsort(-rows["flux"], kind="stable")]
