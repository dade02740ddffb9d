"""The transit of HAT-P-32 b, from real frames that drift and have no WCS. It saves transit.png.

Usage: python transit.py FOLDER

FOLDER holds MicroObservatory's frames of 20 December 2017, which EXOTIC has as its sample data:
https://github.com/rzellem/EXOTIC_sampledata. The first must be the one taken at 01:36:12.
"""

import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from astropy.table import Table

# The middle of the transit in MJD, and the spans in days that lie within it and outside it.
MIDDLE, INSIDE, OUTSIDE = 58107.205, 0.04, 0.07

Path("hatp32.csv").write_text("x,y\n422.9,291.4\n")  # On the first frame.
options = ["measure=hatp32.csv", "experiment=quick", "output=hatp32"]
subprocess.run(["pixelpsf-sample", sys.argv[1], *options], check=True)

curve = Table.read("hatp32/measurements.ecsv")
curve = curve[np.isfinite(curve["relative_flux"])]
days, flux = curve["mjd"].value - MIDDLE, curve["relative_flux"].value
depth = 1 - flux[np.abs(days) < INSIDE].mean() / flux[np.abs(days) > OUTSIDE].mean()
print(title := f"HAT-P-32 b: {depth:.2%} deep, in {len(curve)} frames")

figure, axes = plt.subplots(figsize=(6.4, 3), layout="constrained")
axes.errorbar(24 * days, flux, curve["relative_flux_err"], fmt="o", ms=4)
axes.set(title=title, xlabel="Hours from the middle", ylabel="Relative flux")
figure.savefig("transit.png", dpi=100)
