"""Every star of a crowded image. Usage: python crowd.py [IMAGE]"""

import sys

import demo
import matplotlib.pyplot as plt
import numpy as np

import pixelpsf

image = sys.argv[1] if sys.argv[1:] else demo.image(n_stars=500, faintest=700)

field = pixelpsf.fit_image(image, diagnostics=False)
stars = field.measure("all")
residual = field.residual()  # Add chip=1 if the file has several chips.
good = stars[stars["status"] == "ok"]
print(result := f"{len(stars)} sources, of which {len(good)} are ok")

figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
sizes = np.sqrt(good["flux"].value / np.median(good["flux"].value))
axes[0].scatter(good["x"], good["y"], 3 * sizes, "k")
axes[0].set(title=result, xlabel="x", ylabel="y", aspect=1)
axes[1].imshow(residual / field.noise.sky_rms, "RdBu_r", vmin=-8, vmax=8, origin="lower")
axes[1].set(title="Residuals, to ±8 times the sky's noise")
axes[2].loglog(good["flux"], good["flux_err"] / good["flux"], "k.", markersize=2)
axes[2].set(xlabel="Flux", ylabel="Fractional error of the flux")
plt.show()
