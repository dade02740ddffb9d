"""Templates: the example PSFs that priors are fitted to and trained on.

Measured templates come from STDPSF files (`stdpsf`) or the shipped `pack`, and `padding` extends
them to 128x128 samples. Modelled templates come from wave optics (`telescope`, `cameras`, `optics`)
or, for unknown cameras, from analytic families (`generic`, `scale_free`). `resampling`
simulates drizzling, and `widths` chooses the sampling. A `sources.TemplateSet` holds the result,
which `augment` distorts at random. `halo` models the light beyond a template's edge.
"""
