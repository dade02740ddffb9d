"""`prior=auto`: the best prior to be had offline for an image, built on first use and cached."""
