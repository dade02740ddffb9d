"""The prior over PSFs: a Gaussian PCA model (the base) and a diffusion network that corrects it.

A `prior.Prior` holds a `denoiser.Denoiser`, which adds the output of a network (`unet`, `mlp` or a
user's `backbone`) to the Wiener filter of a `gaussian.GaussianBase`. `base_fit` fits the PCA model
to `templates`, `auto` chooses a prior for an image, and `storage` reads and writes prior files.
"""
