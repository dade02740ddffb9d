"""One frame's analysis: its stars, its prior, and the PSF fields that are fitted to them."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path

from pixelpsf.analysis.options import Options
from pixelpsf.analysis.sampling import SampledStars, sample_stars
from pixelpsf.analysis.store import Store
from pixelpsf.errors import InputError, Progress, require_choice, silent, warn
from pixelpsf.field.base import Field, measured_correction
from pixelpsf.field.fitting import ExposureStars
from pixelpsf.field.interpolation import interpolate
from pixelpsf.field.joint import JointField, joint_fields
from pixelpsf.field.options import FIELDS
from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.inference.samplers import as_sampler
from pixelpsf.io.files import escape_for_header
from pixelpsf.prior.auto.matching import model_halos
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.templates.stdpsf import LibraryPSF, find_library, read_grid
from pixelpsf.psf.grid import FINE
from pixelpsf.psf.headers import Cards, Origin
from pixelpsf.psf.layout import GridLayout
from pixelpsf.scene.crossmatch import cross_match

# Exposures are fitted together only while they have at most this many stars in all. With more, each
# has enough stars of its own.
_MAX_POOLED_STARS = 300


def field_cards(method: str, n_stars: int, n_exposures: int) -> dict[str, object]:
    """Make the header cards that describe how a PSF field was fitted."""
    return {
        "FIELD": (method, "how the stars were combined"),
        "NSTARS": (n_stars, "stars used; 0 means the prior alone"),
        "NEXPOS": (n_exposures, "exposures that contain those stars"),
    }


class ExposureGroup:
    """Exposures whose stars are cross-matched, and whose PSF fields may be fitted together.

    A frame that is fitted alone is a group of one. Each `FrameAnalysis` refers to its group, but
    the group does not refer back, so that their memory is freed as soon as they are released.
    """

    def __init__(self, names: tuple[str, ...], store: Store, options: Options) -> None:
        self.names, self.store, self.options = names, store, options
        datasets = {name: store.dataset(name) for name in names}
        self.matches = cross_match(datasets)
        # A star that the other exposures show to be a blend or a cosmic ray is rejected. If the
        # user listed it, it only gets a note.
        column = "note" if store.stars_are_listed else "status"
        self.datasets = {
            name: dataset.with_statuses(self.matches.statuses[name], column)
            for name, dataset in datasets.items()
        }
        self._priors: dict[str, Prior] = {}
        self._libraries: dict[str, LibraryPSF] = {}
        self._fields: dict[str, JointField] = {}

    def prior(self, name: str) -> Prior:
        if name not in self._priors:
            self._priors[name] = self.store.prior(self.datasets[name])
        return self._priors[name]

    def library_path(self, name: str) -> Path | None:
        """Find a frame's STDPSF file, if the option `library` was given."""
        library, rootname = self.options.library, self.datasets[name].exposure.rootname
        return None if library is None else find_library(library, {name, rootname})

    def library(self, name: str) -> LibraryPSF | None:
        """Read the ePSFs of a frame's STDPSF file, which replace the mean PSFs of its prior."""
        if name not in self._libraries and (path := self.library_path(name)) is not None:
            if self.prior(name).psf_grid != FINE:
                raise InputError(f"library= has PSFs at 4x, and {name}'s prior is for wider ones")
            grid, camera = read_grid(path), self.datasets[name].exposure.detector
            if camera and grid.layout.detector not in (None, camera):
                warn(f"{path} is a {grid.layout.detector} grid, but the frame is {camera}")
            self._libraries[name] = LibraryPSF(grid, self.prior(name).norm_radius)
        return self._libraries.get(name)

    def joint_field(self, name: str) -> JointField:
        """Fit a frame's joint PSF field, and those of the exposures that are fitted with it."""
        if name not in self._fields:
            names = [other for other in self.names if other == name or self._pooled(name, other)]
            options, members = self.options, list(map(self._exposure_stars, names))
            sampler = as_sampler(options.sampler)
            fields = joint_fields(
                members, self.prior(name), options.n_samples, options.seed, sampler
            )
            self._fields.update(zip(names, fields, strict=True))
        return self._fields[name]

    def _exposure_stars(self, name: str) -> ExposureStars:
        dataset, rows = self.datasets[name], self.datasets[name].field_rows
        return ExposureStars(
            list(map(dataset.star, rows)),
            dataset.geometry,
            mean=self.library(name),
            sources=[self.matches.sources.get((name, row), (name, row)) for row in rows],
            bandwidth=dataset.exposure.bandwidth,
        )

    def _pooled(self, name: str, other: str) -> bool:
        """Return whether two frames share a prior, and have few enough stars for one joint fit."""
        pair = self.datasets[name], self.datasets[other]
        n_stars = max(len(dataset.field_rows) for dataset in pair)
        if n_stars > _MAX_POOLED_STARS / len(self.names) or pair[1].starless:
            return False
        if any(dataset.further for dataset in pair):  # Those stars are not cross-matched.
            return False
        return self.prior(other).sha256 == self.prior(name).sha256


