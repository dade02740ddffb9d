"""Fit all sources of an image together with a quick PSF model, and select the stars among them.

The *scene* is the model of all point sources and the sky. `seed` finds a first group of stars by
their adaptive `moments` and stacks them into an initial PSF (`psf_model`). `candidates` detects the
frame's `peaks` and copies the pixels to be fitted into one array, the `canvas`. `fitting`
alternates between fitting the `scene` and fitting the PSF to the best stars, which are the
candidates (`population`) whose `shapes` lie on the stellar `locus`. `selection` runs these steps
with the given `options` and assigns a status to each candidate. `cutouts` removes each star's
neighbours, `noise` calibrates the noise model on the stars, `flagged` detects quality flags that
mask the stars' cores, and `crossmatch` matches stars between exposures.

In this package, `coords` are rows of (chip, x, y) in the frame, and `positions` are rows of (x, y)
on a canvas. Both are 0-based, with integers at pixel centres. Images are indexed [y, x].
"""
