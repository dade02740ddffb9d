"""Judge whether each image's PSF can be trusted, and gather a run's verdicts in `summary.json`."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from enum import StrEnum
from pathlib import Path

import numpy as np

from pixelpsf.errors import InputError, first_few
from pixelpsf.field.base import Field
from pixelpsf.field.interpolation import InterpolatedField
from pixelpsf.field.joint import JointField
from pixelpsf.field.mosaic.checks import NOISE_FLOOR
from pixelpsf.field.mosaic.model import Mosaic
from pixelpsf.field.validation.misfit import Misfit, measure_misfit, typical_error
from pixelpsf.field.validation.trends import ENOUGH_STARS, Finding, find_trends, sample_places
from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.io.files import write_text
from pixelpsf.numerics.threads import inference_context, thread_map
from pixelpsf.psf.grid import PSF_SIZE, Array
from pixelpsf.results.fits_files import FORMAT_VERSION

# The fractional errors up to which a PSF may get a yes, and beyond which it gets a no.
_GOOD_ERROR, _POOR_ERROR = 0.05, 0.10
# These bound the time: the stars that are tested, and the places where the draws are compared.
_MAX_TESTED, _ERROR_PLACES = 100, 6


class Grade(StrEnum):
    """Whether a PSF can be trusted, from the best answer to the worst."""

    YES = "yes"
    WITH_CARE = "with_care"
    UNTESTED = "untested"
    NO = "no"

    @property
    def words(self) -> str:
        """The grade as a sentence, such as "With care."."""
        return f"{self.replace('_', ' ').capitalize()}."


@dataclass(frozen=True)
class Verdict:
    """How far one image's PSF can be trusted. It is an entry of `summary.json`.

    Attributes
    ----------
    verdict : Grade
        Whether the PSF can be trusted.
    reason : str
        How that was found.
    psf_error : float or None
        The norm of the PSF's error over its own norm, at a typical place.
    fwhm : float or None
        The PSF's FWHM in pixels, at the middle of the frame.
    n_stars : int
        How many stars the field was fitted to.
    warnings : tuple[str, ...]
        What may be wrong, each with its likely cause and what to do.
    """

    verdict: Grade
    reason: str
    psf_error: float | None = None
    fwhm: float | None = None
    n_stars: int = 0
    warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.verdict.words} {self.reason}"


def untested_verdict(dataset: CutoutDataset, reason: str, notes: Sequence[str]) -> Verdict:
    """Give the verdict on a frame whose PSF no star tests, with its `notes` as the warnings."""
    fwhm = dataset.prior.fwhm if dataset.prior else None
    return Verdict(Grade.UNTESTED, reason, None, fwhm, len(dataset.field_rows), tuple(notes))


@inference_context()
def judge_frame(
    dataset: CutoutDataset, field: Field, rows: list[int], notes: Sequence[str], targets: Array
) -> Verdict:
    """Predict each of a frame's stars from the others, and weigh what that and the rest show.

    Parameters
    ----------
    dataset : CutoutDataset
        The frame's candidates and stars.
    field : Field
        Fitted to them.
    rows : list of int
        The candidates' rows, in the order of the field's stars.
    notes : list of str
        What is already known against the frame.
    targets : ndarray
        Rows of (chip, x, y) at which the PSF is wanted; none for the whole frame.

    Returns
    -------
    Verdict
        With the PSF's error as a fraction of its norm.
    """
    floors = (dataset.noise.floor, dataset.noise.jitter) if dataset.noise else (0, 0)

    def leave_out(row: int) -> Misfit | None:
        try:
            return measure_misfit(dataset.cutouts[row], field.without(rows.index(row)), *floors)
        except (InputError, np.linalg.LinAlgError):
            return None

    tested = dataset.brightest_first(rows)[:_MAX_TESTED] if field.n_stars > 1 else []
    misfits = list(filter(None, thread_map(leave_out, tested)))
    if not misfits:
        reason = "No star can be predicted from others, so nothing here tests the PSF."
        verdict = untested_verdict(dataset, reason, notes)
    else:
        found = find_trends(dataset, misfits, targets) + list(map(Finding, notes))
        verdict = _grade(misfits, _expected_error(dataset, field), found)
    return replace(verdict, fwhm=_fwhm(dataset, field), n_stars=len(rows))


def judge_mosaic(mosaic: Mosaic) -> Verdict:
    """Judge a mosaic's PSF by its own stars, each predicted from the exposures' other stars.

    Parameters
    ----------
    mosaic : Mosaic
        With its stars, and their predicted PSFs.

    Returns
    -------
    Verdict
        With the PSF's error as a fraction of its norm.
    """
    if not mosaic.stars:
        reason = "No star of the mosaic itself tests its PSF."
        return Verdict(Grade.UNTESTED, reason, warnings=tuple(mosaic.notes))
    misfits = [measure_misfit(star.cutout, star.psf, NOISE_FLOOR) for star in mosaic.stars]
    verdict, star = _grade(misfits, None, list(map(Finding, mosaic.notes))), mosaic.stars[0]
    shape = star.cutout.psf_grid.core_shape(star.psf)
    return replace(verdict, fwhm=shape and shape.fwhm, n_stars=len(misfits))


def _grade(misfits: Sequence[Misfit], expected: float | None, found: list[Finding]) -> Verdict:
    """Add the findings' errors to the stars' in quadrature, and grade the total."""
    measured, most = typical_error(misfits, expected), typical_error(misfits, quantile=0.9)
    error = min(float(np.linalg.norm([measured, *(finding.error for finding in found)])), 1.0)
    warnings = [finding.warning for finding in found]
    if len(misfits) < ENOUGH_STARS:
        warnings.append(f"fewer than {ENOUGH_STARS} stars test the PSF; list more in stars=")
    elif error <= _GOOD_ERROR and most > _POOR_ERROR:
        warnings.append(
            f"the stars are too faint to rule out an error of {most:.0%}; use a deeper image"
        )
    elif measured > _GOOD_ERROR and not any(finding.error for finding in found):
        warnings.append(
            f"the other stars predict a star only to {measured:.0%}: they are too few or too "
            "faint, or blended, or the PSF changes from one to the next; use a deeper image, "
            "or list in stars= isolated ones near your target"
        )
    grade = Grade.NO if error > _POOR_ERROR else Grade.WITH_CARE if warnings else Grade.YES
    reason = (
        f"The PSF is about {error:.1%} wrong beyond photon noise, by {len(misfits)} "
        f"star{'s' * (len(misfits) > 1)} that it was not given."
    )
    return Verdict(grade, reason, error, warnings=tuple(warnings))


def _expected_error(dataset: CutoutDataset, field: Field) -> float | None:
    """Measure the scatter of the field's draws; None for a field with no joint posterior."""
    if not isinstance(field, JointField) or len(field.posterior.draws) < 2:
        return None
    squares = []
    for chip, x, y in sample_places(dataset, _ERROR_PLACES):
        draws = field.on_detector(*field.place(x, y, int(chip))).reshape(-1, PSF_SIZE**2)
        mean = draws.mean(0) / np.linalg.norm(draws.mean(0))
        squares.append(np.mean(np.square(draws / (draws @ mean)[:, None] - mean).sum(1)))
    return float(np.sqrt(np.mean(squares))) if squares else None