class FrameAnalysis:
    """One frame's stars, prior and PSF field. Each result is computed when it is first needed."""

    def __init__(self, name: str, group: ExposureGroup) -> None:
        self.name, self.group = name, group
        self.options, self.store = group.options, group.store
        self.dataset: CutoutDataset = group.datasets[name]
        self.exposure, self.chips = self.dataset.exposure, self.dataset.geometry
        # The names by which the `frame` column of a position table may refer to this frame.
        self.names = {name, self.exposure.rootname}
        self.sampler = as_sampler(self.options.sampler)
        self._sampled: SampledStars | None = None

    @property
    def prior(self) -> Prior:
        return self.group.prior(self.name)

    @property
    def library(self) -> LibraryPSF | None:
        return self.group.library(self.name)

    @property
    def layout(self) -> GridLayout | None:
        """The nodes of the STDPSF file's or the prior's ePSF grid, if it is for this camera."""
        nodes = self.library.grid.layout if self.library else self.prior.layout
        return nodes if nodes is not None and nodes.detector == self.exposure.detector else None

    @property
    def origin(self) -> Origin:
        """The provenance for the headers of this frame's files."""
        return Origin(
            frame=self.name,
            sampler=self.sampler.name,
            operator=self.sampler.operator,
            seed=self.options.seed,
            prior_sha256=self.prior.sha256,
            norm_radius=self.prior.norm_radius,
            simulated=self.exposure.simulated,
            oversampling=self.prior.oversampling,
            unit=self.exposure.unit,
        )

    def sampled_stars(self, progress: Progress = silent) -> SampledStars:
        """Sample the posterior of each star separately. The result is kept for later calls."""
        if self._sampled is None:
            self._sampled = sample_stars(
                self.dataset, self.prior, self.options, self.store, self.origin, progress
            )
        return self._sampled

    def field_rows(self, method: str) -> list[int]:
        """List the stars that the PSF field `method` uses, in order, as candidate-table rows."""
        rows = self.dataset.field_rows
        return rows if method == "joint" else [r for r in rows if r in self.sampled_stars().psfs]

    def core_field(self, method: str) -> Field:
        """Fit the PSF field by `method`, without the PSF's far wings, which are slow to model."""
        require_choice("field", method, FIELDS)
        self.dataset.require_a_psf()
        if method == "joint":
            return self.group.joint_field(self.name)
        stars = [self.sampled_stars().psfs[row] for row in self.field_rows(method)]
        if self.dataset.cutouts and not stars:
            raise InputError(f"field={method} needs the stars' draws, which a quick run skips")
        return interpolate(method, stars, self.prior, self.chips)

    @cached_property
    def field(self) -> Field:
        """The PSF field fitted by `options.method`, with its far wings and its provenance."""
        field = self.core_field(self.options.method)
        field = replace(field, halos=model_halos(self.exposure, self.chips, self.dataset.rolls))
        return replace(
            field,
            correction=measured_correction(field, self.dataset.profiles),
            chip_stars=self._chip_stars(field),
            noise=self.dataset.noise,
            prior_reason=self.dataset.facts().get("prior", ""),
            origin=replace(self.origin, cards=self._cards(field)),
        )

    def _chip_stars(self, field: Field) -> dict[int, int]:
        """Count the field's stars on each chip, if the frame has several."""
        if isinstance(field, JointField):
            chips = [s.observation.position.chip for s in field.stars if s.data is not None]
        else:
            chips = self.dataset.candidates["chip"][self.field_rows(self.options.method)].tolist()
        return {chip: chips.count(chip) for chip in self.chips if len(self.chips) > 1}

    def _cards(self, field: Field) -> Cards:
        if not isinstance(field, JointField):
            return field_cards(self.options.method, field.n_stars, 1)
        path = self.group.library_path(self.name)
        cards = field_cards("joint", field.n_stars, len(field.posterior.means))
        return cards | {"LIBRARY": escape_for_header(path.name if path else "")}
