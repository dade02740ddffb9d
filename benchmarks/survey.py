"""A simulated survey as large as the paper's, in two shards."""

import shutil

import numpy as np

from benchmarks.common import F814W, OUTPUT, command, library, options, show
from pixelpsf import open_results
from pixelpsf.io.fits import write_fits
from pixelpsf.simulation.fields import defocused
from pixelpsf.simulation.frames import Contents, simulate_frame


def write_survey(folder, n_frames, n_stars, shape=(512, 1024)):
    """Two-chip frames, each with its own focus."""
    shutil.rmtree(folder, ignore_errors=True)
    grid, rng = library(F814W[1]), np.random.default_rng(0)
    for seed, stars in enumerate(np.array_split(np.arange(n_stars), n_frames)):
        contents = Contents(shape, stars=len(stars), galaxies=2, cosmic_rays=100)
        hdus, _ = simulate_frame(defocused(grid, rng.uniform(0, 0.06)), contents, seed)
        write_fits(folder / f"sim{seed:03d}_flt.fits", hdus)


if __name__ == "__main__":
    arguments, _ = options(__doc__, frames=108, stars=1355)
    folder = OUTPUT / "survey"
    write_survey(folder, arguments.frames, arguments.stars)
    sharding = [
        "-m",
        "hydra/launcher=joblib",
        "shard=0,1",
        "n_shards=2",
        f"hydra.sweep.dir={folder / 'logs'}",
    ]
    settings = ["sampler=gaussian", "leave_one_out=false", f"prior={arguments.prior}"]
    seconds, _ = command(
        "sample.py", *sharding, *settings, f"input={folder}", f"output={folder / 'results'}"
    )
    catalog = open_results(folder / "results").catalog
    row = {"frames": len(set(catalog["frame"])), "candidates": len(catalog)}
    row |= {"stars": np.count_nonzero(catalog["status"] == "ok"), "minutes": seconds / 60}
    show("Survey", [row | {"report, MB": (folder / "results/report.html").stat().st_size / 1e6}])
