"""PSFs as samples on a grid: their conventions, rendering, exports and pictures.

`psf_grid` says how a PSF's 128x128 samples lie on the pixels, and measures its flux, centre and
width. `rendering` draws one star from a PSF, and `model` thousands at once from a PSF that varies
over a frame. A posterior ends as `draws.PSFDraws`, with its covariance as `modes`. Its exports use
`kernels`, `photutils_models` and `astrophot_model`, and `plotting` draws its picture.
"""
