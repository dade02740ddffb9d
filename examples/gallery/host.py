"""The host galaxy of a quasar. Usage: python host.py [IMAGE X Y], for an image of one chip."""

import sys

import demo
import matplotlib.pyplot as plt
import numpy as np
from astropy.io import fits
from astropy.stats import mad_std
from scipy.optimize import least_squares
from scipy.signal import fftconvolve

import pixelpsf

image, x, y = sys.argv[1:] or (demo.image(quasar=True), *demo.QUASAR_AT)
x, y = round(float(x)), round(float(y))

pixels, steps = fits.getdata(image).astype(float), np.arange(-12, 13)
stamp, mask = (y + steps[:, None], x + steps), np.zeros(pixels.shape, bool)
mask[stamp] = True  # If the quasar were taken for a star, its host would enter the PSF.

field = pixelpsf.fit_image(image, mask=mask, diagnostics=False)
draws = field.at(x, y)

data = pixels[stamp] - np.nanmedian(pixels)
# The sky's noise in the file's unit and in electrons. Their ratio gives the photon noise.
sky_rms, in_electrons = mad_std(pixels, ignore_nan=True), field.noise.sky_rms * field.noise.gain
error = np.sqrt(sky_rms**2 + data.clip(0) * sky_rms / in_electrons)


def residuals(parameters, psf):
    """A point source, a round exponential disc at the same position, and a flat sky."""
    host, radius, quasar, sky, dx, dy = parameters
    star = psf.evaluate(*np.meshgrid(steps, steps), 1, dx, dy)
    disc = np.exp(-1.678 * np.hypot(steps, steps[:, None]) / radius)
    model = quasar * star + host * fftconvolve(star, disc / disc.sum(), "same") + sky
    return ((data - model) / error).ravel()


def fit(draws):
    start, psf = [0.2 * data.sum(), 3, 0.8 * data.sum(), 0, 0, 0], draws.to_photutils()
    lowest = [-np.inf, 1, -np.inf, -np.inf, -2, -2]
    return least_squares(residuals, start, bounds=(lowest, np.inf), x_scale="jac", args=[psf])


best = fit(draws)
from_noise = np.linalg.inv(best.jac.T @ best.jac)[0, 0] ** 0.5
from_psf = draws.propagate(lambda each: fit(each).x)[1][0, 0] ** 0.5
print(result := f"Host flux: {best.x[0]:.5g} ± {from_noise:.4g} (noise) ± {from_psf:.4g} (PSF)")

figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
without_quasar = residuals([0, *best.x[1:]], draws.to_photutils())
panels = {"Data": data / error, "Less the quasar": without_quasar, "Less both": best.fun}
for panel, (title, values) in zip(axes, panels.items(), strict=True):
    shown = panel.imshow(values.reshape(data.shape), "RdBu_r", vmin=-10, vmax=10, origin="lower")
    panel.set(title=title, xticks=[], yticks=[])
figure.colorbar(shown, label="Signal to noise")
figure.suptitle(result)
plt.show()
