"""`experiment=paper` at its full step count, on one star simulated from a held-out template."""

import shutil

from benchmarks.common import OUTPUT, command, held_out_psfs, options, show
from pixelpsf import open_results
from pixelpsf.io.fits import write_fits
from pixelpsf.training.simulation.frames import FrameContents, simulate_frame

if __name__ == "__main__":
    arguments, _ = options(__doc__, draws=4)
    psf, folder = held_out_psfs()[0][3], OUTPUT / "paper_sampler"
    shutil.rmtree(folder, ignore_errors=True)
    hdus, truth = simulate_frame(
        lambda *_: psf, FrameContents((80, 80), (1,), 1, electrons=(5e4, 5e4)), 0
    )
    write_fits(folder / "star.fits", hdus)
    settings = ["experiment=paper", f"n_samples={arguments.draws}", f"prior={arguments.prior}"]
    seconds, _ = command(
        "sample.py", *settings, f"input={folder / 'star.fits'}", f"output={folder}"
    )
    (star,) = open_results(folder).catalog
    row = {"seconds": seconds, "central chi2": star["chi2_central"] / star["n_central"]}
    show(
        "One star", [row | {"KS p": star["ks_p"], "flux / truth": star["flux"] / truth["flux"][0]}]
    )
