import re

import pytest

from pixelpsf import PixelPSFWarning, Sampler, open_results
from pixelpsf.analysis.inputs import choose_sources
from pixelpsf.io.inputs import find_files
from pixelpsf.results.job import Job
from pixelpsf.results.run import run
from tests.helpers import small_frame

JWST = "jw02733001001_02101_00001_nrcb1"


@pytest.fixture
def touch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def make(*names):
        for name in names:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).touch()

    return make


def chosen(*arguments):
    return [str(path) for path in choose_sources(*arguments).values()]


@pytest.mark.parametrize(
    "pattern",
    ["run[1]/*.fits", "run[1]/[ab].fits", "r*[1]/a.*", "**/run[1]/*", "run[1]\\"],
)
def test_brackets_in_a_folders_name_are_not_a_glob(touch, pattern):
    touch("run[1]/a.fits", "run1/a.fits")
    assert list(map(str, find_files(pattern))) == ["run[1]/a.fits"]


@pytest.mark.parametrize(
    ("best", "other"),
    [
        ("a_flc.fits.gz", "a_flt.fits"),
        ("A_FLT.FITS", "A_IMA.FITS"),
        ("a_cal.fits", "a_rate.fits"),
        ("a_drc.fits", "a_drz.fits"),
        ("a_flt.fits", "a_flt.fits.gz"),
        ("image.fits", "image.fits.fz"),
        ("flc/j94f05bgq_flc.fits", "flt/j94f05bgq_flt.fits"),
        (f"2/{JWST}_cal.fits", f"3/{JWST}_o001_crf.fits"),
    ],
)
def test_a_glob_gives_the_best_file_of_an_exposure(touch, best, other):
    touch(best, other)
    with pytest.warns(PixelPSFWarning, match=re.escape(f"{best} and {other} are one exposure")):
        assert chosen("**/*.*") == [best]


def test_files_that_are_named_or_resampled_run_with_a_warning(touch):
    touch(*(names := ["a_drc.fits", "a_flc.fits", "a_flt.fits"]))
    for given, expected in ((names[1:], names[1:]), ("a_??c.fits", names[:2])):
        pair = " and ".join(expected)
        with pytest.warns(PixelPSFWarning, match=f"{pair} are one exposure; .* counted twice"):
            assert chosen(given) == expected


def test_other_exposures_are_not_taken_for_pairs(touch):
    touch(*(names := ["1/a_flc.fits", "2/a_flt.fits", "1/b_flt.fits", "1/a.fits"]))
    assert sorted(chosen(["1", "2"])) == sorted(names)


def test_a_results_folder_resumes_with_the_files_that_it_began(tmp_path, prior, small_prior_file):
    hdus, _ = small_frame(prior, stars=1)
    hdus.writeto(tmp_path / "a_flt.fits")
    quick = {"prior": small_prior_file, "n_samples": 2, "diagnostics": False}
    job = Job(tmp_path, tmp_path / "out", sampler=Sampler("gaussian"), **quick)
    run(job)
    hdus.writeto(tmp_path / "a_flc.fits")
    with pytest.warns(PixelPSFWarning, match=r"a_flc\.fits are one exposure; the second is left"):
        assert run(job).failures == []
    assert open_results(job.output).frames == ["a_flt"]
    with pytest.warns(PixelPSFWarning, match="counted twice"):
        assert list(choose_sources(tmp_path, {"a_flc", "a_flt"})) == ["a_flc", "a_flt"]
