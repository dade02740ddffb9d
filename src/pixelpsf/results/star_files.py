"""The FITS file of one star's posterior draws, in the `stars` folder of a run."""

import numpy as np
from astropy.io import fits
from astropy.table import Table

from pixelpsf.images.cutout import Cutout
from pixelpsf.inference.posterior import Posterior
from pixelpsf.io.files import PathLike, escape_for_header
from pixelpsf.io.fits import open_fits, write_fits
from pixelpsf.psf.headers import Origin, image_extension, require_kind

_CUTOUT_ARRAYS = ("data", "variance", "mask", "neighbours", "correlation", "floor_variance")


def write_posterior(posterior: Posterior, origin: Origin, path: PathLike) -> None:
    """Write a star's draws and its cutout, with the provenance in the primary header."""
    cutout, unit = posterior.cutout, escape_for_header(origin.unit)
    primary = origin.primary("star")
    primary.header.update(
        CCDCHIP=cutout.chip,
        X0=(cutout.corner[0], "0-based chip column of the cutout's first pixel"),
        Y0=(cutout.corner[1], "0-based chip row of the cutout's first pixel"),
        ORIGINX=(cutout.origin[0], "detector column of the chip array's first pixel"),
        ORIGINY=(cutout.origin[1], "detector row of the chip array's first pixel"),
        ROOTNAME=escape_for_header(cutout.exposure),
        SURPRISE=(posterior.surprise, "[sigma] the PSF's distance from the prior"),
    )
    draws = Table({name: getattr(posterior, name) for name in ("x", "y", "flux", "sky")})
    hdus = [
        primary,
        image_extension("PSF", posterior.psf),
        image_extension("MODEL", posterior.model, BUNIT=unit),
        image_extension("DATA", cutout.data, BUNIT=unit),
        image_extension("VARIANCE", cutout.variance),
        image_extension("MASK", cutout.mask),
        image_extension("NEIGHBOURS", cutout.neighbours, BUNIT=unit),
        fits.BinTableHDU(draws, name="DRAWS"),
    ]
    if posterior.background is not None:
        hdus.append(image_extension("BACKGROUND", posterior.background, BUNIT=unit))
    if cutout.correlation.size > 1:
        hdus.append(image_extension("CORRELATION", cutout.correlation))
    if cutout.floor_variance.any():
        hdus.append(image_extension("FLOOR_VARIANCE", cutout.floor_variance))
    write_fits(path, hdus)


def read_posterior(path: PathLike) -> Posterior:
    """Read the draws and the cutout that `write_posterior` wrote."""
    with open_fits(path) as hdus:
        header = require_kind(hdus, "star")
        cutout = Cutout(
            **{name: hdus[name].data for name in _CUTOUT_ARRAYS if name in hdus},
            corner=(header["X0"], header["Y0"]),
            chip=header["CCDCHIP"],
            origin=(header["ORIGINX"], header["ORIGINY"]),
            exposure=header["ROOTNAME"].encode().decode("unicode_escape"),
        )
        psf, model = (hdus[name].data.astype(np.float32) for name in ("PSF", "MODEL"))
        x, y, flux, sky = (hdus["DRAWS"].data[n].astype(float) for n in ("x", "y", "flux", "sky"))
        background = hdus["BACKGROUND"].data.astype(np.float32) if "BACKGROUND" in hdus else None
        return Posterior(cutout, psf, x, y, flux, sky, model, header["SURPRISE"], background)
