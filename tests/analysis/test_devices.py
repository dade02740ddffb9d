"""The analysis keeps its tensors on the right device. The GPU here is simulated."""

import numpy as np
import pytest
import torch

from pixelpsf import fit_image
from tests.helpers import assert_within, small_frame
from tests.simulated_gpu import SimulatedGPU


@pytest.mark.parametrize(
    "mistake",
    [lambda x: x + torch.ones(2), lambda x: np.asarray(x), lambda x: torch.ones(2)[x > 0]],
)
def test_the_simulated_gpu_refuses_what_cuda_refuses(mistake):
    with SimulatedGPU(), pytest.raises((RuntimeError, TypeError), match="device"):
        mistake(torch.ones(2, device="cuda") * 2)


def test_a_gpu_gives_the_psf_and_the_fluxes_of_a_cpu(small_prior):
    image = small_frame(small_prior, 0)[0]

    def analyse(device):
        field = fit_image(image, prior=small_prior, n_samples=8, baselines=[], device=device)
        star = field.catalog[field.catalog["status"] == "ok"][:1]
        psf = field.at(30, 30, chip=star["chip"][0]).image()
        return psf, [star["flux"][0], field.measure(star["x", "y", "chip"])["flux"][0]]

    expected_psf, expected_fluxes = analyse("cpu")
    with SimulatedGPU() as gpu:
        psf, fluxes = analyse("cuda")
    assert gpu.calls > 1000
    assert_within(psf, expected_psf, 1e-3 * psf.max())
    assert fluxes == pytest.approx(expected_fluxes, rel=2e-3)
