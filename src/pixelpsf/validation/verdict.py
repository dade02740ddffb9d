"""Whether one image's PSF can be trusted, in percent and in plain words."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.field.base import Field
from pixelpsf.field.interpolation import InterpolatedField
from pixelpsf.field.joint import JointField
from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.mosaic.checks import FLOOR
from pixelpsf.mosaic.model import Mosaic
from pixelpsf.numerics.threads import inference_context, thread_map
from pixelpsf.psf.raster import PSF_SIZE, Array
from pixelpsf.validation.misfit import Misfit, misfit, typical_error
from pixelpsf.validation.trends import Finding, findings, sample_places

# The errors up to which a PSF may get a yes, and beyond which it gets a no.
GOOD_ERROR, POOR_ERROR = 0.05, 0.10
# Fewer stars than this can agree by chance, as two galaxies may.
ENOUGH_STARS = 3
# More stars add little to a test, and the field's own error is asked for at so many places.
_MOST_TESTED, _PLACES = 100, 6


class Grade(StrEnum):
    """From the best to the worst."""

    YES = "yes"
    WITH_CARE = "with_care"
    UNTESTED = "untested"
    NO = "no"

    @property
    def words(self) -> str:
        return f"{self.replace('_', ' ').capitalize()}."


@dataclass(frozen=True)
class Verdict:
    """An entry of `summary.json`.

    Attributes
    ----------
    verdict : Grade
        Whether the PSF can be trusted.
    reason : str
        How that was found.
    psf_error : float or None
        The norm of the PSF's error over its own norm, at a typical place.
    fwhm : float or None
        In pixels, at the middle.
    n_stars : int
        In its field.
    warnings : tuple[str, ...]
        Each with its likely cause, and what to do.
    """

    verdict: Grade
    reason: str
    psf_error: float | None = None
    fwhm: float | None = None
    n_stars: int = 0
    warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.verdict.words} {self.reason}"


def untested(dataset: CutoutDataset, reason: str, notes: Sequence[str]) -> Verdict:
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
        Of the candidates, in the order of the field's stars.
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

    def left_out(row: int) -> list[Misfit]:
        with suppress(InputError, np.linalg.LinAlgError):
            return [misfit(dataset.cutouts[row], field.without(rows.index(row)), *floors)]
        return []

    tested = dataset.brightest_first(rows)[:_MOST_TESTED] if field.n_stars > 1 else []
    misfits = [each for found in thread_map(left_out, tested) for each in found]
    if not misfits:
        reason = "No star can be predicted from others, so nothing here tests the PSF."
        verdict = untested(dataset, reason, notes)
    else:
        found = findings(dataset, misfits, targets) + list(map(Finding, notes))
        verdict = _weighed(misfits, _expected_error(dataset, field), found)
    return replace(verdict, fwhm=_fwhm(dataset, field), n_stars=len(rows))


def judge_mosaic(mosaic: Mosaic) -> Verdict:
    """By its own stars, each of which was predicted from the exposures' other stars."""
    if not mosaic.stars:
        reason = "No star of the mosaic itself tests its PSF."
        return Verdict(Grade.UNTESTED, reason, warnings=tuple(mosaic.notes))
    misfits = [misfit(star.cutout, star.psf, FLOOR) for star in mosaic.stars]
    verdict, star = _weighed(misfits, None, list(map(Finding, mosaic.notes))), mosaic.stars[0]
    shape = star.cutout.raster.core_shape(star.psf)
    return replace(verdict, fwhm=shape and shape.fwhm, n_stars=len(misfits))


def _weighed(misfits: Sequence[Misfit], expected: float | None, found: list[Finding]) -> Verdict:
    measured, most = typical_error(misfits, expected), typical_error(misfits, quantile=0.9)
    error = min(float(np.linalg.norm([measured, *(finding.error for finding in found)])), 1.0)
    warnings = [finding.warning for finding in found]
    if len(misfits) < ENOUGH_STARS:
        warnings.append(f"fewer than {ENOUGH_STARS} stars test the PSF; list more in stars=")
    elif error <= GOOD_ERROR and most > POOR_ERROR:
        warnings.append(
            f"the stars are too faint to rule out an error of {most:.0%}; use a deeper image"
        )
    elif measured > GOOD_ERROR and not any(finding.error for finding in found):
        warnings.append(
            f"the other stars predict a star only to {measured:.0%}: they are too few or too "
            "faint, or blended, or the PSF changes from one to the next; use a deeper image, "
            "or list in stars= isolated ones near your target"
        )
    grade = Grade.NO if error > POOR_ERROR else Grade.WITH_CARE if warnings else Grade.YES
    reason = (
        f"The PSF is about {error:.1%} wrong beyond photon noise, by {len(misfits)} "
        f"star{'s' * (len(misfits) > 1)} that it was not given."
    )
    return Verdict(grade, reason, error, warnings=tuple(warnings))


def _expected_error(dataset: CutoutDataset, field: Field) -> float | None:
    """The scatter of the field's draws. The paper's fields have no posterior to tell it."""
    if not isinstance(field, JointField) or len(field.posterior.draws) < 2:
        return None
    squares = []
    for chip, x, y in sample_places(dataset, _PLACES):
        draws = field.on_detector(*field.place(x, y, int(chip))).reshape(-1, PSF_SIZE**2)
        mean = draws.mean(0) / np.linalg.norm(draws.mean(0))
        squares.append(np.mean(np.square(draws / (draws @ mean)[:, None] - mean).sum(1)))
    return float(np.sqrt(np.mean(squares))) if squares else None


def _fwhm(dataset: CutoutDataset, field: Field) -> float | None:
    if isinstance(field, InterpolatedField):  # It has no draws here.
        psf = field.star_means.mean(0)
    else:
        chip = sorted(dataset.geometry)[len(dataset.geometry) // 2]
        psf = field.means([field.place(*dataset.geometry[chip].middle, chip)])[0]
    shape = field.raster.core_shape(psf)
    return shape and shape.fwhm
