"""The wheel, and files that earlier releases stored."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

import pixelpsf
from pixelpsf.pipeline.job import Job
from pixelpsf.pipeline.run import run
from tests.helpers import ok_rows

ROOT = Path(__file__).parents[1]
# A run on one simulated star, with a small Gaussian prior. Never regenerate it.
FORMAT_1 = ROOT / "tests" / "format_1"


def test_the_wheel_runs_the_demo_from_an_empty_folder(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(site := tmp_path / "site")
    assert (site / "pixelpsf/results/report.html").exists()
    assert (site / "pixelpsf/conf/train/model/unet.yaml").exists()
    (empty := tmp_path / "empty").mkdir()
    code = "import pixelpsf.commands.sample as command; print(command.__file__); command.main()"
    quick = ["sampler=gaussian", "baselines=[]", "leave_one_out=false", "report=false"]
    printed = subprocess.check_output(
        [sys.executable, "-c", code, *quick],
        cwd=empty,
        env=os.environ | {"PYTHONPATH": str(site)},
        text=True,
    )
    assert str(site) in printed
    assert "simulated" in printed
    assert len(ok_rows(empty / "outputs/demo")) == 8


def test_every_public_name_exists():
    assert [getattr(pixelpsf, name).__name__ for name in pixelpsf.__all__] == pixelpsf.__all__


def test_format_1_results_cutouts_and_priors_still_open(tmp_path):
    results = pixelpsf.open_results(shutil.copytree(FORMAT_1, tmp_path / "old"))
    (star,) = results.catalog
    stored = results.posterior(star["id"]).summary()
    for name in ("x", "y", "flux", "chi2"):
        assert stored[name] == pytest.approx(star[name])
    assert results.field().at(30, 30).psf.shape == (2, 127, 127)
    assert pixelpsf.read_psf(results.folder / "psfs/star_0.fits").psf.shape == (2, 127, 127)
    again = Job(results.folder / "cutouts", tmp_path / "new", prior=results.folder, report=False)
    assert run(again).overview.stars["flux"][0] == pytest.approx(star["flux"], rel=0.02)
