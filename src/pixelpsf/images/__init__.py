"""From any image to a calibrated `Frame`, and the `Cutout`s that are kept of it.

A `Frame` is one exposure, with an `Image` for each chip, and each of those has a `NoiseModel`.
`calibration.read_frame` makes one in two steps:

1. `reading` takes what the file states. `image_file` opens it, and `extensions` tells the chips
   from their maps. The `header` gives the `exposure`, `dates`, `geometry` and `units`, and goes
   through `header_checks`. `error_maps`, `data_quality` and `bayer` give the variance and the mask.
2. `calibration` measures the rest on the pixels: the `background`, the `sky_noise` with its
   `correlation`, the `gain`, and the `saturation` level.

Once the stars are found, their cutouts and each one's `status` are stored as a `dataset`, which is
all that later stages need. Only photometry returns to the file, also for its `zero_points`.
"""
