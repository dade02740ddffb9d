"""Close pairs among single stars, on simulated ACS/WFC frames made with a defocused real grid."""

import numpy as np

from benchmarks.common import F814W, library, options, show
from pixelpsf import fit_image
from pixelpsf.training.simulation.frames import FrameContents, add_defocus, simulate_frame

if __name__ == "__main__":
    arguments, _ = options(__doc__, sources=40, per_frame=[40, 5, 1])
    rows = []
    for n in arguments.per_frame:
        kept = {"star": 0, "pair": 0}
        for seed in range(arguments.sources // n):
            contents = FrameContents(
                (700, 700), (1,), n, pairs=n, separations=(1.8, 3.2), companions=(0.5, 0.5)
            )
            hdus, truth = simulate_frame(
                add_defocus(library(F814W[seed % 2]), 0.04), contents, seed
            )
            del hdus[0].header["SIMDATA"]
            found = fit_image(hdus, sampler="gaussian", n_samples=2).catalog
            for star in found[found["status"] == "ok"]:
                gaps = np.hypot(truth["x"] - star["x"], truth["y"] - star["y"])
                kept[truth["kind"][gaps.argmin()]] += 1
        rows.append(
            {"of each in a frame": n, "single stars ok": kept["star"], "pairs ok": kept["pair"]}
        )
    show(f"Of {arguments.sources} single stars and as many pairs", rows)
