"""The analysis of images, in memory. It knows nothing of results folders.

`api.fit_image` and `api.fit_images` are the entry points. They check the `options`, name the
`inputs`, and make an `analysis.Analysis`, which takes each frame through these steps:

1. `stars` chooses a prior and cuts out the stars. The `store` keeps them.
2. `frame` fits the PSF field, together with any exposures of the same camera and filter.
3. `diagnostics` samples each star separately, and compares other methods.
4. `checks` collects the warnings that count against the verdict.

`mosaic` drizzles the frames' fields. `requests` draws PSFs at the user's positions, and `measuring`
measures fluxes there; `series` registers the frames for both. `tables` labels the resulting tables.
`matching` convolves a frame to another's PSF, at the positions that `overlap` relates, and `growth`
checks the result on the stars.
"""
