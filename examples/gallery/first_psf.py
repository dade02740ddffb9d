"""A PSF and its uncertainty. Usage: python first_psf.py [IMAGE]"""

import sys

import demo
import matplotlib.pyplot as plt

import pixelpsf

image = sys.argv[1] if sys.argv[1:] else demo.image()

field = pixelpsf.fit_image(image, diagnostics=False)
draws = field.at(x=100, y=100)  # Add chip=1 if the file has several chips.
mean, uncertainty = draws.image(), draws.psf.std(axis=0)
print(field.verdict)
print(f"The FWHM is {draws.fwhm:.2f} pixels.")

figure, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
panels = {"Mean PSF": mean, "One draw": draws.image(0), "Standard deviation": uncertainty}
for panel, (title, psf) in zip(axes, panels.items(), strict=True):
    scaled = (psf / mean.max()).clip(1e-5)
    shown = panel.imshow(scaled, "magma", "log", vmin=1e-5, vmax=1, origin="lower")
    panel.set(title=title, xticks=[], yticks=[])
figure.colorbar(shown, label="Fraction of the peak")
plt.show()
