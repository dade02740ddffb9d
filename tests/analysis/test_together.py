"""Exposures that help each other."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

from pixelpsf import Sampler
from pixelpsf.analysis.inputs import group_exposures
from pixelpsf.analysis.stars import find_stars, user_prior
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.reading import FrameDescription
from pixelpsf.results.job import Job
from pixelpsf.results.run import run
from pixelpsf.scene.crossmatch import cross_match
from pixelpsf.scene.options import Selection
from tests.field.mosaic.dithers import distorted, dithered, sources
from tests.field.mosaic.drizzled import expose, pointed
from tests.helpers import nearest


def test_groups_are_of_one_camera_and_filter_and_never_large():
    def frame(epoch, detector="ACS/WFC", filter="F814W", **more):
        return FrameDescription(Exposure(1.0, detector, filter, epoch=epoch, **more), {})

    frames = {f"a{n:02d}": frame(2020 - n) for n in range(11)}
    frames |= {"other": frame(2015, filter="F606W"), "coadd": frame(2015, resampled=True)}
    frames |= {name: frame(2015, "DECAM", "I") for name in ("ground1", "ground2")}
    assert group_exposures(frames) == [sorted(frames)[5:11], sorted(frames)[:5]]


@pytest.fixture(scope="module")
def exposures(prior):
    """Three stars; and in the first exposure alone, a ray that looks like a fourth."""
    template, rng = distorted(prior), np.random.default_rng(0)
    stars = sources(template, [40.2, 125.7, 80.4, 128.0], [40.6, 45.1, 110.8, 105.0], 4e4)
    first, second = dithered(template, ((0, 0, 0), (0.2, 0.1, 5)))
    second = expose(second, prior.mean_at, stars[:3], rng)
    return expose(first, prior.mean_at, stars, rng), pointed(second, "jsim01a1q", 0.5, -0.3), stars


@pytest.mark.usefixtures("small_priors")
def test_what_only_one_exposure_shows_is_no_star(exposures, tmp_path):
    for hdus in exposures[:2]:
        hdus.writeto(tmp_path / f"{hdus[0].header['ROOTNAME']}.fits")
    quick = {"n_samples": 2, "sampler": Sampler("gaussian"), "baselines": (), "report": False}
    job = Job(tmp_path / "jsim01a0q.fits", tmp_path / "out", leave_one_out=False, **quick)
    assert len(run(job).overview.stars) == 4
    run(replace(job, input=tmp_path, leave_one_out=True))
    catalog = Table.read(job.output / "catalog.ecsv")
    assert nearest(catalog[catalog["frame"] == "jsim01a0q"], 128, 105)["status"] == "cosmic_ray"
    assert (catalog["status"] == "ok").sum() == len(list(job.output.glob("stars/*"))) == 6
    left_out = Table.read(job.output / "leave_one_out.ecsv")
    joint = left_out[left_out["method"] == "joint"]
    assert np.median(joint["chi2_central"] / joint["n_central"]) < 1.3


def test_a_pair_in_one_exposure_is_one_in_all_but_a_hit_star_is_not(exposures, small_prior):
    datasets = {
        name: find_stars(read_frame(hdus), user_prior(small_prior, ""), Selection())[0]
        for name, hdus in zip("ab", exposures, strict=False)
    }
    pair, hit, sound = datasets["b"].cutouts
    alone = cross_match(datasets)
    datasets["b"] = datasets["b"].with_statuses({pair: "blend", hit: "cosmic_ray"}, "status")
    matches = cross_match(datasets)
    assert matches.statuses["a"][alone.sources["b", pair][1]] == "blend"
    assert sorted(matches.statuses["a"].values()) == ["blend", "cosmic_ray"]
    assert matches.sources["b", sound] == alone.sources["b", sound] != ("b", sound)
