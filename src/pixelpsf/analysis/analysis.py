"""`Analysis`: the frames of one run, from their pixels to their fitted PSF fields."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from pixelpsf.analysis.frame import ExposureGroup, FrameAnalysis
from pixelpsf.analysis.options import Options
from pixelpsf.analysis.stars import find_stars, reuse_stars, wanted_prior
from pixelpsf.analysis.store import Store
from pixelpsf.errors import InputError, Progress, silent, warn
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.dataset import CutoutDataset, is_dataset, read_dataset
from pixelpsf.images.frame import Frame
from pixelpsf.images.image_file import Source
from pixelpsf.images.tables.positions import PositionTable
from pixelpsf.io.files import file_of, sha256
from pixelpsf.numerics.threads import return_freed_memory
from pixelpsf.prior.auto.choice import Choice
from pixelpsf.prior.prior import Prior


class Analysis:
    """The frames of one run, by name. `pixelpsf-sample` and the Python API both use this.

    `find_stars` saves a frame's star cutouts in `store` (memory or a results folder). Indexing by
    name then returns its `FrameAnalysis`. The frames in each of the `groups` (exposures to fit
    jointly) are opened together, and stay in memory until `release` is called.
    """

    def __init__(
        self,
        names: Sequence[str],
        groups: Sequence[Sequence[str]],
        options: Options,
        store: Store,
        stars: PositionTable | None = None,
    ) -> None:
        self.names, self.options, self.store, self.stars = list(names), options, store, stars
        self._group_of = {name: tuple(group) for group in groups for name in group}
        self._open: dict[str, FrameAnalysis] = {}

    def group_of(self, name: str) -> tuple[str, ...]:
        """Name the exposures that are fitted together with a frame, including the frame itself."""
        return self._group_of.get(name, (name,))

    def __getitem__(self, name: str) -> FrameAnalysis:
        names = tuple(each for each in self.group_of(name) if each in self.store)
        if name not in names:
            raise InputError(f"{name} was not finished; run its command again to resume")
        # A parallel job (shard) may have stored more of the group's frames since it was opened.
        if name not in self._open or self._open[name].group.names != names:
            group = ExposureGroup(names, self.store, self.options)
            self._open |= {each: FrameAnalysis(each, group) for each in names}
        return self._open[name]

    def release(self, keep: Sequence[str] = ()) -> None:
        """Free the PSF fields and priors of all frames, except those named in `keep`."""
        if self._open.keys() - set(keep):
            self._open = {name: frame for name, frame in self._open.items() if name in keep}
            return_freed_memory()

    @cached_property
    def _wanted_prior(self) -> Choice | str:
        return wanted_prior(self.options.prior, self.options.trust_code)

    def find_stars(self, name: str, source: Source, progress: Progress = silent) -> CutoutDataset:
        """Read an image, choose its prior, and save its stars' cutouts for the later stages."""
        path, wanted = source if isinstance(source, str | os.PathLike) else None, self._wanted_prior
        progress("reading the image")
        if path is not None and is_dataset(path):
            read: Frame | CutoutDataset = read_dataset(path)
        else:
            read = read_frame(source, self.options.calibration)
        try:
            dataset, prior = self._cut_out(name, read, wanted, progress)
        except InputError as error:
            raise InputError(f"{path}: {error}" if path else str(error)) from None
        dataset = replace(dataset, source_sha256=sha256(file_of(path)) if path else "")
        self.store.add(name, dataset, prior)
        return dataset

    def _cut_out(
        self, name: str, read: Frame | CutoutDataset, wanted: Choice | str, progress: Progress
    ) -> tuple[CutoutDataset, Prior]:
        options, listed = self.options, None
        if isinstance(read, CutoutDataset):
            if self.stars is not None:
                raise InputError("stars= needs the frame, not its cutout dataset")
            dataset, prior = reuse_stars(read, wanted, options.selection.limit)
            return dataset, prior.to(options.device)
        if self.stars is not None:
            names = {name, read.exposure.rootname}
            listed = self.stars.on_frame(names, read.geometry, read.exposure, options.chip)
        return find_stars(read, wanted, options.selection, listed, options.device, progress)

    def warn_of_unmatched_stars(self, rootnames: set[str]) -> None:
        """Warn if rows of the user's `stars=` table name a frame that is not among the inputs."""
        if self.stars is not None:
            unmatched = ~self.stars.rows_for({*self.names, *rootnames})
            if count := unmatched.sum():
                example = self.stars.columns["frame"][unmatched][0]
                warn(f"{self.stars.name}: {count} rows name no input frame, as in {example}")
