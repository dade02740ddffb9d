"""Write our version of each figure of Stone et al., and the table of claims, to outputs/paper."""

import shutil
from contextlib import redirect_stdout

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import options, show
from benchmarks.paper.claims import claims_table
from benchmarks.paper.runs import FOLDER, samples

# The report's figure for each of the paper's, by its number there.
FIGURES = {
    "1": "comparison",
    "2a": "frame",
    "3": "moffat",
    "4": "template",
    "5": "psfex",
    "6": "prior",
    "7": "posterior",
    "8": "variance",
    "9": "flux",
    "10a": "leave_one_out_weighted_mean",
    "10b": "leave_one_out_linear",
}
N_CUTOUTS = 10


def cutouts_figure(sample):
    """The data, variance and mask of stars from bright to faint, as in the paper's figure 2."""
    figure = Figure((1.1 * N_CUTOUTS, 3.4), layout="constrained")
    axes = figure.subplots(3, N_CUTOUTS, subplot_kw={"xticks": [], "yticks": []})
    in_first = np.count_nonzero(sample.stars["folder"] == 0)
    for column, index in zip(axes.T, np.linspace(0, in_first - 1, N_CUTOUTS), strict=True):
        cutout = sample.posteriors[int(index)].cutout
        noise = np.sqrt(np.median(cutout.variance[cutout.good]))
        data = np.arcsinh((cutout.data - np.median(cutout.data[cutout.good])) / noise)
        variance = np.log(np.where(cutout.good, cutout.variance, np.nan))
        for panel, image in zip(column, (data, variance, ~cutout.good), strict=True):
            panel.imshow(image, "magma", origin="lower")
    for panel, label in zip(axes[:, 0], ("Data", "Variance", "Mask"), strict=True):
        panel.set_ylabel(label)
    return figure


def write_figures(sample, folder):
    folder.mkdir(exist_ok=True)
    for number, name in FIGURES.items():
        source = sample.folders[0] / "figures" / f"{name}.png"
        shutil.copy(source, folder / f"figure_{number}_{name}.png")
    cutouts_figure(sample).savefig(folder / "figure_2b_cutouts.png")


if __name__ == "__main__":
    arguments, _ = options(__doc__, frames=4)
    tested = list(samples(arguments.frames, arguments.prior))
    write_figures(tested[0], FOLDER / "figures_simulated")
    write_figures(tested[2], FOLDER / "figures_real")
    counts = ", ".join(f"{len(sample.stars)} {sample.name}" for sample in tested)
    with (FOLDER / "claims.md").open("w", encoding="utf-8") as stream, redirect_stdout(stream):
        show(f"Bold figures meet the claim. Stars: {counts}.", list(claims_table(tested)))
    print((FOLDER / "claims.md").read_text(encoding="utf-8"), f"The figures are in {FOLDER}.")
