"""Give two bands the same PSF. Usage: python two_bands.py [SHARP_IMAGE BLURRED_IMAGE]"""

import sys

import demo
import matplotlib.pyplot as plt

import pixelpsf

images = sys.argv[1:] or [demo.image("g", fwhm=2.6), demo.image("y", fwhm=4.0)]

fields = pixelpsf.fit_images(images, match_to=images[1], diagnostics=False)
matched = fields[0].matched
kernel, growth = next(iter(matched.kernels.values())), matched.growth
print(f"Matching multiplies the noise by {matched.noise_amplification:.2f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.3), layout="constrained")
limit = kernel.max()
left.imshow(kernel, "RdBu_r", vmin=-limit, vmax=limit, origin="lower")
left.set(title="The kernel at the centre", xticks=[], yticks=[])
for column, style in {"before": "C0-", "after": "C1-", "target": "k:"}.items():
    right.plot(growth["radius"], growth[column], style, label=column.capitalize())
right.set(title="Bright stars' curves of growth", xlabel="Radius, pixels", ylabel="Enclosed flux")
right.legend()
plt.show()
