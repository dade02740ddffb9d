import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_dir

from pixelpsf import load_prior, sample_posterior
from pixelpsf.commands.launch import build, to_dict
from pixelpsf.commands.train import build_model
from pixelpsf.io.files import bundled_folder
from pixelpsf.prior.options import Architecture, Augmentation, Model, Schedule
from pixelpsf.training import metrics
from pixelpsf.training.fit import lock_folder
from pixelpsf.training.module import ScoreModule
from pixelpsf.training.simulation.stars import simulate_star
from pixelpsf.training.sources import DataSource
from tests.helpers import analytic_psf

SCRIPT = Path(__file__).parents[2] / "train.py"
BASE = ["model.n_templates=128", "model.rank=24", "model.n_frequencies=32"]
BASE += ["schedule.validation_templates=8", "schedule.validation_stars=1", "schedule.batch_size=4"]
NETWORK = ["model.network.width=4", "model.network.depth=2", "model.network.blocks=1"]
TINY = ["model.n_templates=64", *BASE[1:], *NETWORK, "model.network.unshuffle=8"]
TINY += ["schedule.steps_per_epoch=3", "schedule.epochs=1", "+trainer.enable_progress_bar=false"]


@pytest.fixture
def train(command, small_grid):
    def run(*arguments):
        status, _, errors = command(
            "train", f"input={small_grid}", *TINY, "wandb.mode=disabled", *arguments
        )
        assert status == 0, errors

    return run


def checkpoint(path):
    return torch.load(path, "cpu", weights_only=True)


def test_resuming_gives_the_raw_and_ema_weights_of_an_unbroken_run(train, tmp_path):
    train("output=whole", "schedule.epochs=2")
    train("output=halves", "schedule.epochs=2", "+trainer.max_epochs=1")
    train("output=halves", "schedule.epochs=2")
    whole, halves = (
        checkpoint(tmp_path / name / "checkpoints/last.ckpt") for name in ("whole", "halves")
    )
    assert halves["global_step"] == 6
    for weights in ("state_dict", "current_model_state"):
        torch.testing.assert_close(halves[weights], whole[weights], rtol=0, atol=1e-7)
    head = "denoiser.network.head.weight"
    assert not torch.equal(whole["state_dict"][head], whole["current_model_state"][head])


def test_training_stops_when_stars_no_longer_fit_and_exports_the_best(train, tmp_path, monkeypatch):
    chi2 = iter([3.0, 1.0, 5.0, 6.0])
    monkeypatch.setattr(metrics, "held_out_chi2", lambda *_: next(chi2))
    train("output=out", "schedule.epochs=9", "schedule.patience=2")
    assert checkpoint(tmp_path / "out/checkpoints/last.ckpt")["global_step"] == 12
    prior = load_prior(tmp_path / "out")
    assert prior.provenance["chosen"]["step"] == 6
    best = checkpoint(tmp_path / "out/checkpoints" / prior.provenance["chosen"]["checkpoint"])
    assert torch.equal(
        prior.denoiser.network.head.weight, best["state_dict"]["denoiser.network.head.weight"]
    )


def last_of(folder):
    return checkpoint(Path(folder, "checkpoints/last.ckpt"))


@pytest.fixture
def scores(monkeypatch):
    """Sets each epoch's validation score in turn, which is also far quicker than measuring it."""

    def set_to(*values):
        remaining = iter(values)
        monkeypatch.setattr(DataSource, "validate", lambda *_: ({"score": next(remaining)}, {}))

    monkeypatch.setattr(DataSource, "save_figures", lambda *_: None)
    return set_to


@pytest.mark.parametrize("cause", ["no momentum", "frozen weights"])
def test_parameters_without_optimiser_state_resume(train, scores, monkeypatch, cause):
    def freeze_stem(module, stage):
        module.network.backbone.stem.requires_grad_(False)

    options = ["optimizer=sgd", "optimizer.momentum=0"]
    if cause == "frozen weights":
        options = []
        monkeypatch.setattr(ScoreModule, "setup", freeze_stem)
    scores(2, 1)
    for epochs in (1, 2):
        train("output=out", *options, f"schedule.epochs={epochs}")
    assert last_of("out")["global_step"] == 6


@pytest.mark.parametrize("scheduler", ["cosine", "one_cycle"])
def test_a_new_length_and_rate_continue_as_in_an_unbroken_run(train, scores, scheduler):
    scores(*[1] * 4)
    new = f"lr_scheduler={scheduler}", "schedule.epochs=5", "schedule.learning_rate=0.03"
    train("output=whole", *new, "+trainer.max_epochs=2")
    train("output=out", new[0])
    train("output=out", *new, "+trainer.max_epochs=2")
    whole, resumed = (
        last_of(n)["optimizer_states"][0]["param_groups"][0] for n in ("whole", "out")
    )
    assert resumed["lr"] == pytest.approx(whole["lr"], rel=1e-9)
    assert 0.01 < resumed["lr"] < 0.03
    assert load_prior("out").provenance["settings"]["schedule"]["learning_rate"] == 0.03


def test_a_moved_folder_keeps_its_best_epoch_until_a_better_one(train, scores):
    scores(1, 2, 3, 0.5)
    train("output=first", "schedule.epochs=2")
    Path("first").rename("second")
    train("output=second", "schedule.epochs=3")
    chosen = load_prior("second").provenance["chosen"]
    assert (chosen["step"], chosen["score"]) == (3, 1)
    Path("second").rename("third")
    train("output=third", "schedule.epochs=4")
    assert [path.name for path in Path("third").glob("*/best*")] == ["best-epoch=003.ckpt"]


