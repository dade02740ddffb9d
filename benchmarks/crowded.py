"""The real ACS/HRC frame of 47 Tuc: posteriors from optics alone, and stars that no method saw."""

import shutil
from functools import partial

import numpy as np

from benchmarks.common import OUTPUT, command, gaussian_prior, options, reference, show
from benchmarks.field import mean_of
from benchmarks.peers import SETTINGS, best_of
from pixelpsf import open_results
from pixelpsf.baselines.fit import fit_fixed_psf
from pixelpsf.field.joint import joint_field
from pixelpsf.inference.goodness import goodness, normalised_residuals
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.plotting import panel_grid, save_figure, show_log
from pixelpsf.results.folder import FrameResults


def models(cutouts, psf_at):
    return [
        fit_fixed_psf(Likelihood(c), psf_at(*c.detector_position).astype(float)).model
        for c in cutouts
    ]


def chi2(cutouts, psf_at):
    fits = map(goodness, cutouts, models(cutouts, psf_at))
    return np.array([fit["chi2_central"] / fit["n_central"] for fit in fits])


def median_chi2(cutouts, psf_at):
    return float(np.median(chi2(cutouts, psf_at)))


def residual_figure(cutouts, fields):
    figure, grid = panel_grid(1 + len(fields), len(cutouts))
    grid[0, 0].set_ylabel("Data")
    for axes, cutout in zip(grid[0], cutouts, strict=True):
        show_log(axes, cutout.data, cutout.data[16, 16], 2e-3)
    for row, (name, psf_at) in zip(grid[1:], fields.items(), strict=True):
        row[0].set_ylabel(name)
        for axes, cutout, model in zip(row, cutouts, models(cutouts, psf_at), strict=True):
            axes.set_facecolor("0.6")
            axes.imshow(
                normalised_residuals(cutout, model), "RdBu_r", vmin=-5, vmax=5, origin="lower"
            )
    return figure


if __name__ == "__main__":
    arguments, _ = options(__doc__, stars=60, given=[10, 30])
    frame, folder = reference("j8bt06nyq_crflagged_flt.fits"), OUTPUT / "47tuc"
    shutil.rmtree(folder, ignore_errors=True)
    path = gaussian_prior("47tuc", "source=optics", f"input={frame}")
    command(
        "sample.py",
        f"input={frame}",
        f"prior={path}",
        f"max_stars={arguments.stars}",
        f"output={folder}",
    )
    results = open_results(folder)
    stars = results.catalog[results.catalog["status"] == "ok"]
    central = np.percentile(stars["chi2_central"] / stars["n_central"], [50, 10, 90])
    row = {"candidates": len(results.catalog), "stars": len(stars)}
    show(
        "Posteriors: central chi2 a pixel",
        [row | dict(zip(("median", "10%", "90%"), central, strict=True))],
    )

    dataset, prior = FrameResults.open(results, results.frames[0]).dataset, results.prior
    cutouts = [
        results.posterior(id).cutout for id in np.random.default_rng(0).permutation(stars["id"])
    ]
    unseen, rows = cutouts[max(arguments.given) :], []
    for n in arguments.given:
        fields = {"joint": mean_of(joint_field(cutouts[:n], prior, dataset.geometry))}
        for peer in SETTINGS:
            _, setting, fields[peer] = best_of(
                peer, cutouts[:n], prior, partial(median_chi2, unseen), wide=True
            )
            print(f"  {n} stars: {peer} is best with {setting}", flush=True)
        scores = {name: chi2(unseen, psf_at) for name, psf_at in fields.items()}
        rows.append(
            {"stars given": n}
            | {k: f"{np.median(v):.2f} ({v.mean():.2f})" for k, v in scores.items()}
        )
    show(f"Median (mean) central chi2 a pixel on {len(unseen)} other stars", rows)
    unseen.sort(key=lambda cutout: -cutout.data[16, 16])
    save_figure(residual_figure(unseen[:: -(-len(unseen) // 6)], fields), OUTPUT / "47tuc.png")
