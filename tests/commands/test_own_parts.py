"""A backbone, an optimiser, a schedule and a sampler from outside the package."""

import sys

import numpy as np
import pytest
import torch

from pixelpsf import InputError, load_prior, open_results, sample_posterior
from pixelpsf.training.simulation.stars import simulate_star
from tests.commands.test_train import TINY
from tests.outsider import MeanOnly

DEMO = ["max_stars=2", "n_samples=2", "baselines=[]", "report=false", "leave_one_out=false"]


def test_ones_own_backbone_trains_and_samples_but_only_if_trusted(
    command, small_grid, tmp_path, monkeypatch, rng
):
    own = ["model.backbone._target_=tests.outsider.OneLayer", "+model.backbone.kernel=5"]
    own += ["optimizer=sgd", "lr_scheduler=constant", "schedule.learning_rate=1e-3"]
    status, _, errors = command(
        "train", f"input={small_grid}", *TINY, *own, "wandb.mode=disabled", "output=own"
    )
    assert status == 0, errors
    stored = torch.load(tmp_path / "own/checkpoints/last.ckpt", weights_only=True)
    (group,) = stored["optimizer_states"][0]["param_groups"]
    assert (group["momentum"], group["lr"]) == (0.9, 1e-3)

    monkeypatch.delitem(sys.modules, "tests.outsider")
    with pytest.raises(InputError, match=r"tests\.outsider\.OneLayer.*trust_code=true"):
        load_prior(tmp_path / "own")
    status, _, errors = command("sample", "prior=own", "output=refused", *DEMO)
    assert status == 1
    assert "trust_code=true" in errors
    assert "tests.outsider" not in sys.modules

    prior = load_prior(tmp_path / "own", trust_code=True)
    assert prior.denoiser.network.images.kernel_size == (5, 5)
    cutout, _ = simulate_star(prior.mean_psf, 5e4, rng)
    assert sample_posterior(cutout, prior).flux.mean() == pytest.approx(5e4, rel=0.05)
    trusting = "prior=own", "trust_code=true", "experiment=quick"
    status, _, errors = command("sample", *trusting, "output=out", *DEMO)
    assert status == 0, errors
    with pytest.raises(InputError, match="trust_code"):
        open_results(tmp_path / "out").field()
    assert open_results(tmp_path / "out", trust_code=True).field().n_stars == 2


def test_ones_own_sampler_is_one_class_and_one_config_entry(command, small_prior_file, tmp_path):
    (folder := tmp_path / "conf/sampler").mkdir(parents=True)
    (folder / "mean_only.yaml").write_text("_target_: tests.outsider.MeanOnly\nshrink: 0.0\n")
    own = ["--config-dir", folder.parent, "sampler=mean_only", f"prior={small_prior_file}"]
    status, _, errors = command("sample", *own, "output=out", *DEMO)
    assert status == 0, errors
    results = open_results(tmp_path / "out")
    star = results.catalog[results.catalog["status"] == "ok"]["id"][0]
    np.testing.assert_allclose(results.posterior(star).psf[0], results.prior.mean_psf, atol=1e-5)
    assert results.settings["sampler"]["name"] == "mean_only"
    assert results.field().n_stars == 2


@pytest.mark.parametrize("shrink", [1e12, np.nan])
def test_a_sampler_that_diverges_is_refused(gaussian_prior, rng, shrink):
    cutout, _ = simulate_star(gaussian_prior.mean_psf, 5e4, rng)
    with pytest.raises(InputError, match="diverged"):
        sample_posterior(cutout, gaussian_prior, sampler=MeanOnly(shrink=shrink))
