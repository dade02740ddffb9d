"""Every real image, run as a new user would: with `input=` alone, and `weight=` if it is apart.

Where there are stars enough, ten bright ones are then predicted from the others, by the field and
by their median stack. Each image's residuals are drawn beside its results.
"""

import json
import shutil

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import OUTPUT, command, options, reference, show
from benchmarks.trials import WEIGHTS, Trial
from pixelpsf import open_results

# Each image, and the 0-based places of the stars that are known in it.
IMAGES = {
    "iebc17eiq_flc.fits": [],
    "iebc17emq_flc.fits": [],
    "iebc17enq_flc.fits": [(386, 197), (374, 396), (144, 71), (472, 157), (331, 387)],
    "iebc17030_drz.fits": [(386, 220), (376, 420), (145, 79), (472, 184), (334, 408)],
    **{f"idsj02{name}q_flc.fits": [(248, 265)] for name in ("ax", "ay", "az", "b0")},
    "iebc16udq_edited_flt.fits": [],
    "ibxy01z8q_ima.fits": [(24, 146)],
    "wfc3ir_sci_psf.fits": [(32, 32)],
    "wfc3ir_sci_J0005-0006.fits": [(64, 64)],
    "j94f05bgq_wfc_sci_100x100.fits.gz": [(65, 8), (80, 8), (15, 52), (41, 5)],
    "j8bt06nyq_crflagged_flt.fits": [(210, 507), (193, 340)],
    "nircam_f444w_cal.fits": [],
    "uds_f444w_sci.fits": [(863, 331)],
    "jw01324_f200w_i2d.fits": [],
    "decam_04a.fits": [(58, 181), (101, 73), (105, 233), (179, 202), (124, 211), (5, 126)],
    "emmi.fits": [],
    "eso085.fit": [],
    "viking_z.fits": [],
    "lco_banzai.fits.fz": [],
    "lco_sinistro_raw.fits": [],
    "lsst_stack_r.fits.gz": [],
    "kepler_ffi.fits": [],
    "irac_glimpse.fits": [],
    "dss_m67.fits": [],
    "seestar_m94.fits": [],
    "miri_f770w_sci.fits": [(864, 331)],
    "wise_w1_int.fits": [],
    "galex_nuv.fits": [],
    "rxj1131_f814w.fits": [(226, 234), (204, 243), (179, 242), (194, 179)],  # No stars, these.
    "kids_spiral.fits": [],
    "a2744_f105w.fits.gz": [(300, 204)],
    "tess_ffic.fits": [],
    "nirc2_n0031.fits.gz": [],
    "ib4606c6q_10x10_flc.fits": [],
    "ib4606cpq_10x10_flt.fits": [],
}
SERIES = ("bulge", "hatp32")
# Pixels. The source in the idsj02 exposures moves between them.
_MATCH = 8
_FEWEST_STARS = 20


def predicted(trial, path):
    """Both scores. The picture has each unseen star, and what the field and the stack leave."""
    models = {"field": trial.mean_of(trial.field()), "median stack": trial.median_stack()}
    figure = Figure((1.2 * len(trial.unseen), 4), layout="constrained")
    for column, star in zip(figure.subplots(3, len(trial.unseen)).T, trial.unseen, strict=True):
        image = np.full(star.used.shape, np.nan)
        image[star.used] = star.data
        central = np.ix_(*[star.cutout.psf_grid.central.any(0)] * 2)
        column[0].imshow(image[central], origin="lower")
        for axes, model in zip(column[1:], models.values(), strict=True):
            image[star.used] = star.fit(model(*star.cutout.detector_position))[1]
            axes.imshow(image[central], "RdBu_r", vmin=-5, vmax=5, origin="lower")
        for axes in column:
            axes.set_axis_off()
    figure.savefig(path)
    return {name: round(trial.score(model), 2) for name, model in models.items()}


def measure(name, quick):
    folder = OUTPUT / "real" / name.split(".")[0]
    shutil.rmtree(folder, ignore_errors=True)
    extra = [f"weight={reference(WEIGHTS[name])}"] if name in WEIGHTS else []
    extra += ["experiment=quick"] * quick  # The field and the verdict are the same.
    seconds, _ = command("sample.py", f"input={reference(name)}", f"output={folder}", *extra)
    results, known = open_results(folder), IMAGES.get(name, [])
    dataset = results.dataset(results.frames[0])
    stars = results.catalog[results.catalog["status"] == "ok"]
    found = sum(any(np.hypot(stars["x"] - x, stars["y"] - y) < _MATCH) for x, y in known)
    chi2 = stars["chi2_central"] / stars["n_central"]
    (verdict,) = json.loads((folder / "summary.json").read_text())["frames"].values()
    row = {
        "image": name.split(".")[0],
        "prior": dataset.prior.name,
        "candidates": len(results.catalog),
        "ok": len(stars),
        "in the field": verdict["n_stars"],
        "known sources ok": f"{found} of {len(known)}" if known else "",
        "own chi2": f"{np.median(chi2):.2f}" if len(stars) else "",
        "field": "",
        "median stack": "",
        "verdict": verdict["verdict"],
        "error": "" if verdict["psf_error"] is None else f"{verdict['psf_error']:.1%}",
        "seconds": round(seconds),
    }
    if len(stars) >= _FEWEST_STARS:
        row |= predicted(Trial(name, found=(dataset, results.prior)), folder / "unseen.png")
    shutil.rmtree(folder / "stars", ignore_errors=True)  # They would fill gigabytes.
    print(" ", *row.values(), *verdict["warnings"], sep=" | ", flush=True)
    return row


def frames_of(series):
    """Four frames, evenly spaced."""
    names = sorted(path.name for path in reference(series).glob("*.fits"))
    return names[:: len(names) // 4]


if __name__ == "__main__":
    arguments, _ = options(__doc__, images=[*IMAGES, *SERIES], quick=0)
    names = [
        n for name in arguments.images for n in (frames_of(name) if name in SERIES else [name])
    ]
    show("Real images, with no options", [measure(name, arguments.quick) for name in names])
