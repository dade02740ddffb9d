import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from pixelpsf import InputError, load_prior, sample_prior
from pixelpsf.prior.denoiser import Denoiser
from pixelpsf.prior.gaussian import GaussianBase
from pixelpsf.prior.names import find_prior
from pixelpsf.prior.storage import save_prior
from pixelpsf.prior.templates.padding import pad
from pixelpsf.prior.templates.sources import read_templates
from pixelpsf.prior.templates.stdpsf import read_grid
from pixelpsf.psf.grid import FINE
from pixelpsf.training.module import denoising_loss
from tests.helpers import analytic_psf, assert_within


def test_the_base_recovers_a_known_covariance(rng):
    shapes = np.array([np.exp(-(FINE.radii**2) / 18), np.exp(-(FINE.radii**2) / 18) * FINE.offsets])
    weights = rng.normal(0, [0.3, 0.05], (2000, 2))
    psfs = 1 + np.tensordot(weights.astype(np.float32), shapes.astype(np.float32), 1)
    base = GaussianBase.fit([psfs], 2, 32, 0.0)
    modes = (base.scale * base.expand(base.variances.sqrt().diag())).numpy()
    expected = 0.3**2 * shapes[0] ** 2 + 0.05**2 * shapes[1] ** 2
    assert np.square(modes).sum(0) == pytest.approx(expected, rel=0.1, abs=1e-4)


def test_few_samples_give_the_same_base_as_their_covariance_matrix(rng):
    weights = rng.normal(0, 0.5 ** np.arange(8), (100, 8))
    waves = np.cos(np.pi * np.arange(1, 9)[:, None] * (np.arange(128) + 0.5) / 128)
    psfs = np.tile((1 + weights @ waves)[:, None], (1, 128, 1)).astype(np.float32)
    base = GaussianBase.fit([psfs], 8, 16, 0.0)
    expected = np.linalg.eigvalsh(np.cov(weights.T, bias=True))[::-1] * 128**2 / 2
    assert (base.variances * base.scale[0, 0] ** 2).numpy() == pytest.approx(expected, rel=0.01)
    modes = base.modes.flatten(1)
    assert (modes @ modes.T).numpy() == pytest.approx(np.eye(8), abs=2e-3)


def test_the_wiener_filter_has_its_predicted_error(gaussian_prior):
    base, generator = gaussian_prior.base, torch.Generator().manual_seed(0)
    clean = base.expand(torch.randn(300, base.rank, generator=generator) * base.variances.sqrt())
    batch = (
        base.to_psf(clean),
        torch.linspace(0, 1, 300),
        torch.randn(clean.shape, generator=generator),
    )
    assert float(denoising_loss(gaussian_prior.denoiser, batch).mean()) == pytest.approx(
        1, abs=0.08
    )


def test_the_shipped_network_beats_its_base_on_held_out_templates(prior, reference):
    templates = read_templates(
        [reference(f"STDPSF_ACSWFC_F814W{era}.fits") for era in ("", "_SM4")]
    )
    psfs = torch.from_numpy(
        FINE.normalise(FINE.recentre(pad(templates.images[templates.held_out])), 10)
    )
    noise = torch.randn(psfs.shape, generator=torch.Generator().manual_seed(0))
    batch = (psfs, torch.full((len(psfs),), 0.5), noise)
    ours, wiener = (denoising_loss(each, batch) for each in (prior.denoiser, Denoiser(prior.base)))
    assert ours.mean() < 0.85 * wiener.mean()


def test_the_shipped_prior_is_small_labelled_and_centred(prior):
    assert find_prior("acs_wfc_f814w").stat().st_size <= 12e6
    assert (prior.detector, prior.filter, prior.norm_radius) == ("ACS/WFC", "F814W", 10)
    draws = sample_prior(prior, 8, levels=8)
    assert np.abs(FINE.centre_offset(draws)).max() < 0.005
    assert 0.02 < draws[:, 64, 64].std() / draws[:, 64, 64].mean() < 0.2


def test_the_prior_carries_the_grids_field(gaussian_prior, grid_file):
    for place in ((1, 3900, 100), (2, 200, 1900)):
        truth = FINE.normalise(pad(read_grid(grid_file).at(*place)[None])[0], 10)
        error = np.abs(gaussian_prior.mean_at(*place) - truth).max()
        assert error < 0.2 * np.abs(gaussian_prior.mean_psf - truth).max()


def test_a_prior_survives_its_file(tmp_path, prior):
    save_prior(prior, tmp_path / "prior.safetensors")
    copy = load_prior(tmp_path)
    assert (sample_prior(copy, 2, levels=3) == sample_prior(prior, 2, levels=3)).all()
    assert (copy.layout, copy.provenance) == (prior.layout, prior.provenance)


def test_the_file_keeps_the_psf_grid_and_the_centring_window(tmp_path, gaussian_prior):
    save_prior(replace(gaussian_prior, oversampling=2, centring_window=3.5), tmp_path / "p")
    loaded = load_prior(tmp_path / "p")
    assert (loaded.cutout_size, loaded.centring_window) == (64, 3.5)
    save_prior(replace(gaussian_prior, oversampling=3), tmp_path / "p")
    with pytest.raises(InputError, match="oversampling"):
        load_prior(tmp_path / "p")


def test_a_prior_without_a_grid_uses_its_mean(tmp_path, gaussian_prior):
    save_prior(replace(gaussian_prior, layout=None, field_coefficients=None), tmp_path / "p")
    loaded = load_prior(tmp_path / "p")
    assert (loaded.mean_at(1, 5, 5) == gaussian_prior.mean_psf).all()
    assert_within(loaded.mean_psf, analytic_psf(0.8), 0.02)


def test_bad_prior_files_are_refused(tmp_path):
    (tmp_path / "cut").write_bytes(find_prior("acs_wfc_f814w").read_bytes()[:100_000])
    torch.save({"weights": torch.ones(1)}, tmp_path / "pickle")
    save_file({"a": torch.ones(1)}, tmp_path / "foreign")
    save_file(
        {"a": torch.ones(1)}, tmp_path / "new", {"pixelpsf": json.dumps({"format_version": 99})}
    )
    causes = {"cut": "corrupt", "pickle": "corrupt", "foreign": "not a pixelpsf prior"}
    for name, cause in (causes | {"new": "upgrade pixelpsf", "absent": "no such prior"}).items():
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            load_prior(tmp_path / name)
    with pytest.raises(InputError, match="device=abacus"):
        load_prior(device="abacus")
