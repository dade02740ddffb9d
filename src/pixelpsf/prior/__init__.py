"""The prior over PSFs: a Gaussian base, and a diffusion network that corrects it.

A `prior.Prior` holds a `denoiser.Denoiser` and the conventions of its PSFs. The denoiser takes the
noisy coefficients of a `gaussian.GaussianBase` and applies the base's Wiener filter. It shows that
estimate to a `backbone` (`unet`, `mlp` or a user's own), whose output becomes a correction.
`storage` reads and writes the files.
"""
