"""The four quasar images of RXJ1131-1231, with the PSF's uncertainty. It saves rxj1131.png.

Usage: python rxj1131.py IMAGE

IMAGE is the real, drizzled ACS/WFC F814W cutout of 400x400 pixels (NASA/ESA Hubble) that is among
the test data of https://github.com/sibirrer/AstroObjectAnalyser.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from astropy.io import fits
from astropy.table import Table
from photutils.background import LocalBackground
from photutils.psf import PSFPhotometry

import pixelpsf

QUASARS = Table({"x": [204, 226, 179, 194], "y": [243, 234, 242, 179]})

field = pixelpsf.fit_image(sys.argv[1])
print(field.verdict)  # The cutout has next to no stars, so the PSF is mostly the prior's.
data = fits.getdata(sys.argv[1], "SCI").astype(float)
light = (data - np.median(data)).clip(0)
error = np.sqrt(field.noise.sky_rms**2 + light / field.noise.gain)


def photometry(draws):
    """The ring under each image is taken for a level. A lens model would do better."""
    fitter = PSFPhotometry(
        draws.to_photutils(), 7, aperture_radius=3, local_bkg_estimator=LocalBackground(7, 10)
    )
    return fitter, fitter(data, error=error, init_params=QUASARS)


draws = field.at(x=200, y=220)
fluxes, covariance = draws.propagate(lambda psf: photometry(psf)[1]["flux_fit"])
fitter, best = photometry(draws)
best["psf_err"] = np.sqrt(covariance.diagonal())
print(best["x_fit", "y_fit", "flux_fit", "flux_err", "psf_err"])

figure, axes = plt.subplots(1, 2, figsize=(7.6, 3.9), layout="constrained")
images = {"RXJ1131-1231": data, "Less the four images": fitter.make_residual_image(data)}
for panel, (title, image) in zip(axes, images.items(), strict=True):
    stretched = np.arcsinh((image - np.median(data)) / (10 * field.noise.sky_rms))
    panel.imshow(stretched, origin="lower", cmap="magma", vmin=-1, vmax=6)
    panel.set(title=title, xlim=(150, 260), ylim=(160, 270), xticks=[], yticks=[])
for row, (dx, dy) in zip(best, [(0, 17), (12, -16), (-8, -16), (0, -14)], strict=True):
    label = f"{row['flux_fit']:.0f} ± {row['flux_err']:.1f} ± {row['psf_err']:.1f}"
    axes[0].text(row["x_fit"] + dx, row["y_fit"] + dy, label, color="w", ha="center", size=8)
figure.savefig("rxj1131.png", dpi=90)