def test_an_early_stop_holds_until_the_patience_is_raised(train, scores):
    scores(1, 2, 3, 4)
    options = "output=out", "schedule.epochs=9"
    train(*options, "schedule.patience=1")
    train(*options, "schedule.patience=1", "schedule.learning_rate=0.5")
    assert last_of("out")["global_step"] == 6
    recorded = load_prior("out").provenance["settings"]["schedule"]
    assert recorded["learning_rate"] == Schedule().learning_rate
    train(*options, "schedule.patience=3")
    assert last_of("out")["global_step"] == 12


def test_a_gaussian_prior_from_optics_fits_a_star(command, tmp_path, rng):
    optics = ["source=optics", "source.pixel_scale=0.05", "source.wavelength_nm=800"]
    model = ["model=gaussian", *BASE, "model.rank=100", "model.n_frequencies=48"]
    options = [*optics, "source.n_templates=12", *model, "wandb.mode=disabled", "output=out"]
    assert command("train", *options)[0] == 0
    cutout, _ = simulate_star(analytic_psf(), 1e4, rng)
    posterior = sample_posterior(cutout, load_prior(tmp_path / "out"))
    assert posterior.flux.mean() == pytest.approx(1e4, rel=0.1)


def test_an_error_under_wandb_is_one_line_and_leaves_the_folder_free(
    command, train, small_grid, tmp_path
):
    (tmp_path / "lone.ckpt").write_text("A checkpoint needs its base beside it.")
    options = f"input={small_grid}", *TINY, "output=out", "resume=lone.ckpt"
    status, _, errors = command("train", *options)
    assert (status, errors.count("\n")) == (1, 1)
    assert errors.startswith("error: base.safetensors: no such prior file")
    assert list(tmp_path.glob("out/wandb/offline-run-*"))
    train("output=out", "seed=1")
    assert load_prior(tmp_path / "out").provenance["settings"]["seed"] == 1


def test_an_optuna_sweep_gets_scores_and_one_offline_wandb_run_a_job(command, small_grid, tmp_path):
    sweep = ["-m", "sweep=optuna", "hydra.sweeper.n_trials=2", f"input={small_grid}", "output=out"]
    fixed = [option for option in TINY if option not in NETWORK]
    status, _, errors = command("train", *sweep, *fixed)
    assert status == 0, errors
    scores = [load_prior(tmp_path / "out" / job).provenance["chosen"]["score"] for job in "01"]
    (results,) = tmp_path.glob("multirun/*/optimization_results.yaml")
    assert f"best_value: {min(scores)}" in results.read_text()
    for job in "01":
        (log,) = (tmp_path / "out" / job).glob("wandb/offline-run-*/*.wandb")
        logged = log.read_bytes()
        for name in (
            b"train/loss",
            b"val/chi2",
            b"val/score",
            b"prior_draws",
            b"chosen/checkpoint",
            b"ema_decay",
        ):
            assert name in logged


@pytest.fixture(scope="module")
def distributed_run(small_grid, tmp_path_factory):
    """The folder of two epochs of `experiment=paper`, on two processes."""
    folder = tmp_path_factory.mktemp("distributed")
    ddp = ["trainer.accelerator=cpu", "trainer.devices=2", "trainer.strategy=ddp"]
    options = [f"input={small_grid}", "experiment=paper", *TINY, "schedule.epochs=2", "output=out"]
    subprocess.run([sys.executable, SCRIPT, *options, *ddp], cwd=folder, check=True, timeout=240)
    return folder / "out"


def test_two_processes_train_one_prior(distributed_run):
    assert checkpoint(distributed_run / "checkpoints/last.ckpt")["global_step"] == 6
    assert len(list(distributed_run.glob("wandb/offline-run-*"))) == 1
    assert json.loads((distributed_run / "training.json").read_text())["settings"]["seed"] == 0


def test_the_papers_plain_score_model_trains(distributed_run):
    prior = load_prior(distributed_run)
    assert prior.denoiser.plain
    assert np.ptp(prior.base.scale.numpy()) == 0
    assert prior.denoiser.network.head.weight.abs().max() > 0


def test_a_folder_is_refused_while_in_use_and_then_to_other_settings(command, small_grid, tmp_path):
    options = f"input={small_grid}", "model=gaussian", *BASE, "output=out"
    with lock_folder(tmp_path / "out"):
        status, _, errors = command("train", *options)
    assert status == 1
    assert errors == "error: another run is training in out; choose another output=\n"
    assert not list(tmp_path.glob("out/[!.]*"))
    assert command("train", *options, "wandb.mode=disabled")[0] == 0
    status, _, errors = command("train", *options, "wandb.mode=disabled", "seed=1")
    assert status == 1
    assert "holds a prior from other templates or settings" in errors


def test_no_templates_is_one_line(command):
    assert command("train") == (
        1,
        "",
        "error: no templates: give input=STDPSF files, or use source=optics\n",
    )


def test_the_config_and_the_code_have_the_same_defaults():
    with initialize_config_dir(str(bundled_folder("conf") / "train"), version_base="1.3"):
        config = compose("config")
    assert (build(config.augment), build(config.schedule)) == (Augmentation(), Schedule())
    assert build_model(to_dict(config.model)) == Model(network=Architecture())
