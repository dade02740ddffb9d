"""Frames of one field: where the reference frame's pixels and stars are on each of the others."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
from astropy.table import Table, vstack

from pixelpsf.errors import InputError, first_few
from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.images.status import Status
from pixelpsf.io.files import fits_stem
from pixelpsf.photometry.registration import FEWEST_STARS, moved, register
from pixelpsf.pipeline.stored import Frames
from pixelpsf.psf.raster import Array
from pixelpsf.tables.positions import Positions

# So many of the reference's brightest stars are measured on each frame, to tell its transparency.
_COMPARISON_STARS = 100
# In pixels. A star this near to a target is that target.
_SAME_STAR = 3.0


class Unregistered(InputError):
    """A frame's stars do not show where the reference's pixels are on it."""

    def __init__(self, status: Status, reason: str) -> None:
        super().__init__(reason)
        self.status = status


def reference_named(wanted: str | None, names: list[str]) -> str | None:
    if wanted is None or (name := fits_stem(str(wanted))) in names:
        return wanted and name
    raise InputError(f"reference={wanted} is none of the frames: {first_few(names, 3)}")


def _stars(dataset: CutoutDataset, chip: int) -> Array:
    """(n, 2), brightest first."""
    rows = dataset.candidates[dataset.candidates["chip"] == chip]
    rows = rows[(rows["flux"] > 0) & (rows["status"] != Status.COSMIC_RAY) & (not dataset.starless)]
    return np.column_stack([rows["x"], rows["y"]])[np.argsort(-rows["flux"], kind="stable")]


@dataclass(eq=False)
class Series:
    """`chosen` is the frame that `reference=` names. Without it, the first with stars serves."""

    frames: Frames
    names: list[str]
    chosen: str | None
    _serving: dict[str, CutoutDataset | None] = field(default_factory=dict)
    _maps: dict[tuple[str, int], Array | None] = field(default_factory=dict)

    @property
    def candidates(self) -> list[str]:
        return [self.chosen] if self.chosen else self.names

    def with_stars(self, name: str) -> CutoutDataset | None:
        """A frame's dataset, if it can serve as the reference. That is read only once."""
        if name not in self._serving and self.frames.results.paths(name).dataset.exists():
            dataset = self.frames.results.dataset(name)
            self._serving[name] = dataset if dataset.cutouts else None
        return self._serving.get(name)

    @cached_property
    def name(self) -> str | None:
        return next(filter(self.with_stars, self.candidates), self.chosen)

    @property
    def reference(self) -> CutoutDataset:
        if self.name is None or (dataset := self.with_stars(self.name)) is None:
            raise Unregistered(Status.NOT_REGISTERED, f"the reference, {self.name}, has no stars")
        return dataset

    def registers(self, positions: Positions, by_default: bool) -> bool:
        """Whether a table's pixels are the reference's. Otherwise they are those of each frame."""
        if positions.on_sky or positions.stacked or len(self.names) < 2:
            return False
        if self.chosen or not by_default or self.name is None:
            return bool(self.chosen)
        chips = self.reference.geometry
        return all(chip.wcs is None for chip in chips.values()) and any(
            len(_stars(self.reference, chip)) >= FEWEST_STARS for chip in chips
        )

    def registered(self, targets: Table, rows: Array, name: str, dataset: CutoutDataset) -> Table:
        """With the `rows` of `targets` moved from the reference's pixels to a frame's."""
        targets = targets.copy()
        for chip in np.unique(targets["chip"][rows]).tolist() if name != self.name else ():
            stars, here = _stars(dataset, chip), rows & (targets["chip"] == chip)
            if (name, chip) not in self._maps:
                self._maps[name, chip] = register(_stars(self.reference, chip), stars)
            if (matrix := self._maps[name, chip]) is None and len(stars) < FEWEST_STARS:
                raise Unregistered(Status.CLOUDED, f"it shows {len(stars)} stars, as under cloud")
            if matrix is None:
                raise Unregistered(
                    Status.NOT_REGISTERED, f"its stars do not match those of {self.name}"
                )
            places = np.column_stack([targets["x"], targets["y"]])[here]
            targets["x"][here], targets["y"][here] = moved(places, matrix).T
        return targets

    def carried(self, sources: Table, name: str, dataset: CutoutDataset) -> Table:
        """The reference's `chip`, `x` and `y` on a frame: by the WCS if both have one."""
        chips = *self.reference.geometry.values(), *dataset.geometry.values()
        if not all(chip.wcs for chip in chips):
            return self.registered(sources.copy(), np.ones(len(sources), bool), name, dataset)
        parts = []
        for (ours, start), (theirs, end) in product(
            self.reference.geometry.items(), dataset.geometry.items()
        ):
            part = sources[sources["chip"] == ours]
            part["x"], part["y"] = end.to_pixels(*start.to_sky(part["x"].value, part["y"].value))
            part["chip"][:] = theirs
            parts.append(part[end.contains(part["x"], part["y"])])
        return vstack(parts)

    def comparison_stars(self, targets: Table, name: str, dataset: CutoutDataset) -> Table:
        """The reference's brightest stars on a frame, but for `targets`, with negative rows."""
        reference = self.reference
        table = reference.candidates
        rows = np.isin(table["status"], (Status.OK, Status.NOT_SELECTED)) & (table["flux"] > 0)
        rows = reference.brightest_first(np.flatnonzero(rows).tolist())[:_COMPARISON_STARS]
        stars = table["chip", "x", "y"][rows]
        stars["row"], stars["colour"] = -1 - np.arange(len(stars)), np.nan
        stars = self.carried(stars, name, dataset)
        gaps = np.hypot(*(stars[axis].value[:, None] - targets[axis].value for axis in "xy"))
        same = (gaps < _SAME_STAR) & (stars["chip"].value[:, None] == targets["chip"].value)
        return stars[~same.any(1)]
