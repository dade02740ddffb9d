"""Time and memory. Run it on an idle machine."""

import shutil

import numpy as np
from astropy.io import fits

from benchmarks.common import F814W, command, options, reference, show
from benchmarks.mosaic_speed import mosaic
from benchmarks.targets import FOLDER, TARGETS, show_targets


def training():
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
    arguments, prior = options(__doc__, parts=list(TARGETS))
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    show_targets(arguments.parts, prior)
    for part in (mosaic, training):
        if part.__name__ in arguments.parts:
            part()
