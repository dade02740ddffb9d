"""A folder's frames with their fields, which are worked out when they are first asked for."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from pixelpsf import __version__
from pixelpsf.auto_prior.halos import halos_for
from pixelpsf.errors import InputError, require_choice, warn
from pixelpsf.field.base import Field
from pixelpsf.field.interpolation import InterpolatedField, interpolate
from pixelpsf.field.joint import JointField, joint_fields
from pixelpsf.field.posterior import Member
from pixelpsf.images.dataset import AMPLE_STARS, CutoutDataset
from pixelpsf.inference.posterior import Posterior
from pixelpsf.io.files import PathLike
from pixelpsf.options.sampling import FIELDS, Sampler, stored_sampler
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.raster import FINE
from pixelpsf.results.fits_files import Origin, read_posterior
from pixelpsf.results.folder import Run, star_id
from pixelpsf.scene.crossmatch import cross_match
from pixelpsf.templates.library import Library, library_file
from pixelpsf.templates.stdpsf import read_grid

AnyField = TypeVar("AnyField", bound=Field)


def member_of(dataset: CutoutDataset) -> Member:
    """The stars that a frame gives to a field."""
    stars = list(map(dataset.star, dataset.field_rows))
    return Member(stars, dataset.geometry, bandwidth=dataset.exposure.bandwidth)


def described(psf_field: AnyField, dataset: CutoutDataset) -> AnyField:
    """The field with its frame's far wings, noise and choice of prior."""
    halos, reason = halos_for(dataset.exposure, dataset.geometry), dataset.facts().get("prior", "")
    return replace(psf_field, halos=halos, noise=dataset.noise, prior_reason=reason)


@dataclass
class Frames:
    """Opens a folder's frames, a group at a time, and keeps them until it is told to forget."""

    results: Run
    library: PathLike | None = None
    _groups: dict[tuple[str, ...], "Group"] = field(default_factory=dict)

    def __getitem__(self, name: str) -> "StoredFrame":
        if not self.results.paths(name).dataset.exists():
            raise InputError(f"{name} was not finished; run its command again to resume")
        names = self.results.inputs.group_of(name)
        if names not in self._groups:
            self._groups[names] = Group(self.results, names, self.library)
        return self._groups[names].frames[name]

    def forget(self, name: str) -> None:
        self._groups.pop(self.results.inputs.group_of(name), None)


class Group:
    """Exposures that check each other's stars and inform each other's fields."""

    def __init__(self, results: Run, names: Sequence[str], library: PathLike | None) -> None:
        datasets = {n: results.dataset(n) for n in names if results.paths(n).dataset.exists()}
        self.matches = cross_match(datasets)
        # A listed star is kept whatever is thought of it.
        column = "note" if results.settings["stars"] else "status"
        self.frames = {
            name: StoredFrame(
                results, name, dataset.judged(self.matches.verdicts[name], column), self, library
            )
            for name, dataset in datasets.items()
        }
        self._fields: dict[str, JointField] = {}

    def partners(self, frame: "StoredFrame") -> list["StoredFrame"]:
        """Those that are fitted with a frame. One with stars enough of its own needs no others."""

        def sparse(each: StoredFrame) -> bool:
            return len(each.dataset.field_rows) <= AMPLE_STARS / len(self.frames)

        def alike(each: StoredFrame) -> bool:
            return each.prior.sha256 == frame.prior.sha256 and not each.dataset.starless

        return [
            f
            for f in self.frames.values()
            if f is frame or (sparse(frame) and sparse(f) and alike(f))
        ]

    def field(self, frame: "StoredFrame") -> JointField:
        if frame.name not in self._fields:
            partners, settings = self.partners(frame), frame.results.settings
            draws = settings["n_samples"], settings["seed"], frame.sampler
            fields = joint_fields(list(map(self._member, partners)), frame.prior, *draws)
            self._fields |= {each.name: f for each, f in zip(partners, fields, strict=True)}
        return self._fields[frame.name]

    def _member(self, frame: "StoredFrame") -> Member:
        sources = [self.matches.sources[frame.name, row] for row in frame.dataset.field_rows]
        return replace(member_of(frame.dataset), mean=frame.library, sources=sources)


