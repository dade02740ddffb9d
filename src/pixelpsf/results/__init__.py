"""The results folder, which stores and caches what the package `analysis` computes.

`run.run` takes the images of a `job.Job` through the analysis. It skips each step whose result is
already in the folder, so that a run can be resumed or split into shards. `opening` guards the
folder against mixing the results of different runs. `folder.Run` knows where each file is, and
`store.FolderStore` presents those files to the analysis. `api` has the public functions.

The other modules each write and read one kind of file: `star_files`, `outputs` (the requested PSFs
and fluxes), `matched`, `record` (a frame's diagnostics), `mosaics`, `tables`, `summary` and
`report`.
"""
