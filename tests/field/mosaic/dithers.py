"""Small distorted exposures, and fields that know their true PSFs."""

import numpy as np
from astropy.table import Table

from pixelpsf.images.reading import describe_image
from tests.field.mosaic.drizzled import pointed
from tests.helpers import small_frame

# Arcsec east and north, and degrees of roll.
POINTINGS = ((0, 0, 0), (0.17, 0.06, 0), (-0.09, 0.21, 25))


def distorted(prior, shape=(150, 170), chips=(1,)):
    """An empty ACS/WFC frame with skewed pixels, whose area changes by 8% over it."""
    hdus, _ = small_frame(prior, stars=0, shape=shape, chips=chips)
    for hdu in (hdu for hdu in hdus if hdu.name == "SCI"):
        header = hdu.header
        header.update(CTYPE1="RA---TAN-SIP", CTYPE2="DEC--TAN-SIP", A_ORDER=2, B_ORDER=2)
        header.update(A_2_0=1e-4, A_1_1=-5e-5, B_0_2=8e-5, CD1_2=0.08 * header["CD2_2"])
        header["CRPIX1"] += shape[1] / 2
        header["CRPIX2"] += shape[0] / 2
    return hdus


def dithered(template, pointings=POINTINGS):
    return [pointed(template, f"jsim01a{n}q", *pointing) for n, pointing in enumerate(pointings)]


def sources(template, x, y, electrons, chip=1):
    """At these pixels of a frame."""
    ra, dec = describe_image(template).chips[chip].to_sky(np.array(x, float), np.array(y, float))
    return Table({"ra": ra, "dec": dec, "electrons": np.broadcast_to(electrons, len(x))})


def misfit(draws, image, draw=None):
    """What the PSF leaves of a noise-free star in the mosaic, at its true place, over its norm."""
    y, x = np.mgrid[-7:8, -7:8] + np.array([round(draws.y), round(draws.x)])[:, None, None]
    model = draws.to_photutils(draw).evaluate(x, y, 1, draws.x, draws.y)
    star = image[y, x]
    flux = (model * star).sum() / np.square(model).sum()
    return np.linalg.norm(star - flux * model) / np.linalg.norm(star), flux