def _fwhm(dataset: CutoutDataset, field: Field) -> float | None:
    """Measure the FWHM in pixels of the field's mean PSF, at the middle of the frame."""
    if isinstance(field, InterpolatedField):  # It has no draws here.
        psf = field.star_means.mean(0)
    else:
        chip = sorted(dataset.geometry)[len(dataset.geometry) // 2]
        psf = field.means([field.place(*dataset.geometry[chip].middle, chip)])[0]
    shape = field.psf_grid.core_shape(psf)
    return shape and shape.fwhm


@dataclass(frozen=True)
class Summary:
    """The verdicts of a whole run.

    Attributes
    ----------
    frames : dict[str, Verdict]
        That of each frame and of each mosaic, by name.
    """

    frames: dict[str, Verdict]

    @property
    def grade(self) -> Grade:
        """The worst frame's grade. Some untested frames among others call only for care."""
        grades = {verdict.verdict for verdict in self.frames.values()}
        worst = max(grades, key=list(Grade).index)
        return Grade.WITH_CARE if worst is Grade.UNTESTED and len(grades) > 1 else worst

    @property
    def reason(self) -> str:
        """The only frame's reason, or how many frames have each grade."""
        if len(self.frames) == 1:
            return next(iter(self.frames.values())).reason
        counts = Counter(verdict.verdict for verdict in self.frames.values())
        parts = []
        for grade in filter(counts.get, Grade):
            names = [name for name, verdict in self.frames.items() if verdict.verdict is grade]
            named = "" if grade is Grade.YES else f" ({first_few(names, 3)})"
            parts.append(f"{counts[grade]} {grade.replace('_', ' ')}{named}")
        return f"Of {len(self.frames)} images: {', '.join(parts)}."

    @property
    def figures(self) -> str:
        """The PSFs' widths and errors, in one line."""

        def span(values: list[float | None], style: str, unit: str = "") -> str:
            known = sorted(value for value in values if value is not None)
            ends = dict.fromkeys(format(value, style) for value in known[:1] + known[-1:])
            return " to ".join(ends) + unit if ends else "not measured"

        widths = span([verdict.fwhm for verdict in self.frames.values()], ".2f", " pixels")
        errors = span([verdict.psf_error for verdict in self.frames.values()], ".1%")
        return f"FWHM: {widths}. PSF error: {errors}."

    @property
    def warnings(self) -> list[str]:
        """Each distinct warning, after the names of the frames that it is about."""
        frames: dict[str, list[str]] = {}
        for name, verdict in self.frames.items():
            for warning in verdict.warnings:
                frames.setdefault(warning, []).append(name)
        return [f"{first_few(names, 3)}: {warning}" for warning, names in frames.items()]

    def write(self, folder: Path) -> None:
        """Write `summary.json` into a run's folder."""
        frames = {name: asdict(verdict) for name, verdict in self.frames.items()}
        content = {"format_version": FORMAT_VERSION, "verdict": self.grade, "frames": frames}
        write_text(folder / "summary.json", json.dumps(content, indent=2))


@dataclass(frozen=True)
class StoredVerdict:
    """The file in a run's `folder` that keeps a frame's verdict, for other shards and restarts."""

    folder: Path
    frame: str

    @property
    def path(self) -> Path:
        return self.folder / ".verdicts" / f"{self.frame}.json"

    def read(self, key: str | None = None) -> Verdict | None:
        """Read the verdict; None if there is none, or if it was stored under another `key`."""
        if not self.path.exists():
            return None
        stored = json.loads(self.path.read_text(encoding="utf-8"))
        if key not in (None, stored["key"]):
            return None
        verdict = Verdict(**stored["verdict"])
        return replace(verdict, verdict=Grade(verdict.verdict), warnings=tuple(verdict.warnings))

    def write(self, key: str, verdict: Verdict) -> None:
        """Store a verdict, under a `key` that identifies what it was worked out from."""
        write_text(self.path, json.dumps({"key": key, "verdict": asdict(verdict)}))
