"""The prior over PSFs: a Gaussian base, and a diffusion network that corrects it.

A `prior.Prior` holds a `denoiser.Denoiser` and the conventions of its PSFs. The denoiser takes the
noisy coefficients of a `gaussian.GaussianBase` and applies the base's Wiener filter. One of the
`adapters` shows that estimate to a `backbone` (`unet`, `mlp` or a user's own) and turns its output
into a correction. `family` scales a prior on scale-free PSFs to an image's pixels, and `storage`
reads and writes the files.
"""
