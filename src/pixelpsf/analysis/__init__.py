"""The path from an image's pixels to its PSF, and the files that a run keeps on the way.

`image.fit_image` is the whole path for one image, in memory: `stars` chooses a prior and cuts out
the stars, `diagnostics` samples each of them, and the field is fitted to them all and then tested.

`run.run` takes the same steps for the options in a `job.Job`, and stores the result of each, so
that a run can be resumed or split into shards. `sources` picks the input files, and `folder` opens
the results folder. `stored` fits fields to the cutouts in that folder, and `mosaic` drizzles them.
From a field come the `verdicts` and the `outputs`: PSF files, exports, and the fluxes of
`measuring`, for which `series` registers the frames. `results` opens a finished folder in Python.
"""
