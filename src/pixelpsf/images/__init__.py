"""Reading and calibrating images, and storing the cutouts of their stars.

`calibration.read_frame` builds a `Frame` (one exposure, with an `Image` per chip) in two steps:

1. `reading` loads the file's contents. `image_file` opens the file, through `roman` if it is ASDF.
   `extensions` identifies its arrays by the names in `conventions`, and `contents` divides them
   into bands and exposures. `header`, `exposure`, `dates`, `geometry` and `units` parse the
   headers, and `header_checks` validates them. `error_maps`, `data_quality`, `flags`, `sections`
   and `bayer` build the variance and the mask. `survey_psf` reads any PSF that the file supplies,
   and `disk_array` keeps large frames out of memory.
2. `calibration` measures the `background`, the `sky_noise` and its `correlation`, the gain and the
   saturation level from the pixels. The user's `options` override the file in both steps.

`dataset` stores each star's `cutout` and `status` for the later stages, and `packed` holds the many
stars that only the field uses. Photometry reads the image again, along with its `zero_points`.
The subpackage `instruments` describes the known cameras, and `tables` reads position tables.

`convolution` blurs a chip with a kernel that varies over it, to match its PSF to another.
"""
