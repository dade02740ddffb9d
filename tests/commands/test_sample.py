import json
import re
import shutil
import signal
import subprocess
import sys
import time
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hydra import compose, initialize_config_dir

from pixelpsf import Sampler
from pixelpsf.commands.launch import build
from pixelpsf.inference.psfex import programs_are_installed
from pixelpsf.inference.samplers import as_sampler
from pixelpsf.io.files import bundled_folder
from pixelpsf.psf.rendering import render
from pixelpsf.results.job import Job
from pixelpsf.results.run import run
from tests.helpers import nearest, ok_rows, small_frame

SCRIPT = Path(__file__).parents[2] / "sample.py"
QUICK = ["sampler=gaussian", "n_samples=4", "baselines=[]", "leave_one_out=false", "report=false"]


def test_a_run_writes_the_documented_results(command, tmp_path, prior):
    name = "Ω <img src=x onerror=alert(1)> $a_$"
    hdus, truth = small_frame(prior, chips=(2, 1), stars=4)
    hdus[0].header["FILTER2"] = "</script><script>alert(1)"
    hdus.writeto(tmp_path / f"{name}.fits")
    (tmp_path / "at.csv").write_text("x,y,chip\n70.5,30,2\n")
    arguments = [
        f"input={name}.fits",
        "output=my results",
        "n_samples=6",
        "psf_at=at.csv",
        "prior=acs_wfc_f814w",
    ]
    status, printed, warnings = command("sample", *arguments, "wandb.mode=offline")
    folder = tmp_path / "my results"
    assert status == 0
    assert "4 stars of 4 candidates" in printed
    assert "the prior is for filter F814W" in warnings

    stars = ok_rows(folder)
    for source in truth:
        star = nearest(stars[stars["chip"] == source["chip"]], source["x"], source["y"])
        assert (star["x"], star["y"]) == pytest.approx((source["x"], source["y"]), abs=0.04)
        assert star["flux"] == pytest.approx(source["flux"], rel=0.03)
        assert star["pixel_area"] == pytest.approx(1, abs=1e-4)
    with fits.open(folder / "stars" / f"{star['id']}.fits") as stored:
        header, draw = stored[0].header, stored["DRAWS"].data[2]
        assert (header["FORMATV"], header["PSFCEN"], header["SAMPLER"]) == (3, 64, "moment")
        assert (header["PRIORSHA"], header["SEED"], header["NORMRAD"]) == (prior.sha256, 0, 10)
        shape = render(
            stored["PSF"].data[2], draw["x"] - header["X0"] - 16, draw["y"] - header["Y0"] - 16
        )
        assert stored["MODEL"].data[2] == pytest.approx(
            draw["flux"] * shape + draw["sky"], rel=1e-5
        )
        squares = (stored["DATA"].data - stored["MODEL"].data) ** 2 / stored["VARIANCE"].data
        assert squares[:, stored["MASK"].data == 0].sum(1).mean() == pytest.approx(star["chi2"])
    assert fits.getdata(folder / "psfs" / f"{name}_0.fits", "PSF").shape == (6, 127, 127)
    comparison = Table.read(folder / "comparison.ecsv", encoding="utf-8")
    chi2 = {
        m: np.median(comparison["chi2"][comparison["method"] == m]) for m in ("posterior", "moffat")
    }
    assert chi2["moffat"] > 2 * chi2["posterior"]
    left_out = Table.read(folder / "leave_one_out.ecsv")
    assert set(left_out["method"]) - {"psfex"} == {"joint", "weighted_mean", "linear"}
    if programs_are_installed():  # PSFEx fits a star much better if it has seen that star.
        seen, unseen = (t["chi2"][t["method"] == "psfex"] for t in (comparison, left_out))
        assert (len(unseen), np.median(unseen / seen) > 1.2) == (4, True)

    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<img src=x" not in page
    assert "<script>alert" not in page.lower()
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    rows = json.loads(re.search(r'id="catalog">(.*?)</script>', page)[1])
    assert [row[0] for row in rows] == stars["id"].tolist()
    figures = {path.stem for path in folder.glob("figures/*.png")}
    assert figures >= {
        "comparison",
        "frame",
        "posterior",
        "variance",
        "flux",
        "prior",
        "leave_one_out_joint",
    }
    assert len(list(folder.glob("wandb/offline-run-*/files/media/table/*"))) == 4


