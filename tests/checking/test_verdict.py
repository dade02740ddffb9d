from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.table import Table

from pixelpsf.report.verdict import Grade, judge
from pixelpsf.results.tables import Overview


def run_of(notes=(), failures=None, **frames):
    """Each frame's stars by their central chi2, from bright to faint. NaN is an untested star."""
    rows = [
        (frame, method, 1000 / (rank + 1), 1.0, 9 * chi2, factor * 100 * chi2, 100)
        for frame, stars in frames.items()
        for rank, chi2 in enumerate(stars)
        for method, factor in (("joint", 1), ("linear", 50))
    ]
    names = ("frame", "method", "flux", "flux_err", "chi2", "chi2_central", "n_central")
    stars_in = {frame: len(stars) for frame, stars in frames.items()}
    return Overview(
        Counter(ok=sum(stars_in.values())),
        {note: list(frames) for note in notes},
        failures or {},
        stars_in=stars_in,
        tables={"leave_one_out": Table(rows=rows, names=names, dtype=[str] * 2 + [float] * 5)},
    )


FINE = [1.1, 1.0, 0.9, 1.0]


@pytest.mark.parametrize(
    ("overview", "grade", "words"),
    [
        (run_of(a=FINE), Grade.GOOD, "χ² 1.05"),
        (run_of(a=[9, 9, 1, 1, 1]), Grade.POOR, "3.0 times their noise"),
        (run_of(a=[2, 2, 1, 1]), Grade.CARE, "χ² 2.00"),
        (run_of(a=[]), Grade.UNTESTED, "No star"),
        (run_of(a=[np.nan]), Grade.UNTESTED, "one star"),
        (run_of(a=[np.nan] * 5), Grade.UNTESTED, "None of the 5"),
        (run_of(a=[1, 1]), Grade.CARE, "fewer than 3 stars in a."),
        (run_of(a=FINE, b=FINE, c=[9, 9, 9]), Grade.CARE, "over 1.5 in c."),
        (run_of(failures={"b": "truncated"}, a=FINE), Grade.CARE, "finished: b."),
        (run_of(["the prior does not fit these stars"], a=FINE), Grade.CARE, "notes"),
        (run_of(["mask=my baseline.fits of chip 1 flags 90%"], a=FINE), Grade.CARE, "notes"),
        (run_of(["the frame is simulated", "no psfex baseline: x"], a=FINE), Grade.GOOD, "1.05"),
    ],
)
def test_the_verdict_is_the_worst_finding(overview, grade, words):
    verdict = judge(overview)
    assert verdict.grade is grade
    assert words in " ".join(verdict.reasons)


def test_a_mosaic_that_misfits_overrules_its_good_exposures():
    mosaic = SimpleNamespace(name="m", notes=[], stars=[SimpleNamespace(chi2=16, residual=0.08)])
    verdict = judge(run_of(a=FINE), [mosaic])
    assert verdict.grade is Grade.POOR
    assert "8.0% of a star" in verdict.reasons[1]
