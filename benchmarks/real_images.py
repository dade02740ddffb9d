"""Every real image, run as a new user would: with `input=` alone, and `weight=` if it is apart."""

import shutil

import numpy as np

from benchmarks.common import OUTPUT, command, options, reference, show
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
    "ib4606c6q_10x10_flc.fits": [],
    "ib4606cpq_10x10_flt.fits": [],
}
WEIGHTS = {
    "emmi.fits": "emmi.weight.fits",
    "uds_f444w_sci.fits": "uds_f444w_wht.fits",
    "wfc3ir_sci_psf.fits": "wfc3ir_ivm_psf.fits",
    "wfc3ir_sci_J0005-0006.fits": "wfc3ir_ivm_J0005-0006.fits",
}
# Pixels. The source in the idsj02 exposures moves between them.
_MATCH = 8


def measure(name):
    folder = OUTPUT / "real" / name.split(".")[0]
    shutil.rmtree(folder, ignore_errors=True)
    weight = [f"weight={reference(WEIGHTS[name])}"] if name in WEIGHTS else []
    seconds, _ = command("sample.py", f"input={reference(name)}", f"output={folder}", *weight)
    results = open_results(folder)
    dataset = results.dataset(results.frames[0])
    stars = results.catalog[results.catalog["status"] == "ok"]
    found = sum(any(np.hypot(stars["x"] - x, stars["y"] - y) < _MATCH) for x, y in IMAGES[name])
    chi2 = stars["chi2_central"] / stars["n_central"]
    brightest = stars["id"][stars["flux"].argmax()] if len(stars) else None
    return {
        "image": name.split(".")[0],
        "prior": dataset.prior.name,
        "candidates": len(results.catalog),
        "ok": len(stars),
        "known stars ok": f"{found} of {len(IMAGES[name])}" if IMAGES[name] else "",
        "median chi2": f"{np.median(chi2):.2f}" if len(stars) else "",
        "zeros": f"{np.mean(results.posterior(brightest).psf <= 0):.1%}" if len(stars) else "",
        "floor": f"{dataset.noise.floor:.1%}",
        "correlation": f"{dataset.noise.correlation:.2f}",
        "seconds": round(seconds),
    }


if __name__ == "__main__":
    arguments, _ = options(__doc__, images=list(IMAGES))
    show("Real images, with no options", [measure(name) for name in arguments.images])
