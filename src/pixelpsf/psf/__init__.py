"""PSFs as samples on a grid: their conventions, rendering, files and exports.

`grid` defines how the samples lie on an image's pixels, and `rendering` computes a star's pixels
from them. `draws.PSFDraws` is a PSF with its uncertainty, which `modes` compresses. `kernels`,
`exports` and the model classes convert it for other tools, and `matching` turns it into another
PSF. `layout` defines positions on a detector, and `headers` the provenance that every result file
records. `growth` computes curves of
growth.
"""
