import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from pixelpsf.prior.base_fit import N_EXAMPLES, draw_augmented
from pixelpsf.prior.options import Architecture, TrainingSettings
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.templates.sources import read_templates
from pixelpsf.training import sources
from pixelpsf.training.data import draw_batch
from pixelpsf.training.module import ScoreModule, denoising_loss
from pixelpsf.training.resuming import drop_removed_parameters
from pixelpsf.training.sources import PSFDataset

PLAIN = Architecture(width=4, depth=2, unshuffle=8, gaussian_base=False)
NETWORKS = [PLAIN, replace(PLAIN, gaussian_base=True), Architecture(4, 2, any_base=True)]


class SinglePrecision(TorchDispatchMode):
    """Refuses float64, as Apple's MPS does."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        assert getattr(result, "dtype", None) != torch.float64, function
        return result


def module_of(prior, network):
    return ScoreModule(prior.with_network(network).denoiser.trained, TrainingSettings())


@pytest.fixture(scope="module")
def batch(gaussian_prior, grid_file):
    draw = partial(draw_augmented, read_templates(grid_file), TrainingSettings())
    return draw_batch([PSFDataset(gaussian_prior, draw)], size=2, seeds=[0], number=0)[0]


@pytest.mark.parametrize("network", NETWORKS)
def test_a_step_reaches_every_parameter_in_single_precision(gaussian_prior, batch, network):
    module = module_of(gaussian_prior, network)
    with SinglePrecision():
        denoiser = module.attach_network(gaussian_prior).denoiser
        denoising_loss(denoiser, [part.clone() for part in batch]).mean().backward()
    assert [name for name, weights in module.named_parameters() if weights.grad is None] == []


def test_stars_are_scored_off_an_accelerator_that_lacks_float64(gaussian_prior, monkeypatch):
    monkeypatch.setattr(ScoreModule, "device", torch.device("mps"))
    monkeypatch.setattr(Prior, "to", lambda _, device: device)
    monkeypatch.setattr(ScoreModule, "attach_network", lambda _, gaussian: gaussian)
    assert module_of(gaussian_prior, PLAIN).prior_for_sampling(gaussian_prior) == "cpu"


@pytest.mark.parametrize("device", ["mps", "cuda"])
def test_the_figures_draw_from_a_base_that_never_left_the_cpu(
    gaussian_prior, grid_file, device, monkeypatch, tmp_path
):
    def tag(module, target):
        for part in module.modules():
            part.on = torch.device(target).type
        return module

    def place(prior):
        return getattr(prior.base, "on", "cpu")

    source, seen = sources.TemplateSource(read_templates(grid_file)), []
    source.prior = copy.deepcopy(gaussian_prior)
    module = module_of(source.prior, PLAIN)
    monkeypatch.setattr(torch.nn.Module, "to", tag)
    monkeypatch.setattr(Prior, "device", property(lambda prior: torch.device(place(prior))))
    monkeypatch.setattr(ScoreModule, "device", torch.device(device))
    blank = np.ones((N_EXAMPLES, 128, 128))
    monkeypatch.setattr(
        sources, "sample_prior", lambda prior, _: seen.append(place(prior)) or blank
    )

    assert place(module.attach_network(source.prior)) == device
    source.save_figures(tmp_path, None, module.prior_for_sampling)  # After each epoch.
    source.save_figures(tmp_path, None, lambda base: base.with_network(module.network))  # At last.
    assert seen == ["cuda" if device == "cuda" else "cpu", "cpu", "cpu", "cpu"]


def test_a_checkpoint_with_an_unused_head_resumes(gaussian_prior, batch):
    old, new = (module_of(gaussian_prior, PLAIN) for _ in range(2))
    unused = torch.nn.Linear(256, 1)
    parameters = [*old.parameters()]
    optimizer = torch.optim.AdamW([*parameters[:5], *unused.parameters(), *parameters[5:]])
    denoising_loss(old.attach_network(gaussian_prior).denoiser, batch).mean().backward()
    optimizer.step()
    checkpoint = {"optimizer_states": [optimizer.state_dict()]}

    drop_removed_parameters(checkpoint, len(parameters))
    new.load_state_dict(old.state_dict() | unused.state_dict(prefix="denoiser.network.dense_head."))
    resumed = torch.optim.AdamW(new.parameters())
    resumed.load_state_dict(checkpoint["optimizer_states"][0])
    for before, after in zip(old.parameters(), new.parameters(), strict=True):
        assert torch.equal(before, after)
        assert torch.equal(optimizer.state[before]["exp_avg"], resumed.state[after]["exp_avg"])
