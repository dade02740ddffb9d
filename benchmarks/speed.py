"""Time and memory, on simulated data. Run it on an idle machine."""

import shutil
import time

import numpy as np
import torch
from astropy.io import fits
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.common import (
    F814W,
    OUTPUT,
    WFC_CHIPS,
    command,
    field_of_stars,
    library,
    options,
    reference,
    show,
)
from benchmarks.mosaic_speed import mosaic
from benchmarks.peers import build_epsf, build_piff, build_psfex
from benchmarks.survey import write_survey
from pixelpsf import Sampler, sample_posterior
from pixelpsf.baselines.aperture import fit_aperture
from pixelpsf.baselines.fit import fit_fixed_psf
from pixelpsf.baselines.moffat import fit_moffat
from pixelpsf.field.joint import joint_field
from pixelpsf.fits_io import write_fits
from pixelpsf.frames.calibration import read_frame
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.noise import Noise
from pixelpsf.inference.paper import sample_paper
from pixelpsf.machine import torch_has_the_cores
from pixelpsf.options.sampling import Selection
from pixelpsf.simulation.frames import Contents, simulate_frame
from pixelpsf.stars.selection import select_stars

FOLDER = OUTPUT / "speed"
BARE = ["sampler=gaussian", "baselines=[]", "leave_one_out=false"]


def timed(function, *arguments, **keywords):
    started = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - started


@torch_has_the_cores()
def paper_seconds(prior, cutout):
    """The paper's 4,096 steps and two cycles of 2,048, scaled from 16 and 48 steps of each."""
    likelihood, paper = Likelihood(cutout), Sampler("paper")
    star = (prior, likelihood, likelihood.fit(prior.mean_psf))

    def scaled(n, steps, correctors):
        few, more = (timed(sample_paper, *star, n, k, correctors, Noise(0)) for k in (16, 48))
        return few + (more - few) / 32 * (steps - 16)

    return scaled(32, paper.steps, paper.correctors) + paper.cycles * scaled(
        1, paper.cycle_steps, 0
    )


@torch.no_grad()
def network_milliseconds(prior, batch):
    """Of one call, a draw. Where a larger batch is no quicker, batching stars gains nothing."""
    inputs = torch.randn(batch, prior.base.rank), torch.ones(batch)
    return 1e3 * min(timed(prior.denoiser.denoise_coefficients, *inputs) for _ in range(9)) / batch


def stars(prior):
    grid = library(F814W[0])
    cutouts = field_of_stars(grid, 20, np.random.default_rng(0))
    sample_posterior(cutouts[0], prior)
    seconds = {
        name: np.median([timed(sample_posterior, c, prior, sampler=name) for c in cutouts[:7]])
        for name in ("moment", "gaussian")
    }
    seconds["paper (scaled)"] = paper_seconds(prior, cutouts[0])

    @torch_has_the_cores()
    def baselines(cutout):
        fit_moffat(Likelihood(cutout), 10)
        fit = fit_fixed_psf(Likelihood(cutout), grid(*cutout.detector_position))
        fit_aperture(cutout, fit.values["x"], fit.values["y"], 10, prior.mean_psf)

    seconds["moffat + template + aperture"] = np.mean([timed(baselines, c) for c in cutouts])
    show(
        "Seconds a star, 32 draws",
        [seconds | {"paper / moment": seconds["paper (scaled)"] / seconds["moment"]}],
    )

    batches = {str(batch): network_milliseconds(prior, batch) for batch in (1, 8, 32, 128)}
    show("Network milliseconds a draw, by draws in the batch", [batches])

    with FlopCounterMode(display=False) as counter:
        sample_posterior(cutouts[0], prior)
    ours, rows = counter.get_total_flops() / seconds["moment"] / 1e9, []
    matrix = torch.randn(2048, 2048)
    # The two link different BLAS libraries, whose rates can differ severalfold.
    for name, a in {"torch": matrix, "numpy": matrix.numpy()}.items():
        peak = 2 * 2048**3 / min(timed(a.__matmul__, a) for _ in range(20)) / 1e9
        rows.append({"library": name, "product": peak, "moment": ours, "%": 100 * ours / peak})
    show("GFLOP/s of a float32 matrix product, and of the sampler", rows)

    row = {
        "joint": timed(joint_field, cutouts, prior, WFC_CHIPS),
        "PSFEx": timed(build_psfex, cutouts, prior, 0.25, 1, 20),
        "Piff": timed(build_piff, cutouts, prior, 0.65, 1),
        "EPSFBuilder": timed(build_epsf, cutouts, prior, 4, "quartic"),
    }
    show("Seconds for a field of 20 stars", [row])


def sample(name, *arguments):
    seconds, memory = command("sample.py", *arguments, f"output={FOLDER / name}")
    return {"run": name, "seconds": seconds, "peak GB": memory}


def frames(prior):
    contents = Contents(stars=13, galaxies=30, pairs=3, cosmic_rays=10_000)
    write_fits(path := FOLDER / "full.fits", simulate_frame(library(F814W[0]), contents, 0)[0])
    seconds = timed(lambda: select_stars(read_frame(path), prior, Selection()))
    show(f"Reading and searching {contents}", [{"seconds": seconds}])
    rows = [sample("full frame, defaults", f"input={path}")]
    for n_frames, n_stars in ((2, 20), (20, 200), (1, 200)):
        write_survey(folder := FOLDER / f"{n_frames}x{n_stars}", n_frames, n_stars)
        rows.append(sample(f"{n_frames} frames {n_stars} stars", f"input={folder}", *BARE))
    (FOLDER / "at.csv").write_text("x,y,chip\n500,250,1\n")
    rows.append(
        sample(
            "joint field of 200 stars",
            f"input={FOLDER / rows[-1]['run']}",
            f"psf_at={FOLDER / 'at.csv'}",
        )
    )
    show("Whole commands", rows)


def training(_):
    planes, header = fits.getdata(reference(F814W[0]), header=True)
    runs = {"optics, Gaussian": ["source=optics", "source.camera=acs_wfc", "model=gaussian"]}
    for copies in (11, 112):
        path = FOLDER / f"{copies}.fits"
        fits.writeto(path, np.array([planes] * copies), header, output_verify="silentfix")
        runs[f"{90 * copies} templates, 20 steps"] = [
            f"input={path}",
            "schedule.epochs=1",
            "schedule.steps_per_epoch=20",
        ]
    rows = []
    for name, arguments in runs.items():
        seconds, memory = command("train.py", *arguments, f"output={FOLDER / name}")
        rows.append({"run": name, "seconds": seconds, "peak GB": memory})
    show("Training", rows)


if __name__ == "__main__":
    parts = {"stars": stars, "frames": frames, "mosaic": mosaic, "training": training}
    arguments, prior = options(__doc__, parts=list(parts))
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    for part in arguments.parts:
        parts[part](prior)
