"""The FITS files of one star's posterior, and of the PSF at one position."""

from dataclasses import dataclass

import numpy as np
from astropy.io import fits
from astropy.table import Table

from pixelpsf import __version__
from pixelpsf.images.cutout import Cutout
from pixelpsf.inference.posterior import Posterior
from pixelpsf.io.files import PathLike, header_text, require_format
from pixelpsf.io.fits import open_fits, write_fits
from pixelpsf.psf.draws import PSFDraws
from pixelpsf.psf.raster import PSF_CENTRE, Array

FORMAT_VERSION = 3
_CUTOUT_ARRAYS = ("data", "variance", "mask", "neighbours", "correlation", "floor_variance")

# For a header: each keyword's value, or its value and comment.
Cards = dict[str, object]


@dataclass(frozen=True)
class Origin:
    """What made a result. Every FITS file carries it, with the PSF's conventions."""

    frame: str
    sampler: str
    operator: str
    seed: int
    prior_sha256: str
    norm_radius: float
    simulated: bool = False
    oversampling: int = 4
    unit: str = "ELECTRONS/S"

    def primary(self, kind: str, centre: int) -> fits.PrimaryHDU:
        hdu = fits.PrimaryHDU()
        hdu.header.extend(self.header(kind, centre))
        return hdu

    def header(self, kind: str, centre: int) -> fits.Header:
        header = fits.Header()
        header.update(
            PIXELPSF=(kind, "kind of pixelpsf file"),
            FORMATV=(FORMAT_VERSION, "format version"),
            OVERSAMP=(self.oversampling, "PSF samples per pixel, along each axis"),
            PSFCEN=(centre, "0-based index of the PSF's centre"),
            NORMRAD=(self.norm_radius, "[pixel] samples within it sum to OVERSAMP**2"),
            PIXINCL=(self.operator == "cubic", "the PSF includes the pixel: do not integrate"),
            OPERATOR=(self.operator, "forward operator"),
            SAMPLER=self.sampler,
            PRIORSHA=self.prior_sha256,
            SEED=self.seed,
            VERSION=(__version__, "of pixelpsf"),
            FRAME=header_text(self.frame),
            SIMDATA=(self.simulated, "the frame is simulated"),
        )
        return header


def _image(name: str, data: Array, **cards: object) -> fits.ImageHDU:
    hdu = fits.ImageHDU(data, name=name)
    hdu.header.update(cards)
    return hdu


def require_kind(hdus: fits.HDUList, kind: str) -> fits.Header:
    header = hdus[0].header
    version = header.get("FORMATV") if header.get("PIXELPSF") == kind else None
    require_format(version, FORMAT_VERSION, f"{kind} file")
    return header


def write_posterior(posterior: Posterior, origin: Origin, path: PathLike) -> None:
    cutout, unit = posterior.cutout, header_text(origin.unit)
    primary = origin.primary("star", PSF_CENTRE)
    primary.header.update(
        CCDCHIP=cutout.chip,
        X0=(cutout.corner[0], "0-based chip column of the cutout's first pixel"),
        Y0=(cutout.corner[1], "0-based chip row of the cutout's first pixel"),
        ORIGINX=(cutout.origin[0], "detector column of the chip array's first pixel"),
        ORIGINY=(cutout.origin[1], "detector row of the chip array's first pixel"),
        ROOTNAME=header_text(cutout.exposure),
    )
    draws = Table({name: getattr(posterior, name) for name in ("x", "y", "flux", "sky")})
    table = fits.BinTableHDU(draws, name="DRAWS")
    hdus = [
        primary,
        _image("PSF", posterior.psf),
        _image("MODEL", posterior.model, BUNIT=unit),
        _image("DATA", cutout.data, BUNIT=unit),
        _image("VARIANCE", cutout.variance),
        _image("MASK", cutout.mask),
        _image("NEIGHBOURS", cutout.neighbours, BUNIT=unit),
        table,
    ]
    if posterior.background is not None:
        hdus.append(_image("BACKGROUND", posterior.background, BUNIT=unit))
    if cutout.correlation.size > 1:
        hdus.append(_image("CORRELATION", cutout.correlation))
    if cutout.floor_variance.any():
        hdus.append(_image("FLOOR_VARIANCE", cutout.floor_variance))
    primary.header["SURPRISE"] = (posterior.surprise, "[sigma] of the PSF for the prior")
    write_fits(path, hdus)


def read_posterior(path: PathLike) -> Posterior:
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


def write_psf(draws: PSFDraws, origin: Origin, cards: Cards, path: PathLike) -> None:
    primary = origin.primary("psf", draws.psf.shape[-1] // 2)
    primary.header.update(
        CCDCHIP=draws.chip,
        X=(draws.x, "0-based chip column; the PSF stays centred"),
        Y=(draws.y, "0-based chip row"),
        **cards,
    )
    if np.isfinite(draws.enclosed):
        primary.header.update(
            ENCLOSED=(round(draws.enclosed, 5), "fraction of the whole flux within NORMRAD"),
            FLUXOUT=(round(draws.outside, 5), "fraction of the whole flux outside the array"),
        )
    kernel, variance = draws.kernel()
    convention = {"OVERSAMP": 1, "PSFCEN": len(kernel) // 2, "PIXINCL": primary.header["PIXINCL"]}
    hdus = [
        primary,
        _image("PSF", draws.psf),
        _image("KERNEL", kernel, **convention, COMMENT="Mean of the draws; sums to 1."),
        _image("KERNEL_VARIANCE", variance, **convention, COMMENT="Variance over the draws."),
        _image("MODES", draws.modes, COMMENT="Add to the mean PSF with unit normal weights."),
    ]
    write_fits(path, hdus)


def read_psf(path: PathLike) -> PSFDraws:
    """Read the PSF at a requested position.

    Parameters
    ----------
    path : str or Path
        A file in the `psfs` folder of a run.

    Returns
    -------
    PSFDraws
        Its draws and modes.

    Examples
    --------
    >>> draws = pixelpsf.read_psf("results/psfs/image_0.fits")
    >>> draws.x, draws.y, draws.psf.shape
    (60.2, 41.7, (32, 127, 127))
    """
    with open_fits(path) as hdus:
        header = require_kind(hdus, "psf")
        psf = hdus["PSF"].data.astype(np.float32)
        modes = hdus["MODES"].data.astype(np.float32) if "MODES" in hdus else np.zeros(0)
        radius, chip, x, y, sampling = (
            header[key] for key in ("NORMRAD", "CCDCHIP", "X", "Y", "OVERSAMP")
        )
        return PSFDraws(psf, radius, chip, x, y, sampling, modes, header.get("ENCLOSED", np.nan))
