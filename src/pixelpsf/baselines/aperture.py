"""Aperture photometry with photutils."""

import numpy as np

from pixelpsf.baselines.fit import Fit
from pixelpsf.errors import InputError
from pixelpsf.images.correlation import variance_of_sum
from pixelpsf.images.cutout import Cutout
from pixelpsf.psf.raster import Array
from pixelpsf.psf.rendering import render


def fit_aperture(cutout: Cutout, x: float, y: float, radius: float, psf: Array) -> Fit:
    """Measure a star's flux in a circular aperture. Masked pixels are lost, as in the paper.

    The sky is the mean of the cutout outside the aperture, less the star's own wings there. Without
    that, the flux would differ from the other methods' by a convention.

    Parameters
    ----------
    cutout : Cutout
        The star's pixels.
    x, y : float
        The aperture's centre, in 0-based pixels of the chip's array.
    radius : float
        In pixels.
    psf : ndarray
        (128, 128) with unit flux within that radius, which gives the wings.

    Returns
    -------
    Fit
        With an error for the flux alone, and no model.
    """
    from photutils.aperture import CircularAnnulus, CircularAperture  # It is slow to import.

    dx, dy = x - cutout.centre[0], y - cutout.centre[1]
    raster, shape = cutout.raster, cutout.data.shape
    centre = (raster.cutout_centre + dx, raster.cutout_centre + dy)
    inner = CircularAperture(centre, radius).to_mask(method="exact").to_image(shape) * cutout.good
    annulus = CircularAnnulus(centre, radius + 1, raster.cutout_size)
    outer = annulus.to_mask(method="center").to_image(shape) * cutout.good
    if not outer.any():
        raise InputError("no sky pixels around the aperture")
    outer = outer / outer.sum()
    wing = float((outer * render(psf, dx, dy, raster=raster)).sum())
    weights = (inner - inner.sum() * outer) / (1 - inner.sum() * wing)
    flux = float((weights * cutout.light).sum())
    noise = weights * np.sqrt(np.where(cutout.good, cutout.variance, 0))
    error = np.sqrt(variance_of_sum(noise, cutout.correlation))
    sky = float((outer * cutout.light).sum()) - flux * wing
    return Fit({"x": x, "y": y, "flux": flux, "sky": sky}, {"flux": float(error)})
