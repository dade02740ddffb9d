"""Linear algebra, threads and random numbers, with nothing of astronomy.

The modules are independent tools. `algebra` has quick products and factorisations of tensors.
`threads` shares stars among the cores, and `caching` keeps them from waiting for each other.
`random` gives each star its own stream, so that results do not depend on the order of the work.
"""
