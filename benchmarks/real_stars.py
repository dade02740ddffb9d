"""Real ACS/WFC and WFC3/IR stars, from the command line, with priors that train.py makes."""

import shutil

from astropy.table import Table

from benchmarks.common import (
    F606W,
    OUTPUT,
    WFC3_IR,
    command,
    file_list,
    gaussian_prior,
    options,
    reference,
    show,
)

# Frame, stars, templates for the prior, grid for the template baseline, and what the header lacks.
CASES = {
    "acs_wfc_f606w": (
        "j94f05bgq_wfc_sci_100x100.fits.gz",
        [(65, 8), (80, 8), (15, 52), (41, 5)],
        F606W,
        ["exposure_time=400", "read_noise=5.5"],
    ),
    "wfc3_ir_f130n": ("ibxy01z8q_ima.fits", [(24, 146)], WFC3_IR, []),
}


def run_case(name):
    """The results folder of one case."""
    frame, stars, templates, extra = CASES[name]
    prior, folder = gaussian_prior(name, f"input={file_list(templates)}"), OUTPUT / name
    shutil.rmtree(folder, ignore_errors=True)
    Table(rows=stars, names=("x", "y")).write(OUTPUT / "stars.csv", overwrite=True)
    inputs = [f"input={reference(frame)}", f"stars={OUTPUT / 'stars.csv'}", f"prior={prior}"]
    command("sample.py", *inputs, f"output={folder}", *extra)
    return folder


if __name__ == "__main__":
    options(__doc__)
    for name in CASES:
        table, rows = Table.read(run_case(name) / "comparison.ecsv"), {}
        for row in table[table["n_central"] > 0]:
            star = rows.setdefault(row["id"], {"x": row["x"], "y": row["y"], "flux": row["flux"]})
            star[row["method"]] = row["chi2_central"] / row["n_central"]
        show(f"{name}: central chi2 a pixel", list(rows.values()))
