"""The position tables that users write: `stars=`, `psf_at=` and `measure=`.

`positions.read_positions` reads a file within the `limits`. `formats` recognises it by its content,
and has astropy or our reader of `delimited` text parse it. `columns` picks what we use, as text,
and `values` converts that to our units. `Positions.on_frame` then places the rows on a frame.
"""
