"""Templates: the sets of example PSFs that priors are fitted to and trained on.

Measured templates are read from STDPSF files (`stdpsf`, `layout`) or from the shipped `pack`, and
extended to 128x128 samples by `padding`. Modelled ones come from wave optics (`telescope`, for one
of the `cameras`), which `optics` and `grafting` also combine with measured ones, and which
`resampling` drizzles. An unknown camera's come from the analytic families of `generic` and `wide`.
A `sources.TemplateSet` holds the result, and `augment` distorts each draw from it at random. Apart
from these, `halo` models the light beyond a template's edge.
"""
