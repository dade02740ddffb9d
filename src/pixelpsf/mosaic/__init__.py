"""From the fields of some exposures to the PSF of the image that was drizzled from them."""
