"""Verdicts on frames that GalSim draws, sound and spoiled."""

import json
import warnings

import galsim
import numpy as np
import pytest
from astropy.table import Table

from pixelpsf import fit_image
from pixelpsf.field.validation import trends
from pixelpsf.field.verdict import Grade, Verdict
from pixelpsf.images.geometry import Geometry
from pixelpsf.results.summary import Summary
from tests.helpers import drawn

pytestmark = pytest.mark.usefixtures("small_builds", "small_image_priors")
SEEING, SIDE = galsim.Moffat(3.5, fwhm=2.7), 280


def frame(rng, shape=lambda x, y: SEEING, span=220, across=5):
    positions = 30 + span / (across - 1) * np.indices((across, across)).reshape(2, -1).T
    flux = rng.permutation(np.geomspace(1e4, 3e5, len(positions)))
    return drawn(shape, positions + rng.uniform(-4, 4, positions.shape), flux, SIDE, rng)


def verdict_on(image):
    with warnings.catch_warnings(record=True, action="always") as told:
        verdict = fit_image(image, sampler="gaussian", n_samples=8).verdict
    assert set(verdict.warnings) <= {str(warning.message) for warning in told}
    return verdict


def test_a_sound_frame_gets_a_yes(rng):
    verdict = verdict_on(frame(rng, across=4))
    assert (verdict.verdict, verdict.warnings, verdict.n_stars) == ("yes", (), 16)
    assert verdict.psf_error < 0.02
    assert verdict.fwhm == pytest.approx(np.hypot(2.7, 0.75), abs=0.08)


def smeared_quadrant(x, y):
    return galsim.Convolve(SEEING, galsim.Box(5, 0.01)) if min(x, y) > 160 else SEEING


SPOILED = {
    "not linear": lambda rng: np.arcsinh((frame(rng, across=4) - 300) / 100),
    "bad amplifier": lambda rng: frame(rng, smeared_quadrant),
    "second image": lambda rng: frame(
        rng, lambda *_: SEEING + 0.6 * SEEING.shift(14, -26), across=3
    ),
    "too few stars are near": lambda rng: frame(rng, span=70, across=3),
}


@pytest.mark.parametrize("cause", SPOILED)
def test_a_spoiled_frame_gets_no_yes_and_its_cause_is_named(cause, rng):
    verdict = verdict_on(SPOILED[cause](rng))
    assert verdict.verdict in ("with_care", "no")
    assert any(cause in warning for warning in verdict.warnings)


def test_stars_that_differ_at_random_cannot_buy_a_yes(rng):
    def each_its_own(x, y):
        return SEEING.shear(g=0.15, beta=rng.uniform(0, np.pi) * galsim.radians)

    verdict = verdict_on(frame(rng, each_its_own, across=4))
    assert verdict.verdict != "yes"
    assert 0.1 < verdict.psf_error < 0.25


@pytest.mark.parametrize(
    ("grades", "overall"),
    [("yes yes", "yes"), ("yes untested", "with_care"), ("untested", "untested"), ("no yes", "no")],
)
def test_a_runs_verdict_is_that_of_its_worst_frame(tmp_path, grades, overall):
    frames = {f"f{n}": Verdict(Grade(g), "", warnings=("w",)) for n, g in enumerate(grades.split())}
    Summary(frames).write(tmp_path)
    stored = json.loads((tmp_path / "summary.json").read_text())
    assert stored["verdict"] == overall
    assert [each["verdict"] for each in stored["frames"].values()] == grades.split()
    assert Summary(frames).warnings == [f"{', '.join(frames)}: w"]


def test_alike_knots_all_over_a_galaxy_are_not_a_bad_amplifier(rng):
    positions = 20 + 24 * np.indices((11, 11)).reshape(2, -1).T + rng.uniform(-6, 6, (121, 2))
    is_star = (np.arange(121) % 5 == 0) & (positions[:, 0] > 100)
    stars = set(map(tuple, positions[is_star]))

    def star_or_knot(x, y):
        knot = galsim.Exponential(half_light_radius=rng.uniform(1.2, 2.6))
        knot = knot.shear(q=rng.uniform(0.5, 1), beta=rng.uniform(0, np.pi) * galsim.radians)
        return SEEING if (x, y) in stars else galsim.Convolve(SEEING, knot)

    verdict = verdict_on(drawn(star_or_knot, positions, np.where(is_star, 1e5, 6e3), SIDE, rng))
    assert verdict.psf_error < 0.03


def test_knots_that_crowd_one_part_of_the_frame_are_not_a_bad_amplifier(rng):
    def findings(n_outside):
        """With 14 alike rejects in the central ninth, and some stars elsewhere."""
        stars = rng.uniform(0, 300, (10 * n_outside, 2))
        stars = stars[(np.abs(stars - 150) > 50).any(1)][:n_outside]
        x, y = np.vstack([stars, rng.uniform(110, 190, (14, 2))]).T
        rejected = np.arange(len(x)) >= n_outside
        sources = Table({"chip": 1 + 0 * x, "x": x, "y": y, "e1": 0 * x, "e2": 0 * x})
        sources["size"] = rejected * rng.normal(0.2, 0.04, len(x))
        sources["status"] = np.where(rejected, "extended", "ok")
        return list(trends._rejected_zones(sources, list(trends._zones({1: Geometry((300, 300))}))))

    assert not findings(12)
    # Among as many stars as that area should hold, the same sources are stars with a wrong shape.
    assert "bad amplifier" in findings(110)[0].warning
