"""`source=stars` and `source=cameras`, through the command."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from astropy.io import fits

from pixelpsf import load_prior
from pixelpsf.auto_prior import training_source
from pixelpsf.options.sampling import Sampler
from pixelpsf.options.training import Model, TrainingSettings
from pixelpsf.pipeline.job import Job
from pixelpsf.pipeline.run import run
from pixelpsf.prior.storage import load_network, save_prior, shipped_network
from pixelpsf.psf.raster import FINE
from pixelpsf.psf.rendering import render
from pixelpsf.simulation.stars import SKY, observe
from pixelpsf.templates.sources import from_files
from pixelpsf.training import stars
from tests.helpers import analytic_psf

BRIEF = ["schedule.validation_templates=4", "schedule.validation_stars=1", "schedule.batch_size=4"]
BRIEF += ["schedule.steps_per_epoch=2", "+trainer.enable_progress_bar=false", "wandb.mode=disabled"]
SMALL_BASE = ["model.n_templates=128", "model.rank=24", "model.n_frequencies=32"]
TRUTH = analytic_psf(0.85, 1.0)


@pytest.fixture(scope="module")
def results(gaussian_prior, tmp_path_factory):
    """Four stars that are wider than their prior expects."""
    folder, rng = tmp_path_factory.mktemp("stars"), np.random.default_rng(0)
    stamps = [1e5 * render(TRUTH, *rng.uniform(-0.5, 0.5, 2)) for _ in range(4)]
    image = np.hstack([np.pad(stamp, 8) for stamp in stamps]) + SKY
    fits.writeto(folder / "night.fits", observe(image, rng)[0])
    (folder / "stars.csv").write_text("x,y\n" + "".join(f"{24 + 48 * n},24\n" for n in range(4)))
    save_prior(gaussian_prior, prior := folder / "prior.safetensors")
    quick = {"baselines": (), "leave_one_out": False, "report": False, "n_samples": 2}
    job = Job(
        *(folder / "night.fits", folder / "results", folder / "stars.csv"),
        **quick | {"prior": prior, "sampler": Sampler("gaussian")},
    )
    assert run(job).failures == []
    return job.output


def miss(psf):
    return np.linalg.norm(FINE.normalise(psf, 10) - TRUTH)


def test_stars_teach_their_psf_until_held_out_ones_stop_gaining(
    command, results, gaussian_prior, tmp_path, monkeypatch
):
    scores = iter([2.0, 1.0, 3.0])
    monkeypatch.setattr(stars, "hidden_pixel_misfit", lambda *_: next(scores))
    options = ["source=stars", f"input={results}", "model=gaussian", "output=out"]
    status, printed, errors = command("train", *options, *SMALL_BASE, *BRIEF)
    assert status == 0, errors
    assert "4 stars, 1 of them held out" in printed
    learned, bases = load_prior(tmp_path / "out"), sorted(tmp_path.glob("out/checkpoints/base-*"))
    assert len(bases) == 3
    assert torch.equal(learned.base.mean, load_prior(bases[1]).base.mean)
    assert miss(learned.mean_at(1, 100, 24)) < 0.25 * miss(gaussian_prior.mean_psf)


def test_stars_train_the_shipped_network_further_and_a_run_resumes(command, results, tmp_path):
    options = ["source=stars", f"input={results}", "output=out", *SMALL_BASE, *BRIEF]
    for epochs in (1, 2, 2):
        status, _, errors = command("train", *options, f"schedule.epochs={epochs}")
        assert status == 0, errors
    assert len(list(tmp_path.glob("out/checkpoints/base-*"))) == 2
    ours, shipped = (
        load_prior(tmp_path / "out").denoiser.network.stem,
        shipped_network().backbone.stem,
    )
    assert 0 < (ours.weight - shipped.weight).abs().max() < 0.01


def test_stars_that_cannot_teach_get_one_line(command, tmp_path):
    causes = {
        "null": "give input=RESULTS",
        tmp_path: "not a results folder",
        Path(__file__).parents[1] / "format_2": "needs 3 stars, and these .* 2",
    }
    for given, cause in causes.items():
        status, _, errors = command("train", "source=stars", f"input={given}")
        assert status == 1
        assert re.fullmatch(f"error: .*{cause}.*\n", errors)


def test_one_network_learns_from_several_bases(command, grid_file, tmp_path, monkeypatch):
    def small(recipe):
        model = Model(n_templates=64, rank=round(4 * recipe.fwhm), n_frequencies=32)
        return from_files(grid_file), TrainingSettings(model)

    monkeypatch.setattr(training_source, "ingredients", small)
    options = ["source.bases=[generic 2,generic 3]", "source.held_out=[generic 4]"]
    options += ["source=cameras", "source.draws=64", "schedule.epochs=1", *BRIEF]
    status, _, errors = command("train", *options, "model=any_base", "output=out")
    assert status == 0, errors
    assert load_network(tmp_path / "out/network.safetensors").backbone.head.weight.abs().max() > 0
    assert "give model=any_base" in command("train", *options, "output=other")[2]


def test_a_filter_that_is_left_out_lends_its_templates_to_no_base():
    library = training_source.library_without(["wfc3_ir F125W"])
    for name in ("wfc3_ir F125W", "wfc3_ir F130N"):
        recipe = training_source.recipe_named(name, library)
        assert {grid.name.filter for grid in recipe.grids} == {"F110W", "F140W"}
