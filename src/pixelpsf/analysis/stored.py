"""The frames of a results folder, each with a field that is fitted when it is first needed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from pixelpsf.analysis.job import json_hash
from pixelpsf.errors import InputError, require_choice, warn
from pixelpsf.field.base import Field
from pixelpsf.field.interpolation import InterpolatedField, interpolate
from pixelpsf.field.joint import JointField, joint_fields
from pixelpsf.field.options import FIELDS
from pixelpsf.field.posterior import ExposureStars
from pixelpsf.images.dataset import MAX_FIELD_STARS, CutoutDataset
from pixelpsf.inference.posterior import Posterior
from pixelpsf.inference.samplers import stored_sampler
from pixelpsf.io.files import PathLike, escape_for_header
from pixelpsf.prior.auto.matching import model_halos
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.templates.stdpsf import LibraryPSF, find_library, read_grid
from pixelpsf.psf.grid import FINE
from pixelpsf.psf.layout import GridLayout
from pixelpsf.results.fits_files import Cards, Origin, read_posterior
from pixelpsf.results.folder import Run, star_id
from pixelpsf.scene.crossmatch import CrossMatch, cross_match
from pixelpsf.version import __version__


def exposure_stars(dataset: CutoutDataset) -> ExposureStars:
    """Collect the stars that a frame contributes to a joint field."""
    stars = list(map(dataset.star, dataset.field_rows))
    return ExposureStars(stars, dataset.geometry, bandwidth=dataset.exposure.bandwidth)


def complete_field(field: Field, dataset: CutoutDataset) -> Field:
    """Copy a field, adding its camera's far wings, its frame's noise and why it has its prior."""
    halos = model_halos(dataset.exposure, dataset.geometry)
    reason = dataset.facts().get("prior", "")
    return replace(field, halos=halos, noise=dataset.noise, prior_reason=reason)


def field_cards(field: Field, method: str, n_exposures: int) -> Cards:
    """Make the header cards that say how a field was fitted."""
    return {
        "FIELD": (method, "how the stars were combined"),
        "NSTARS": (field.n_stars, "stars used; 0 means the prior alone"),
        "NEXPOS": (n_exposures, "exposures that those are in"),
    }


class FrameCache:
    """A results folder's `StoredFrame`s, by name.

    Exposures that are fitted together are opened together, and are kept until `release`.

    Parameters
    ----------
    results : Run
        The folder.
    library : str, Path or None
        An STDPSF grid, or a folder of per-frame ones, in place of the prior's mean PSFs.
    method : str
        The kind of each frame's `field`: "joint", "weighted_mean" or "linear".
    """

    def __init__(self, results: Run, library: PathLike | None, method: str) -> None:
        self.results, self.library, self.method = results, library, method
        self._groups: dict[tuple[str, ...], dict[str, StoredFrame]] = {}

    def __getitem__(self, name: str) -> "StoredFrame":
        if name not in (names := self._stored_group(name)):
            raise InputError(f"{name} was not finished; run its command again to resume")
        if names not in self._groups:
            datasets = {each: self.results.dataset(each) for each in names}
            matches = cross_match(datasets)
            group: dict[str, StoredFrame] = {}
            for each, dataset in datasets.items():
                group[each] = StoredFrame(self, each, dataset, group, matches)
            self._groups[names] = group
        return self._groups[names][name]

    def release(self, name: str) -> None:
        """Free the memory of a frame, and of the others in its group."""
        self._groups.pop(self._stored_group(name), None)

    def _stored_group(self, name: str) -> tuple[str, ...]:
        group = self.results.inputs.group_of(name)
        return tuple(each for each in group if self.results.paths(each).dataset.exists())


class StoredFrame:
    """One frame of a results folder: its stars, its prior and its field.

    Attributes
    ----------
    name : str
        The frame's name in the folder.
    names : set of str
        The names by which a position table may mean it: that, and its rootname.
    dataset : CutoutDataset
        Its stars, less those that the other exposures show to be blends or cosmic rays.
    group : dict[str, StoredFrame]
        The exposures that check each other's stars and may be fitted together, itself included.
    matches : CrossMatch
        Which stars of those exposures are the same.
    """

    def __init__(
        self,
        cache: FrameCache,
        name: str,
        dataset: CutoutDataset,
        group: dict[str, "StoredFrame"],
        matches: CrossMatch,
    ) -> None:
        self.cache, self.results = cache, cache.results
        self.name, self.names = name, {name, dataset.exposure.rootname}
        self.exposure, self.chips = dataset.exposure, dataset.geometry
        self.group, self.matches = group, matches
        # A star that the user listed only gets a note, and is never rejected.
        column = "note" if self.results.settings["stars"] else "status"
        self.dataset = dataset.with_statuses(matches.statuses[name], column)
        self.sampler = stored_sampler(self.results.settings["sampler"])
        self._joint: JointField | None = None
        self._interpolated: dict[bool, InterpolatedField] = {}

    @cached_property
    def prior(self) -> Prior:
        return self.results.prior_for(self.dataset)

    @cached_property
    def library_path(self) -> Path | None:
        return None if self.cache.library is None else find_library(self.cache.library, self.names)

    @cached_property
    def library(self) -> LibraryPSF | None:
        """The mean PSFs of `library=`, if that was given."""
        if self.library_path is None:
            return None
        if self.prior.psf_grid != FINE:
            raise InputError(f"library= has PSFs at 4x, and {self.name}'s prior is for wider ones")
        grid, camera = read_grid(self.library_path), self.exposure.detector
        if camera and grid.layout.detector not in (None, camera):
            warn(f"{self.library_path} is a {grid.layout.detector} grid, but the frame is {camera}")
        return LibraryPSF(grid, self.prior.norm_radius)

    @property
    def layout(self) -> GridLayout | None:
        """The nodes of the library's or the prior's PSF grid, if that is for this camera."""
        nodes = self.library.grid.layout if self.library else self.prior.layout
        return nodes if nodes is not None and nodes.detector == self.exposure.detector else None

    @property
    def origin(self) -> Origin:
        """The provenance for the headers of this frame's files."""
        return Origin(
            frame=self.name,
            sampler=self.sampler.name,
            operator=self.sampler.operator,
            seed=self.results.settings["seed"],
            prior_sha256=self.prior.sha256,
            norm_radius=self.prior.norm_radius,
            simulated=self.exposure.simulated,
            oversampling=self.prior.oversampling,
            unit=self.exposure.unit,
        )

    @property
    def cards(self) -> Cards:
        """The header cards that say how `field` was fitted."""
        if not isinstance(self.field, JointField):
            return field_cards(self.field, self.cache.method, 1)
        cards = field_cards(self.field, "joint", len(self.field.posterior.means))
        return cards | {
            "LIBRARY": escape_for_header(self.library_path.name if self.library_path else "")
        }

    def key(self, *more: object) -> str:
        """Hash all that the field depends on, and any `more` values that JSON can hold."""
        run = __version__, self.results.settings, list(self.group), str(self.library_path)
        return json_hash([run, self.dataset.source_sha256, more])

    def star_path(self, row: int) -> Path:
        """Name the file with the draws of the candidate in a `row`."""
        return self.results.star_path(star_id(self.name, row))

    def field_rows(self, method: str) -> list[int]:
        """List the rows of a field's stars, in its order. The paper's fields need their draws."""
        rows = self.dataset.field_rows
        return rows if method == "joint" else [r for r in rows if self.star_path(r).exists()]

    @cached_property
    def field(self) -> Field:
        """The field of the cache's `method`, complete with its far wings."""
        return complete_field(self.core_field(self.cache.method), self.dataset)

    def core_field(self, method: str, draws: bool = True) -> Field:
        """Fit a field, but leave out its far wings, which are slow to build.

        Parameters
        ----------
        method : str
            "joint", or the paper's "weighted_mean" or "linear".
        draws : bool
            If false, the paper's fields keep no draws, which take megabytes for each star. They
            can then only predict a star from the others.

        Returns
        -------
        Field
            The fit is done once, and then kept.
        """
        require_choice("field", method, FIELDS)
        self.dataset.require_a_psf()
        if method == "joint":
            return self._joint or self._fit_jointly()
        if draws not in self._interpolated:
            settings, rows = self.results.settings, self.field_rows(method)
            if self.dataset.cutouts and not rows:
                raise InputError(f"field={method} needs the stars' draws, which a quick run skips")
            stars = _PosteriorFiles(list(map(self.star_path, rows)))
            n_samples = settings["n_samples"] if draws else 0
            self._interpolated[draws] = interpolate(
                method, stars, self.prior, n_samples, settings["seed"], self.chips
            )
        return replace(self._interpolated[draws], method=method)

    def _fit_jointly(self) -> Field:
        """Fit the joint field of this frame, and with it those of the exposures that help it."""
        frames = [each for each in self.group.values() if each is self or self._is_helped_by(each)]
        members = []
        for frame in frames:
            sources = [self.matches.sources[frame.name, row] for row in frame.dataset.field_rows]
            member = exposure_stars(frame.dataset)
            members.append(replace(member, mean=frame.library, sources=sources))
        n_samples, seed = self.results.settings["n_samples"], self.results.settings["seed"]
        fields = joint_fields(members, self.prior, n_samples, seed, self.sampler)
        for frame, field in zip(frames, fields, strict=True):
            frame._joint = field
        return fields[frames.index(self)]

    def _is_helped_by(self, other: "StoredFrame") -> bool:
        """Tell whether both have one prior, and too few stars to do without the other's."""
        n_stars = max(len(self.dataset.field_rows), len(other.dataset.field_rows))
        sparse = n_stars <= MAX_FIELD_STARS / len(self.group)
        return sparse and other.prior.sha256 == self.prior.sha256 and not other.dataset.starless


class _PosteriorFiles(Sequence[Posterior]):
    """Stars' posteriors that are read one at a time, since each takes megabytes."""

    def __init__(self, paths: list[Path]) -> None:
        self.paths = paths

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: Any) -> Any:
        return read_posterior(self.paths[index])
