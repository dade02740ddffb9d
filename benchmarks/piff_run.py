"""One PSF from an image by SExtractor and Piff, as a process of its own.

Run it in an empty folder, with the image and a file of its stars' 0-based (x, y). Piff gets the
sources that lie at those, and so is spared the choice of stars.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import piff
from astropy.io import fits
from astropy.stats import mad_std

EXTRACTION = {
    "PARAMETERS_NAME": "columns",
    "CATALOG_NAME": "sources.fits",
    "CATALOG_TYPE": "FITS_1.0",
    "FILTER": "N",
    "DETECT_THRESH": "3",
    "CHECKIMAGE_TYPE": "-BACKGROUND",
    "CHECKIMAGE_NAME": "flat.fits",
}
# The model is that of the accuracy benchmarks' best setting, with Piff's own outlier rejection.
MODEL = {
    "model": {"type": "PixelGrid", "scale": 0.65, "size": 23},
    "interp": {"type": "BasisPolynomial", "order": 1},
    "outliers": {"type": "Chisq", "nsigma": 4, "max_remove": 0.05},
    "max_iter": 10,
}

if __name__ == "__main__":
    image, stars = sys.argv[1], np.loadtxt(sys.argv[2], ndmin=2)
    Path("columns").write_text("XWIN_IMAGE\nYWIN_IMAGE\n")
    options = [text for key, value in EXTRACTION.items() for text in (f"-{key}", value)]
    subprocess.run([shutil.which("source-extractor") or "sex", image, *options], check=True)
    sources, flat = fits.getdata("sources.fits"), fits.getdata("flat.fits")
    places = np.column_stack([sources["XWIN_IMAGE"], sources["YWIN_IMAGE"]]) - 1
    gaps = np.linalg.norm(places[:, None] - stars, axis=2).min(1)
    fits.writeto("stars.fits", sources[gaps < 1])
    fits.writeto("image.fits", flat)
    given = {"image_file_name": "image.fits", "cat_file_name": "stars.fits", "stamp_size": 17}
    given |= {"x_col": "XWIN_IMAGE", "y_col": "YWIN_IMAGE", "noise": float(mad_std(flat)) ** 2}
    given |= {"gain": 1.0, "wcs": {"type": "PixelScale", "scale": 1.0}}
    psf = piff.process({"input": given, "psf": MODEL, "verbose": 0})
    psf.draw(300, 300).write("psf.fits")
