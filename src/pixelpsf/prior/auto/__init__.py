"""`prior=auto`: the best prior to be had offline for an image, built on first use and cached.

`choice` decides which kind of prior an image gets. For a known camera, `matching` turns the header
into a recipe, a rounded description of all that the prior depends on. For an unknown one, the
recipe comes from the stars' shape. `recipes` makes a recipe's templates and fits their Gaussian
base, and `cache` keeps the result on disk. The same recipe gives the far wings.
`training_source` trains the shipped network on many recipes' bases.
"""