@pytest.mark.usefixtures("small_priors")
def test_a_bad_file_gets_one_line_and_the_batch_finishes(command, tmp_path, prior):
    small_frame(prior)[0].writeto(tmp_path / "good.fits")
    (tmp_path / "bad.fits").write_bytes((tmp_path / "good.fits").read_bytes()[:10_000])
    status, _, errors = command("sample", "input=[bad.fits,good.fits]", "output=out", *QUICK)
    assert status == 1
    assert [line for line in errors.splitlines() if "bad.fits" in line] == [
        "error: bad.fits: the file is truncated; copy or download it again"
    ]
    assert len(ok_rows(tmp_path / "out")) == 3
    shutil.copy(tmp_path / "good.fits", tmp_path / "bad.fits")
    assert command("sample", "bad.fits", "good.fits", "output=out", *QUICK)[0] == 0
    assert len(ok_rows(tmp_path / "out")) == 6


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("n_samples=0", "n_samples must be"),
        ("sampler=nuts", "there is no sampler=nuts"),
        ("sampler.levels=many", "sampler.levels must be"),
        ("n_sample=3", "the nearest is n_samples="),
        ("baselines=[airy]", "not 'airy'"),
        ("psf_size=300", "psf_size must be"),
        ("drizzle.kernel=tophat", "drizzle.kernel must be"),
        ("field=cubic", "field must be one of"),
        ("prior=nowhere", "no such prior"),
        ("stars=nowhere.csv", "nowhere.csv: no such file"),
    ],
)
def test_a_bad_option_gets_one_line(command, tmp_path, option, cause):
    status, _, errors = command("sample", "input=a.fits", option)
    assert (status, errors.count("\n")) == (1, 1)
    assert cause in errors
    assert not list(tmp_path.iterdir())


def test_an_export_of_one_place_needs_a_place(command, tmp_path):
    (tmp_path / "a.fits").write_text("never opened")
    status, _, errors = command("sample", "a.fits", "exports=[stdpsf,galfit]")
    assert (status, errors.count("\n")) == (1, 1)
    assert "exports=[galfit]" in errors
    assert [path.name for path in tmp_path.iterdir()] == ["a.fits"]


def test_experiment_paper_is_the_paper():
    with initialize_config_dir(str(bundled_folder("conf") / "sample"), version_base="1.3"):
        config = compose("config", ["experiment=paper"])
        assert as_sampler(build(compose("config").sampler)) == Sampler()
    expected = Sampler("paper", "bilinear16", 2, False, steps=4096, correctors=2, cycle_steps=2048)
    assert (as_sampler(build(config.sampler)), config.n_samples, config.field) == (
        expected,
        32,
        "weighted_mean",
    )


@pytest.fixture(scope="module")
def survey(tmp_path_factory, small_prior, small_prior_file):
    """The options of a run over two frames, and its catalogue when it is not broken."""
    folder = tmp_path_factory.mktemp("survey")
    for seed in range(2):
        small_frame(small_prior, seed, cosmic_rays=4)[0].writeto(folder / f"{seed}_flt.fits")
    quick = {"n_samples": 4, "baselines": (), "leave_one_out": False, "report": False}
    quick |= {"sampler": Sampler("gaussian"), "prior": small_prior_file}
    run(Job(folder, folder / "unbroken", **quick))
    options = [f"input={folder}", f"prior={small_prior_file}", *QUICK]
    return options, Table.read(folder / "unbroken" / "catalog.ecsv")


def assert_same_catalog(folder, expected):
    actual = Table.read(folder / "catalog.ecsv")
    assert actual.colnames == expected.colnames
    for column in expected.itercols():
        if column.dtype.kind == "f":  # The number of threads changes the order of sums.
            np.testing.assert_allclose(actual[column.name], column, rtol=1e-4, err_msg=column.name)
        else:
            assert actual[column.name].tolist() == column.tolist()


def test_a_killed_run_resumes(survey, tmp_path, command):
    arguments = [*survey[0], f"output={tmp_path}", "device=cpu"]
    # A fork has done the imports, but it cannot use CUDA.
    process = get_context("fork").Process(target=command, args=("sample", *arguments))
    process.start()
    while len(list(tmp_path.glob("stars/*.fits"))) < 2 and process.is_alive():
        time.sleep(0.01)
    process.kill()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    assert not (tmp_path / "catalog.ecsv").exists()
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("stars/*.fits")}
    assert command("sample", *arguments)[0] == 0
    assert_same_catalog(tmp_path, survey[1])
    assert finished == {path: path.stat().st_mtime_ns for path in finished}


def launch_shards(launcher, shards, arguments, folder):
    line = [sys.executable, SCRIPT, "-m", f"hydra/launcher={launcher}", f"shard={shards}"]
    subprocess.run([*line, *arguments], cwd=folder, check=True)


def test_two_shards_at_once_give_the_unbroken_catalogue(survey, tmp_path):
    arguments = [*survey[0], "output=out", "n_shards=2"]
    launch_shards("joblib", "0,1", arguments, tmp_path)
    assert_same_catalog(tmp_path / "out", survey[1])


def test_a_clusters_job_does_the_last_shard(survey, tmp_path, command):
    arguments = [*survey[0], "output=out", "n_shards=2"]
    assert command("sample", "shard=0", *arguments)[0] == 0
    assert not (tmp_path / "out/catalog.ecsv").exists()
    launch_shards("submitit_local", "1", arguments, tmp_path)
    assert_same_catalog(tmp_path / "out", survey[1])
