"""`source=stars` and `source=cameras`, through the command."""

import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from astropy.io import fits

from pixelpsf import load_prior
from pixelpsf.inference.samplers import Sampler
from pixelpsf.prior.auto import recipes
from pixelpsf.prior.base_fit import fit_base
from pixelpsf.prior.options import Architecture, Model, Target
from pixelpsf.prior.storage import load_network, save_prior, shipped_network
from pixelpsf.psf.grid import FINE
from pixelpsf.psf.rendering import render
from pixelpsf.results.job import Job
from pixelpsf.results.run import run
from pixelpsf.training import cameras as training_source
from pixelpsf.training import stars
from pixelpsf.training.simulation.stars import SKY, add_noise
from tests.helpers import analytic_psf

BRIEF = ["schedule.validation_templates=4", "schedule.validation_stars=1", "schedule.batch_size=4"]
BRIEF += ["schedule.steps_per_epoch=2", "+trainer.enable_progress_bar=false", "wandb.mode=disabled"]
SMALL_BASE = ["model.n_templates=64", "model.rank=24", "model.n_frequencies=32"]
SMALL_NETWORK = ["model.network.width=4", "model.network.depth=2"]
TRUTH = analytic_psf(0.85, 1.0)


def sample_four_stars(prior, folder):
    """Write a results folder of four stars that are wider than their prior expects."""
    rng = np.random.default_rng(0)
    stamps = [1e5 * render(TRUTH, *rng.uniform(-0.5, 0.5, 2)) for _ in range(4)]
    image = np.hstack([np.pad(stamp, 8) for stamp in stamps]) + SKY
    fits.writeto(folder / "night.fits", add_noise(image, rng)[0])
    (folder / "stars.csv").write_text("x,y\n" + "".join(f"{24 + 48 * n},24\n" for n in range(4)))
    save_prior(prior, path := folder / "prior.safetensors")
    quick = {"baselines": (), "leave_one_out": False, "report": False, "n_samples": 2}
    job = Job(
        folder / "night.fits",
        folder / "results",
        stars=folder / "stars.csv",
        **quick | {"prior": path, "trust_code": True, "sampler": Sampler("gaussian")},
    )
    assert run(job).failures == []
    return job.output


@pytest.fixture(scope="module")
def results(gaussian_prior, tmp_path_factory):
    return sample_four_stars(gaussian_prior, tmp_path_factory.mktemp("stars"))


def error_of(psf):
    return np.linalg.norm(FINE.normalise(psf, 10) - TRUTH)


def test_a_prior_learns_its_stars_psf_until_held_out_stars_stop_gaining(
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
    assert error_of(learned.mean_at(1, 100, 24)) < 0.25 * error_of(gaussian_prior.mean_psf)


def test_stars_train_the_shipped_network_further_and_a_run_resumes(
    command, results, tmp_path, monkeypatch
):
    options = ["source=stars", f"input={results}", "source.max_stars=3", "output=out"]
    options += [*SMALL_BASE, *BRIEF]
    with monkeypatch.context() as patch:
        patch.setattr(stars.StarSource, "save_figures", lambda *_: None)
        for epochs in (1, 2):
            status, _, errors = command("train", *options, f"schedule.epochs={epochs}")
            assert status == 0, errors
    # A run that has finished can be started again.
    status, _, errors = command("train", *options, "schedule.epochs=2")
    assert status == 0, errors
    assert len(list(tmp_path.glob("out/checkpoints/base-*"))) == 2
    ours, shipped = (
        load_prior(tmp_path / "out").denoiser.network.stem,
        shipped_network().backbone.stem,
    )
    assert 0 < (ours.weight - shipped.weight).abs().max() < 0.01


def test_a_backbone_that_the_results_name_is_imported_only_if_trusted(
    command, gaussian_prior, tmp_path, monkeypatch
):
    foreign = gaussian_prior.with_network(Architecture(backbone=Target("tests.outsider.OneLayer")))
    results = sample_four_stars(foreign, tmp_path)
    monkeypatch.delitem(sys.modules, "tests.outsider")
    options = ["source=stars", f"input={results}", "model=gaussian", "output=out"]
    options += [*SMALL_BASE, *BRIEF, "schedule.epochs=1"]

    status, _, errors = command("train", *options)
    assert status == 1
    assert re.fullmatch(r"error: .*tests\.outsider\.OneLayer.*trust_code=true\n", errors)
    assert "tests.outsider" not in sys.modules

    status, _, errors = command("train", *options, "source.trust_code=true")
    assert status == 0, errors
    assert "tests.outsider" in sys.modules
    # The learned prior does not name the third-party backbone, so it loads without trust_code.
    assert load_prior(tmp_path / "out").is_gaussian


def test_unusable_results_are_refused_in_one_line(command, tmp_path):
    causes = {
        "null": "give input=RESULTS",
        tmp_path: "not a results folder",
        Path(__file__).parents[1] / "format_2": "needs 3 stars, and these .* 2",
    }
    for given, cause in causes.items():
        status, _, errors = command("train", "source=stars", f"input={given}")
        assert status == 1
        assert re.fullmatch(f"error: .*{cause}.*\n", errors)


def test_one_network_learns_from_bases_of_different_ranks(command, tmp_path, monkeypatch):
    ranks = iter([8, 12, 16])

    def fit_small_base(templates, settings):
        model = Model(n_templates=64, rank=next(ranks), n_frequencies=32)
        return fit_base(templates, replace(settings, model=model))

    monkeypatch.setattr(recipes, "N_TEMPLATES", 16)
    monkeypatch.setattr(training_source, "fit_base", fit_small_base)
    options = ["source.bases=[generic 2,generic 3]", "source.held_out=[generic 4]"]
    options += ["source=cameras", "source.draws=64", "schedule.epochs=1", *BRIEF]
    status, _, errors = command("train", *options, "model=any_base", *SMALL_NETWORK, "output=out")
    assert status == 0, errors
    assert load_network(tmp_path / "out/network.safetensors").backbone.head.weight.abs().max() > 0
    assert "give model=any_base" in command("train", *options, "output=other")[2]


def test_a_filter_that_is_left_out_lends_its_templates_to_no_base():
    library = training_source.shipped_grids_except(["wfc3_ir F125W"])
    for name in ("wfc3_ir F125W", "wfc3_ir F130N"):
        recipe = training_source.parse_recipe(name, library)
        assert {grid.name.filter for grid in recipe.grids} == {"F110W", "F140W"}
