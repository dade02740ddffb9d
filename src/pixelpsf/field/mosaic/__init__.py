"""The PSF of a drizzled image, from the PSFs of its input exposures.

`image` opens the mosaic, `header` reads its drizzle parameters and its list of inputs, and `inputs`
matches that list to the given frames and weights them. `alignment` measures each input's residual
shift by its stars, and `checks` asks the mosaic's stars and weight map what the header left open.
The result is a `Mosaic` (`model`). For a source on it, `pixmap` finds the position in each input,
`drizzler` makes the drizzle there a sparse matrix, and `field` passes the inputs' PSF draws through
that. The words are those of Fruchter & Hook (2002) and DrizzlePac.
"""
