"""The PSF of a drizzled image (mosaic), computed from the PSFs of its input exposures.

`image` opens the mosaic, `header` reads its drizzle parameters and input list, and `inputs` matches
that list to the given frames. `alignment` measures each input's WCS offset, and `checks` infers the
remaining settings from the mosaic's stars and weight map. The result is a `model.Mosaic`. `pixmap`
locates a source in each input, `drizzler` expresses the local drizzle as a sparse matrix, and
`field` applies the matrix to PSF draws. Terms follow Fruchter & Hook (2002) and DrizzlePac.
"""
