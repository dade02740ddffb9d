"""`Fields`: the PSF fields of several exposures, as `fit_images` returns them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from astropy.table import Table

from pixelpsf.analysis.analysis import Analysis
from pixelpsf.analysis.diagnostics import Comparison, star_catalog, star_shapes
from pixelpsf.analysis.frame import FrameAnalysis
from pixelpsf.analysis.inputs import group_exposures, name_image, name_images, read_headers
from pixelpsf.analysis.matching import Matched
from pixelpsf.analysis.measuring import Measurer, Part, as_targets
from pixelpsf.analysis.mosaic import (
    AnalysedImage,
    MosaicAnalysis,
    describe_mosaic,
    require_matching_mosaic,
)
from pixelpsf.analysis.options import MAX_ARTIFICIAL_STARS, Options, match_target
from pixelpsf.analysis.pixels import artificial_star_table
from pixelpsf.analysis.requests import Requests, RequestTables, export_field, read_request_tables
from pixelpsf.analysis.series import Series, reference_name
from pixelpsf.analysis.store import MemoryStore
from pixelpsf.analysis.survey import SurveyComparison, compare_with_survey
from pixelpsf.analysis.tables import label_table, stack_images
from pixelpsf.errors import InputError, first_few, require_range, warn
from pixelpsf.field.base import Field
from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.images.image_file import Source
from pixelpsf.images.tables.positions import as_positions
from pixelpsf.psf.grid import Array


@dataclass(eq=False)
class ImageSource:
    """Connects a `Field` to its analysed image, for photometry, exports and diagnostics."""

    analysis: Analysis
    image: AnalysedImage
    _residuals: dict[int, Array] | None = None
    matched: Matched | None = None

    def measure(self, targets: Any, forced: bool) -> Table:
        series = Series(self.analysis, [self.image.name], None)
        measurer = Measurer(as_targets(targets, "targets"), series, forced)
        part = measurer.measure(self.image, False)
        self._residuals = part.residuals or self._residuals
        return measurer.combine({self.image.name: part})

    def residuals(self) -> dict[int, Array]:
        if self._residuals is None:
            self.measure("all", False)
        assert self._residuals is not None
        return self._residuals

    def artificial_stars(self, count: int, seed: int) -> Table:
        require_range("count", count, 1, MAX_ARTIFICIAL_STARS, whole=True)
        require_range("seed", seed, 0, 2**63 - 1, whole=True)
        table = artificial_star_table(self.image, count, seed)
        return stack_images({self.image.name: (table, self._unit)})

    def export(self, folder: Path, format: str) -> None:
        export_field(self.image, format, folder)

    def table(self, name: str) -> Table | None:
        table = self._shapes if name == "star_shapes" else self._tables.get(name)
        return table if table is None else label_table(table, self.image.name, self._unit)

    @cached_property
    def survey_psf(self) -> SurveyComparison | None:
        return compare_with_survey(self.image) if isinstance(self.image, FrameAnalysis) else None

    @property
    def _unit(self) -> str:
        return self.image.exposure.unit

    @cached_property
    def _shapes(self) -> Table | None:
        return star_shapes(self.image) if isinstance(self.image, FrameAnalysis) else None

    @cached_property
    def _tables(self) -> dict[str, Table]:
        if isinstance(self.image, MosaicAnalysis) or not self.image.sampled_stars().summaries:
            return {}
        comparison = Comparison(self.image)
        for note in comparison.notes:
            warn(note)
        return comparison.tables


@dataclass(eq=False, kw_only=True, repr=False)
class _MissingField(Field):
    """Stands in for the field of a frame that has no PSF, such as one taken through cloud."""

    dataset: CutoutDataset

    def on_detector(self, chip: int, x: float, y: float) -> Array:
        return self.without(0)

    def without(self, star: int) -> Array:
        self.dataset.require_a_psf()
        raise AssertionError("a frame with a PSF has a field")


class Fields(Sequence[Field]):
    """The PSF fields of several exposures, in the order of the images.

    Get them from `fit_images`, and index them by position or by name. Each `Field` is fitted when
    it is first used. Its memory is freed when you no longer hold it and have moved on to another,
    so a loop over a long series needs no more memory than one frame does.

    A frame in which no stars were found has the verdict "untested", and asking for its PSF raises
    InputError.

    Attributes
    ----------
    names : list of str
        The frames' names, as in the `frame` column of the tables. An image that is not a file is
        named "image_0", "image_1" and so on, after its position.

    Examples
    --------
    >>> fields = pixelpsf.fit_images([data, data[::-1]], diagnostics=False)
    >>> fields.names, fields["image_1"].n_stars
    (['image_0', 'image_1'], 4)
    """

    def __init__(self, series: Series, tables: RequestTables, mosaic: MosaicAnalysis | None):
        self.names, self._series, self._analysis = series.names, series, series.analysis
        self._requests = Requests(series, tables, mosaic is not None)
        self._mosaic = mosaic
        self._held: WeakValueDictionary[str, Field] = WeakValueDictionary()
        self._latest: Field | None = None
        # These are small, so they are kept when a field is freed.
        self._attributes: dict[str, dict[str, Any]] = {}
        self._parts: dict[str, Part] = {}

    def __repr__(self) -> str:
        return f"<Fields of {first_few(self.names, 3)}>"

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[name] for name in self.names[index]]
        name = index if isinstance(index, str) else self.names[index]
        if name not in self.names:
            raise KeyError(f"{name!r} is none of the frames: {first_few(self.names, 3)}")
        if (field := self._held.get(name)) is None:
            self._latest = None
            field = self._held[name] = self._complete(self._frame(name))
        self._latest = field
        return field

    @property
    def reference(self) -> str | None:
        """The name of the frame that pixel positions refer to, or None if no frame has stars."""
        return self._series.name

    @cached_property
    def mosaic(self) -> Field | None:
        """The field of the drizzled image that was given as `mosaic`, or None."""
        return None if self._mosaic is None else self._complete(self._mosaic)

    @cached_property
    def measurements(self) -> Table | None:
        """The photometry that the option `measure` asked for, or None."""
        if (measurer := self._requests.measurer) is None:
            return None
        for image in self._images(skip=self._parts):
            self._measure(image)
        order = [name for name in self._image_names if name in self._parts]
        return measurer.combine({name: self._parts[name] for name in order})

    def measure(self, targets: Any, forced: bool = False) -> Table:
        """Measure point sources on every frame, and compute their light curves.

        If there is a mosaic, the targets are measured on it, except for rows that name a frame.

        Parameters
        ----------
        targets : str, Path, Table, SkyCoord or array_like
            A position table or its file, or rows of 0-based (x, y) on the reference frame. With
            "all", every point source is measured, and keeps its `row` from frame to frame.
        forced : bool
            If true, the positions are held where they are listed.

        Returns
        -------
        Table
            The table of `measurements.ecsv`, with a row for each target on each frame.
        """
        prefer_sky = self._mosaic is None and len(self) > 1
        measurer = Measurer(as_targets(targets, "targets", prefer_sky), self._series, forced)
        parts = {}
        for image in self._images():
            part = measurer.measure(image, self._requests.only_if_named(image))
            parts[image.name] = part._replace(residuals=None)
        return measurer.combine({name: parts[name] for name in self._image_names})

    @property
    def _image_names(self) -> list[str]:
        return [self._mosaic.name, *self.names] if self._mosaic else self.names

    def _images(self, skip: Any = ()) -> Iterator[AnalysedImage]:
        """Yield the mosaic and the frames, keeping each group of exposures together."""
        if self._mosaic is not None and self._mosaic.name not in skip:
            yield self._mosaic
        for group in dict.fromkeys(map(self._analysis.group_of, self.names)):
            yield from (self._frame(name) for name in group if name not in skip)

    def _frame(self, name: str) -> FrameAnalysis:
        """Open a frame, and free the others unless it is fitted, drizzled or matched with them."""
        if self._mosaic is None:
            self._analysis.release(
                keep=self._analysis.group_of(name) + self._requests.target_frames
            )
        return self._analysis[name]

    def _measure(self, image: AnalysedImage) -> dict[int, Array] | None:
        """Measure an image's targets once. Return any residual images, which are not kept here."""
        if self._requests.measurer is None or image.name in self._parts:
            return None
        part = self._requests.measure(image)
        self._parts[image.name] = part._replace(residuals=None)
        return part.residuals

    def _complete(self, image: AnalysedImage) -> Field:
        """Answer the requests on an image, test its PSF, and attach the results to its field."""
        problems: list[str] = []
        source = ImageSource(self._analysis, image, self._measure(image))
        if isinstance(image, FrameAnalysis) and image.dataset.starless:
            psfs, radius = {}, image.prior.norm_radius
            field: Field = _MissingField(norm_radius=radius, n_stars=0, dataset=image.dataset)
        else:
            psfs, field = dict(self._requests.psfs(image, problems)), image.field
            if self._requests.matches(image):
                source.matched = self._requests.match(image)
        if image.name not in self._attributes:
            self._attributes[image.name] = self._assess(source, problems)
        return replace(field, psfs=psfs, source=source, **self._attributes[image.name])

    def _assess(self, source: ImageSource, problems: list[str]) -> dict[str, Any]:
        """Compute an image's verdict, catalogue and artificial stars, and issue its warnings."""
        image, options, catalog, added = source.image, self._analysis.options, None, None
        if self._requests.adds_stars_to(image):
            added = source.artificial_stars(options.artificial_stars, options.seed)
        if isinstance(image, FrameAnalysis):
            catalog = label_table(star_catalog(image), image.name, image.exposure.unit)
        verdict = self._requests.verdict(image)
        if problems and self._image_names == [image.name]:
            raise InputError("; ".join(problems[:3]))
        of_matching = source.matched.warnings if source.matched else ()
        for warning in (*problems, *verdict.warnings, *of_matching):
            warn(warning if self._image_names == [image.name] else f"{image.name}: {warning}")
        return {"verdict": verdict, "catalog": catalog, "artificial_stars": added}


