"""The U-Net against its Gaussian base on held-out templates, and whether its draws are copies."""

import numpy as np
import torch

from benchmarks.common import F814W, OUTPUT, held_out_psfs, options, reference, show
from pixelpsf import sample_prior
from pixelpsf.options.training import Augmentation
from pixelpsf.prior.denoiser import Denoiser
from pixelpsf.psf.plotting import psf_rows, save_figure
from pixelpsf.psf.raster import FINE
from pixelpsf.templates.augment import augment
from pixelpsf.templates.padding import pad
from pixelpsf.templates.sources import from_files


@torch.no_grad()
def gain(prior, psfs, sigma):
    """Percent by which the network cuts the Wiener filter's mean squared error."""
    clean = prior.base.standardise(torch.from_numpy(psfs).float())
    noisy = clean + sigma * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    levels = torch.full((len(clean),), sigma)
    ours, wiener = (
        (denoiser(noisy, levels) - clean).square().mean()
        for denoiser in (prior.denoiser, Denoiser(prior.base))
    )
    return float(100 * (1 - ours / wiener))


def nearest(psfs, others):
    """Median relative RMS distance to the nearest of `others` or their flips, within 8 pixels."""
    others = others[:, 1:, 1:]
    flips = np.concatenate([others, others[:, ::-1], others[:, :, ::-1], others[:, ::-1, ::-1]])
    inner = FINE.radii[1:, 1:] <= 8
    ours, theirs = (torch.from_numpy(a[:, inner]).double() for a in (psfs[:, 1:, 1:], flips))
    return float(100 * (torch.cdist(ours, theirs).min(1).values / ours.norm(dim=1)).median())


if __name__ == "__main__":
    _, prior = options(__doc__)
    templates, rng = from_files([reference(name) for name in F814W]), np.random.default_rng(7)
    real = FINE.recentre(held_out_psfs()[0])
    sets = {
        "as they are": np.tile(real, (8, 1, 1)),
        "augmented": augment(
            Augmentation(), templates.draw(rng, 256, held_out=True), rng, prior.norm_radius
        ),
    }
    sigmas = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)
    rows = [
        {"held-out templates": k} | {str(s): gain(prior, v, s) for s in sigmas}
        for k, v in sets.items()
    ]
    show("Cut in denoising error (%), by noise level", rows)

    trained = FINE.normalise(pad(templates.images[~templates.held_out]), prior.norm_radius)
    draws = sample_prior(prior, 64)
    sets = {
        "prior draws": draws,
        "held-out templates": real,
        "augmented held-out": sets["augmented"],
    }
    show(
        "Distance to the nearest training template (%)",
        [{k: nearest(v, trained) for k, v in sets.items()}],
    )
    figure = psf_rows({"Held-out templates": real[::5][:6], "Prior draws": draws[:6]})
    save_figure(figure, OUTPUT / "prior.png")
