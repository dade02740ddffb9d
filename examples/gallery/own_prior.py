"""Train a prior on your camera's stars. Usage: python own_prior.py [IMAGE ...]"""

import subprocess
import sys
import sysconfig
from tempfile import mkdtemp

import demo
import matplotlib.pyplot as plt

import pixelpsf

images, folder = sys.argv[1:] or [demo.image()], mkdtemp()

pixelpsf.run(images, f"{folder}/results", diagnostics=False)
# Without these settings, the command trains a full-sized prior and its network, in some minutes.
brief = "model=gaussian model.rank=60 model.n_templates=256 schedule.epochs=1 wandb.mode=disabled"
options = ["source=stars", f"input={folder}/results", f"output={folder}/prior", *brief.split()]
subprocess.run([f"{sysconfig.get_path('scripts')}/pixelpsf-train", *options], check=True)

prior = pixelpsf.load_prior(f"{folder}/prior")  # Use it as fit_image(image, prior=prior).
draws, peak = pixelpsf.sample_prior(prior, 4), prior.mean_psf.max()

figure, axes = plt.subplots(1, 5, figsize=(10, 2.3), layout="constrained")
axes[0].imshow((prior.mean_psf / peak).clip(1e-4), "magma", "log", origin="lower")
axes[0].set(title="The prior's mean", xticks=[], yticks=[])
for panel, psf in zip(axes[1:], draws, strict=True):
    change = 100 * (psf - prior.mean_psf)[40:89, 40:89] / peak
    shown = panel.imshow(change, "RdBu_r", vmin=-4, vmax=4, origin="lower")
    panel.set(title="Draw minus mean", xticks=[], yticks=[])
figure.colorbar(shown, label="% of the peak")
plt.show()