def fit_one(image: Source, options: Options) -> Field:
    """Analyse a single image. Unlike in a series, a missing PSF or a bad request is an error."""
    fields = _fit({name_image(image): image}, options)
    fields._frame(fields.names[0]).dataset.require_a_psf()
    field = fields[0]
    if message := fields._requests.describe_unmatched_rows():
        raise InputError(message)
    return replace(field, measurements=fields.measurements)


def fit_many(images: Any, options: Options) -> Fields:
    """Analyse several images, given as a list, a folder or a glob pattern."""
    return _fit(name_images(images, options.mosaic), options)


def _fit(sources: dict[str, Source], options: Options) -> Fields:
    """Check the tables and headers, find the stars of every image, and describe any mosaic."""
    names, several = list(sources), len(sources) > 1
    reference = reference_name(options.reference, names)
    match_target(options.match_to, names)  # A wrong name is reported before any work is done.
    stars = None if options.stars is None else as_positions(options.stars, "stars", several)
    tables = read_request_tables(options, prefer_sky=several and options.mosaic is None)
    headers = read_headers(sources, options.calibration) if several or options.mosaic else {}
    if options.mosaic is not None:
        require_matching_mosaic(options.mosaic, options, headers)

    store = MemoryStore(sources, options.calibration, options.device, stars is not None)
    groups = group_exposures(headers) if options.together else []
    analysis = Analysis(names, groups, options, store, stars)
    datasets = [analysis.find_stars(name, source) for name, source in sources.items()]
    analysis.warn_of_unmatched_stars({dataset.exposure.rootname for dataset in datasets})
    mosaic = None
    if options.mosaic is not None:
        mosaic = MosaicAnalysis(describe_mosaic(options.mosaic, analysis), analysis)
    return Fields(Series(analysis, names, reference), tables, mosaic)
