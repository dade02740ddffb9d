from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from pixelpsf.prior.denoiser import Denoiser
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.unet import Architecture
from pixelpsf.templates.sources import from_files
from pixelpsf.training.data import TemplateData
from pixelpsf.training.module import ScoreModule, denoising_loss
from pixelpsf.training.settings import Schedule, TrainingSettings

SCHEDULE = Schedule(batch_size=2)
PLAIN = Architecture(width=4, depth=2, unshuffle=8, gaussian_base=False)
NETWORKS = [PLAIN, replace(PLAIN, gaussian_base=True)]


class SinglePrecision(TorchDispatchMode):
    """Refuses float64, as Apple's MPS does."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        assert getattr(result, "dtype", None) != torch.float64, function
        return result


def module_of(prior, network):
    return ScoreModule(replace(prior, denoiser=Denoiser(prior.base, network)), SCHEDULE)


@pytest.fixture(scope="module")
def batch(grid_file):
    data = TemplateData(from_files(grid_file), TrainingSettings(schedule=SCHEDULE))
    return next(iter(data.val_dataloader()))


@pytest.mark.parametrize("network", NETWORKS)
def test_a_step_reaches_every_parameter_in_single_precision(gaussian_prior, batch, network):
    module = module_of(gaussian_prior, network)
    with SinglePrecision():
        denoising_loss(module.denoiser, [part.clone() for part in batch]).backward()
    assert [name for name, weights in module.named_parameters() if weights.grad is None] == []


def test_stars_are_scored_off_an_accelerator_that_lacks_float64(gaussian_prior, monkeypatch):
    monkeypatch.setattr(ScoreModule, "device", torch.device("mps"))
    monkeypatch.setattr(Prior, "to", lambda _, device: device)
    assert module_of(gaussian_prior, PLAIN).prior == "cpu"


def test_a_checkpoint_with_an_unused_head_resumes(gaussian_prior, batch):
    old, new = (module_of(gaussian_prior, PLAIN) for _ in range(2))
    unused = torch.nn.Linear(256, 1)
    parameters = [*old.parameters()]
    optimizer = torch.optim.AdamW([*parameters[:5], *unused.parameters(), *parameters[5:]])
    denoising_loss(old.denoiser, batch).backward()
    optimizer.step()
    checkpoint = {"optimizer_states": [optimizer.state_dict()]}

    new.on_load_checkpoint(checkpoint)
    new.load_state_dict(old.state_dict() | unused.state_dict(prefix="denoiser.network.dense_head."))
    resumed = torch.optim.AdamW(new.parameters())
    resumed.load_state_dict(checkpoint["optimizer_states"][0])
    for before, after in zip(old.parameters(), new.parameters(), strict=True):
        assert torch.equal(before, after)
        assert torch.equal(optimizer.state[before]["exp_avg"], resumed.state[after]["exp_avg"])
