"""General numerical tools that are not specific to astronomy.

`algebra` has fast matrix products and factorisations. `threads` processes stars in parallel, and
`caching` has a lock-free cached property for those threads. `random` has reproducible random
streams that do not depend on the processing order. `quantities` converts values to plain numbers.
"""
