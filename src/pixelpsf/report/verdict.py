"""Whether a run's PSFs can be trusted, in plain words."""

import re
from collections.abc import Iterable, Sequence
from enum import StrEnum
from functools import partial
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from pixelpsf.errors import first_few
from pixelpsf.frames.status import Status
from pixelpsf.mosaic.model import Mosaic
from pixelpsf.results.record import SIMULATED
from pixelpsf.results.tables import Overview

# Central chi2 a pixel. Up to the first, the misfit is well below the noise; past the second, what
# is left of a star is over twice the noise.
GOOD_CHI2, _POOR_CHI2 = 1.5, 4.0
# Fewer stars than this can agree by chance, as two galaxies may.
ENOUGH_STARS = 3
# How the notes on other methods begin, which belong with their scores. Records hold only the text.
_OF_OTHER_METHODS = re.compile(
    r"no (\w+ baseline|leave-one-out test of \w+): |there is no library="
)
_named = partial(first_few, most=3)


class Grade(StrEnum):
    GOOD = "Yes."
    CARE = "With care."
    UNTESTED = "It is untested."
    POOR = "Not for bright sources."


class Verdict(NamedTuple):
    """`cautions` are the notes that bear on the PSF, and `asides` the others."""

    grade: Grade
    reasons: list[str]
    cautions: list[str]
    asides: list[str]


def judge(overview: Overview, mosaics: Sequence[Mosaic] = ()) -> Verdict:
    """The worst that any test says. A note, a failure or a weak frame rules out a plain yes."""
    left_out = overview.tables["leave_one_out"]
    tested = left_out[(left_out["method"] == "joint") & np.isfinite(left_out["chi2"])]
    findings = [_of_stars(tested, overview.statuses[Status.OK])]
    findings += map(_of_mosaic, mosaics)
    findings += [(Grade.CARE, doubt) for doubt in _weak_frames(tested, overview.stars_in)]
    if overview.failures:
        findings.append((Grade.CARE, f"Not every frame was finished: {_named(overview.failures)}."))
    cautions = [f"{mosaic.name}: {note}" for mosaic in mosaics for note in mosaic.notes]
    asides: list[str] = []
    for note, frames in overview.notes.items():
        (asides if _OF_OTHER_METHODS.match(note) else cautions).append(f"{_named(frames)}: {note}")
    if len(cautions) > (SIMULATED in overview.notes):
        findings.append((Grade.CARE, "Read the notes below."))
    grades, reasons = zip(*findings, strict=True)
    return Verdict(max(grades, key=list(Grade).index), list(reasons), cautions, asides)


def _of_stars(tested: Table, n_stars: int) -> tuple[Grade, str]:
    if not n_stars:
        return Grade.UNTESTED, "No star was found, so nothing here measures the PSF."
    if n_stars == 1:
        return Grade.UNTESTED, "There is one star, and no other to check it against."
    if not tested:
        return Grade.UNTESTED, f"None of the {n_stars} stars was predicted from the others."
    grade, outcome = _outcome(_bright_chi2(tested))
    return grade, (
        f"Each of {len(tested)} stars was predicted from the others. The brighter half {outcome}."
    )


def _of_mosaic(mosaic: Mosaic) -> tuple[Grade, str]:
    if not mosaic.stars:
        return Grade.CARE, f"No star of {mosaic.name} tests the mosaic's PSF."
    chi2, residual = np.median([(star.chi2, star.residual) for star in mosaic.stars], 0)
    grade, outcome = _outcome(chi2)
    return grade, (
        f"The stars of {mosaic.name} itself ({len(mosaic.stars)} tested) {outcome}; "
        f"{residual:.1%} of a star is left."
    )


def _outcome(chi2: float) -> tuple[Grade, str]:
    score = f"(χ² {chi2:.2f} a pixel, where noise alone gives 1)"
    if chi2 <= GOOD_CHI2:
        return Grade.GOOD, f"are matched about as well as their noise allows {score}"
    grade = Grade.CARE if chi2 <= _POOR_CHI2 else Grade.POOR
    return grade, f"leave residuals of {chi2**0.5:.1f} times their noise {score}"


def _bright_chi2(tested: Table) -> float:
    """The median of the brighter half, since faint stars fit any PSF."""
    order = np.argsort(np.asarray(tested["flux_err"] / np.abs(tested["flux"])))
    chi2 = np.asarray(tested["chi2_central"] / tested["n_central"])
    return float(np.median(chi2[order[: (len(order) + 1) // 2]]))


def _weak_frames(tested: Table, stars_in: dict[str, int]) -> Iterable[str]:
    """What a median over the whole run would hide."""
    few = [frame for frame, count in stars_in.items() if count < ENOUGH_STARS]
    if few and tested:
        yield f"There are fewer than {ENOUGH_STARS} stars in {_named(few)}."
    frames = tested.group_by("frame").groups if tested else []
    misfits = [part["frame"][0] for part in frames if _bright_chi2(part) > GOOD_CHI2]
    if 0 < len(misfits) < len(frames):
        yield f"χ² is over {GOOD_CHI2} in {_named(misfits)}."
