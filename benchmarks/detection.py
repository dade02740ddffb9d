"""Which sources are kept on full simulated two-chip frames, made with a defocused real grid."""

from collections import Counter

import numpy as np

from benchmarks.common import F814W, OUTPUT, library, options, show
from pixelpsf.analysis.stars import find_stars, user_prior
from pixelpsf.images.calibration import read_frame
from pixelpsf.io.fits import write_fits
from pixelpsf.scene.options import Selection
from pixelpsf.training.simulation.frames import FrameContents, add_defocus, simulate_frame

CONTENTS = FrameContents(stars=60, galaxies=60, pairs=20, cosmic_rays=10_000)

if __name__ == "__main__":
    arguments, prior = options(__doc__, frames=2)
    rows = []
    for seed in range(arguments.frames):
        hdus, truth = simulate_frame(add_defocus(library(F814W[seed % 2]), 0.04), CONTENTS, seed)
        write_fits(OUTPUT / "detection_flt.fits", hdus)
        frame = read_frame(OUTPUT / "detection_flt.fits")
        found = find_stars(frame, user_prior(prior, "given"), Selection())[0].candidates
        gaps = np.hypot(*(np.subtract.outer(truth[a].value, found[a].value) for a in "xy"))
        gaps[np.not_equal.outer(truth["chip"].value, found["chip"].value)] = np.inf
        kinds = np.where(gaps.min(0) < 5, truth["kind"][gaps.argmin(0)], "cosmic ray")
        kinds[(kinds == "star") & (gaps.min(0) > 1.5)] = "cosmic ray"
        kept = Counter(kinds[found["status"] == "ok"].tolist())
        lost = Counter(found["status"][(kinds == "star") & (found["status"] != "ok")].tolist())
        rows.append(
            {"candidates": len(found), "stars kept": f"{kept.pop('star', 0)} of {CONTENTS.stars}"}
            | {"impostors kept": dict(kept), "stars lost as": dict(lost)}
        )
    show(str(CONTENTS), rows)
