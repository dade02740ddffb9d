"""What the user asks of each image: PSFs at positions, fluxes, exports and a central PSF."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from pixelpsf.analysis.checks import frame_verdict
from pixelpsf.analysis.frame import FrameAnalysis, field_cards
from pixelpsf.analysis.matching import Matched, match_frame
from pixelpsf.analysis.measuring import Measurer, Part, as_targets
from pixelpsf.analysis.mosaic import AnalysedImage, MosaicAnalysis
from pixelpsf.analysis.options import Options, match_target
from pixelpsf.analysis.series import Series
from pixelpsf.analysis.tables import star_id
from pixelpsf.errors import InputError, first_few, warn
from pixelpsf.field.exports import write_psfex, write_stdpsf
from pixelpsf.field.joint import JointField
from pixelpsf.field.verdict import Verdict
from pixelpsf.images.tables.positions import PositionTable, as_positions, position_from_options
from pixelpsf.psf.draws import PSFDraws
from pixelpsf.psf.layout import Position

# The tables of `psf_at=` and `measure=`. The second is also None for `measure=all`.
RequestTables = tuple[PositionTable | None, PositionTable | None]


def read_request_tables(options: Options, prefer_sky: bool) -> RequestTables:
    """Read the tables of `psf_at=` and `measure=`. A single typed position replaces `psf_at`."""
    psf_at = None if options.psf_at is None else as_positions(options.psf_at, "psf_at", prefer_sky)
    measure = (
        None if options.measure is None else as_targets(options.measure, "measure", prefer_sky)
    )
    return position_from_options(options.coordinates) if options.coordinates else psf_at, measure


class Requests:
    """Draws the PSFs of `psf_at=` and measures the targets of `measure=`, one image at a time.

    `targets` collects the positions that got a PSF or a flux on each image, since the verdict
    depends on them. If the run has a mosaic, a row applies to a frame only if it names that frame.
    """

    def __init__(self, series: Series, tables: RequestTables, has_mosaic: bool) -> None:
        self.series, self.options, self.has_mosaic = series, series.analysis.options, has_mosaic
        self.psf_at, measure = tables
        self.measurer = (
            None if self.options.measure is None else Measurer(measure, series, self.options.forced)
        )
        self.match_target = match_target(self.options.match_to, series.names)
        self.targets: dict[str, list[Position]] = defaultdict(list)
        self._matched_rows: set[int] = set()

    def only_if_named(self, image: AnalysedImage) -> bool:
        """Return whether an image takes only the rows that name it."""
        return self.has_mosaic and isinstance(image, FrameAnalysis)

    def measure(self, image: AnalysedImage) -> Part:
        """Measure the targets on one image, for `Measurer.combine`."""
        assert self.measurer is not None
        part = self.measurer.measure(image, self.only_if_named(image))
        self.targets[image.name] += self.measurer.measured_positions(part.table)
        return part

    def adds_stars_to(self, image: AnalysedImage) -> bool:
        """Return whether an image is to be tested with artificial stars."""
        starless = isinstance(image, FrameAnalysis) and image.dataset.starless
        return self.options.artificial_stars > 0 and not (starless or self.only_if_named(image))

    @property
    def target_frames(self) -> tuple[str, ...]:
        """The frame that `match_to=` names, and those fitted with it, which all frames need."""
        target = self.match_target
        return self.series.analysis.group_of(target) if isinstance(target, str) else ()

    def matches(self, image: AnalysedImage) -> bool:
        """Return whether an image is to be convolved to another PSF."""
        return isinstance(image, FrameAnalysis) and self.match_target not in (None, image.name)

    def match(self, image: AnalysedImage) -> Matched:
        """Convolve an image to the PSF of `match_to=`."""
        assert isinstance(image, FrameAnalysis)
        assert self.match_target is not None
        return match_frame(image, self.match_target, self.series)

    def psfs(self, image: AnalysedImage, problems: list[str]) -> Iterator[tuple[int, PSFDraws]]:
        """Yield the row and the PSF of each position on an image. Add errors to `problems`."""
        if self.psf_at is None:
            return
        table = self.series.locate(self.psf_at, image, self.only_if_named(image), False)
        self._matched_rows.update(table["row"].tolist())
        for row, chip, x, y, colour in table["row", "chip", "x", "y", "colour"].as_array().tolist():
            field = image.field  # An error in fitting the field is not specific to this row.
            try:
                draws = field.at(x, y, chip, self.options.psf_size, colour)
            except InputError as error:
                typed = self.options.coordinates
                problems.append(str(error) if typed else f"row {row} of psf_at: {error}")
                continue
            self.targets[image.name].append(Position(chip, x, y))
            yield row, draws

    def verdict(self, image: AnalysedImage) -> Verdict:
        """Test an image's PSF for use at the positions that have been requested on it."""
        if isinstance(image, MosaicAnalysis):
            return image.verdict
        return frame_verdict(image, self.targets[image.name])

    def describe_unmatched_rows(self) -> str | None:
        """Make an error message about the rows of `psf_at=` that lie on no image, if any do."""
        if self.psf_at is None:
            return None
        rows = [str(row) for row in range(len(self.psf_at)) if row not in self._matched_rows]
        lost = "that position" if self.options.coordinates else f"row {first_few(rows, 10)}"
        return f"{self.psf_at.name}: no frame of the run holds {lost}" if rows else None


def central_psfs(image: AnalysedImage) -> list[PSFDraws]:
    """Compute the mean PSF at the centre of each chip.

    The joint field is used, since the paper's fields cannot be fitted to every frame.
    """
    field = image.core_field("joint") if isinstance(image, FrameAnalysis) else image.field
    cards = {"NSTARS": field_cards("joint", field.n_stars, 1)["NSTARS"]}
    origin, psfs = replace(image.origin, cards=cards), []
    for chip, geometry in sorted(field.chips.items()):
        position = field.nearest_known(field.place(*geometry.middle, chip))
        x, y = (at - start for at, start in zip(position[1:], geometry.origin, strict=True))
        mean = field.means([position])[:, 1:, 1:]
        psfs.append(
            PSFDraws(mean, field.norm_radius, chip, x, y, field.oversampling, origin=origin)
        )
    return psfs


def export_field(image: AnalysedImage, format: str, folder: Path) -> None:
    """Write an image's mean field as "stdpsf" or "psfex"."""
    if format == "stdpsf":
        write_stdpsf(image.field, image.exposure, image.layout, folder)
    else:
        write_psfex(image.field, folder)


def warn_of_outliers(frame: FrameAnalysis) -> None:
    """Warn about any stars that the joint field rejected as outliers."""
    if isinstance(frame.field, JointField) and frame.field.outliers:
        rows = frame.dataset.field_rows
        chips, names = frame.dataset.candidates["chip"], []
        for row in (rows[index] for index in frame.field.outliers):
            on_chip = f" (chip {chips[row]})" if len(frame.chips) > 1 else ""
            names.append(star_id(frame.name, row) + on_chip)
        ids = first_few(names, 10)
        warn(f"left out of the joint field, since their PSFs differ from the others: {ids}")