class _StoredPosteriors(Sequence[Posterior]):
    """Read one at a time, since each takes megabytes."""

    def __init__(self, paths: list[Path]) -> None:
        self.paths = paths

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: Any) -> Any:
        return read_posterior(self.paths[index])


@dataclass(eq=False)
class StoredFrame:
    """One frame's part of a results folder. Its `dataset` has the verdicts of its `group`."""

    results: Run
    name: str
    dataset: CutoutDataset
    group: Group
    libraries: PathLike | None = None
    _interpolated: dict[bool, InterpolatedField] = field(default_factory=dict)

    @property
    def names(self) -> set[str]:
        return {self.name, self.dataset.exposure.rootname}

    @cached_property
    def sampler(self) -> Sampler:
        return stored_sampler(self.results.settings["sampler"])

    @cached_property
    def prior(self) -> Prior:
        return self.results.prior_for(self.dataset)

    @cached_property
    def library_path(self) -> Path | None:
        return None if self.libraries is None else library_file(self.libraries, self.names)

    @cached_property
    def library(self) -> Library | None:
        if self.library_path is None:
            return None
        if self.prior.raster != FINE:
            raise InputError(f"library= has PSFs at 4x, and {self.name}'s prior is for wider ones")
        grid, theirs = read_grid(self.library_path), self.dataset.exposure.detector
        if theirs and grid.layout.detector not in (None, theirs):
            warn(f"{self.library_path} is a {grid.layout.detector} grid, but the frame is {theirs}")
        return Library(grid, self.prior.norm_radius)

    @property
    def origin(self) -> Origin:
        prior, sampler = self.prior, self.sampler
        return Origin(
            self.name,
            sampler.name,
            sampler.operator,
            self.results.settings["seed"],
            prior.sha256,
            prior.norm_radius,
            self.dataset.exposure.simulated,
            prior.oversampling,
            self.dataset.exposure.unit,
        )

    def key(self, *more: object) -> str:
        """A hash of all that its field depends on, and of some `more` plain values."""
        run = __version__, self.results.settings, [*self.group.frames], str(self.library_path)
        described = json.dumps([run, self.dataset.source_sha256, more])
        return hashlib.sha256(described.encode()).hexdigest()

    def star_path(self, row: int) -> Path:
        return self.results.star_path(star_id(self.name, row))

    def rows_of(self, method: str) -> list[int]:
        """The stars of a field, in its order. The paper's fields need them to have been sampled."""
        rows = self.dataset.field_rows
        return rows if method == "joint" else [r for r in rows if self.star_path(r).exists()]

    def core_field(self, method: str, draws: bool = True) -> Field:
        """A field that does not know its far wings. The paper's hold megabytes a star for their
        `draws`, and without those can only leave a star out."""
        require_choice("field", method, FIELDS)
        self.dataset.require_a_psf()
        if method == "joint":
            return self.group.field(self)
        if draws not in self._interpolated:
            settings, rows = self.results.settings, self.rows_of(method)
            if self.dataset.cutouts and not rows:
                raise InputError(f"field={method} needs the stars' draws, which a quick run skips")
            stars = _StoredPosteriors(list(map(self.star_path, rows)))
            n_samples, seed = settings["n_samples"] * draws, settings["seed"]
            self._interpolated[draws] = interpolate(
                method, stars, self.prior, n_samples, seed, self.dataset.geometry
            )
        return replace(self._interpolated[draws], method=method)

    def field(self, method: str) -> Field:
        return described(self.core_field(method), self.dataset)

    @cached_property
    def joint(self) -> JointField:
        self.dataset.require_a_psf()
        return described(self.group.field(self), self.dataset)
