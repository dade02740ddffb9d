"""`prior=auto`: choose a prior for an image, build it offline on first use, and cache it.

`choice` selects the kind of prior. A recipe, from `recipes`, lists all parameters of a prior and
builds it. `matching` derives a known camera's recipe and far wings from the header, and `cache`
stores built priors on disk.
"""
