"""Grade an image's PSF by leave-one-out cross-validation on its stars."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.field.base import Field
from pixelpsf.field.interpolation import InterpolatedField
from pixelpsf.field.joint import JointField
from pixelpsf.field.mosaic.checks import NOISE_FLOOR
from pixelpsf.field.mosaic.model import Mosaic
from pixelpsf.field.validation.misfit import Misfit, measure_misfit, typical_error
from pixelpsf.field.validation.trends import ENOUGH_STARS, Finding, find_trends, sample_positions
from pixelpsf.field.verdict import Grade, Verdict
from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.numerics.threads import inference_context, thread_map
from pixelpsf.psf.grid import PSF_SIZE, Array

# A fractional PSF error up to the first value can be graded "yes". Above the second it is "no".
_GOOD_ERROR, _POOR_ERROR = 0.05, 0.10
# To limit the run time, at most this many stars are left out in turn, and the scatter of the draws
# is measured at this many positions.
_MAX_TESTED, _ERROR_POSITIONS = 100, 6


def untested_verdict(dataset: CutoutDataset, reason: str, notes: Sequence[str]) -> Verdict:
    """Make the verdict for a frame whose PSF could not be tested. `notes` become its warnings."""
    fwhm = dataset.prior.fwhm if dataset.prior else None
    return Verdict(Grade.UNTESTED, reason, None, fwhm, len(dataset.field_rows), tuple(notes))


@inference_context()
def judge_frame(
    dataset: CutoutDataset, field: Field, rows: list[int], notes: Sequence[str], targets: Array
) -> Verdict:
    """Grade a frame's PSF by predicting each star from the other stars.

    `rows` are the field's stars among the candidates, in the field's order. `notes` are warnings
    that are already known. `targets` (n, 3) are the positions at which the PSF is wanted; if there
    are none, the whole frame is assessed.
    """
    floors = (dataset.noise.floor, dataset.noise.jitter) if dataset.noise else (0, 0)

    def leave_out(row: int) -> Misfit | None:
        try:
            return measure_misfit(dataset.star(row), field.without(rows.index(row)), *floors)
        except (InputError, np.linalg.LinAlgError):
            return None

    tested = dataset.brightest_first(rows)[:_MAX_TESTED] if field.n_stars > 1 else []
    misfits = list(filter(None, thread_map(leave_out, tested)))
    if not misfits:
        reason = "The PSF was not tested, since no star can be predicted from other stars."
        verdict = untested_verdict(dataset, reason, notes)
    else:
        found = find_trends(dataset, misfits, targets) + list(map(Finding, notes))
        uses_network = isinstance(field, JointField) and field.posterior.uses_network
        verdict = _grade(misfits, _expected_error(dataset, field), found, uses_network)
    return replace(verdict, fwhm=_fwhm(dataset, field), n_stars=len(rows))


def judge_mosaic(mosaic: Mosaic, uses_network: bool) -> Verdict:
    """Grade a mosaic's PSF on its stars, each predicted from the other stars of the exposures."""
    if not mosaic.stars:
        reason = "The PSF was not tested, since the mosaic has no usable star."
        return Verdict(Grade.UNTESTED, reason, warnings=tuple(mosaic.notes))
    misfits = [measure_misfit(star.cutout, star.psf, NOISE_FLOOR) for star in mosaic.stars]
    verdict = _grade(misfits, None, list(map(Finding, mosaic.notes)), uses_network)
    star = mosaic.stars[0]
    shape = star.cutout.psf_grid.core_shape(star.psf)
    return replace(verdict, fwhm=shape and shape.fwhm, n_stars=len(misfits))


def _grade(
    misfits: Sequence[Misfit], expected: float | None, found: list[Finding], uses_network: bool
) -> Verdict:
    """Add the leave-one-out error and the errors of any trends in quadrature; grade the total."""
    measured, upper = typical_error(misfits, expected), typical_error(misfits, quantile=0.9)
    error = min(float(np.linalg.norm([measured, *(finding.error for finding in found)])), 1.0)
    warnings = [finding.warning for finding in found]
    if len(misfits) < ENOUGH_STARS:
        warnings.append(
            f"the PSF was tested on fewer than {ENOUGH_STARS} stars; list more in stars="
        )
    elif error <= _GOOD_ERROR and upper > _POOR_ERROR:
        warnings.append(
            f"the stars are too faint to rule out an error of {upper:.0%}; use a deeper image"
        )
    elif measured > _GOOD_ERROR and not any(finding.error for finding in found):
        warnings.append(
            f"the leave-one-out error of the PSF is {measured:.0%}: the stars are too few, too "
            "faint or blended, or the PSF varies from star to star; use a deeper image, or list "
            "isolated stars near your target in stars="
        )
    grade = Grade.NO if error > _POOR_ERROR else Grade.WITH_CARE if warnings else Grade.YES
    count = f"{len(misfits)} star{'s' * (len(misfits) > 1)}"
    reason = f"Estimated PSF error: {error:.1%} (leave-one-out, {count})."
    if uses_network:
        reason += " This test uses the prior's Gaussian base; your PSFs also use its network."
    return Verdict(grade, reason, error, warnings=tuple(warnings))


def _expected_error(dataset: CutoutDataset, field: Field) -> float | None:
    """Measure the fractional scatter of a joint field's draws; return None for other fields."""
    if not isinstance(field, JointField) or len(field.posterior.draws) < 2:
        return None
    squares = []
    for chip, x, y in sample_positions(dataset, _ERROR_POSITIONS):
        draws = field.on_detector(*field.place(x, y, int(chip))).reshape(-1, PSF_SIZE**2)
        mean = draws.mean(0) / np.linalg.norm(draws.mean(0))
        squares.append(np.mean(np.square(draws / (draws @ mean)[:, None] - mean).sum(1)))
    return float(np.sqrt(np.mean(squares))) if squares else None


def _fwhm(dataset: CutoutDataset, field: Field) -> float | None:
    """Measure the FWHM in pixels of the field's mean PSF, at the centre of the frame."""
    if isinstance(field, InterpolatedField):  # It may have been built without draws.
        psf = field.star_means.mean(0)
    else:
        chip = sorted(dataset.geometry)[len(dataset.geometry) // 2]
        psf = field.means([field.place(*dataset.geometry[chip].middle, chip)])[0]
    shape = field.psf_grid.core_shape(psf)
    return shape and shape.fwhm
