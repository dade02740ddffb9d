"""The path from an image's pixels to its PSF, and the files that a run keeps on the way.

`image.fit_image` is the whole path for one image, in memory: `stars` chooses a prior and cuts out
the stars, `catalog` samples each of them, and the field is fitted to them all and then tested.

`run.run` takes the same steps for the options in a `job.Job`, and stores the result of each, so
that a run can be resumed or split into shards. `sources` picks the input files, and `folder` opens
the results folder. `frame` stores each frame's cutouts, its stars' draws and their `comparison` to
other methods. `stored` fits fields to those cutouts, and `mosaic` drizzles the fields. From a field
come the `central_psf`, a verdict, and the user's `requests`: PSFs at positions, exports, and the
fluxes of `measuring`, which reads the `pixels` again and registers a time `series`. `results` opens
a finished folder in Python.
"""
