"""The FITS files of one star's posterior and of the PSF at one position, and their headers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from astropy.io import fits
from astropy.table import Table

from pixelpsf.images.cutout import Cutout
from pixelpsf.inference.posterior import Posterior
from pixelpsf.io.files import PathLike, escape_for_header, require_format
from pixelpsf.io.fits import open_fits, write_fits
from pixelpsf.psf.draws import PSFDraws
from pixelpsf.psf.grid import PSF_CENTRE, Array
from pixelpsf.psf.kernels import pixel_kernels, subpixel_kernels
from pixelpsf.version import __version__

FORMAT_VERSION = 3
_CUTOUT_ARRAYS = ("data", "variance", "mask", "neighbours", "correlation", "floor_variance")

# For a header: each keyword's value, or its value and comment.
Cards = dict[str, object]


@dataclass(frozen=True)
class Origin:
    """A result's provenance and its PSF's conventions, which every FITS file has in its header.

    Attributes
    ----------
    frame : str
        The name of the frame or mosaic.
    sampler, operator : str
        The names of the sampler, and of the forward operator that renders a PSF on pixels.
    seed : int
        The seed of the draws.
    prior_sha256 : str
        The hash of the prior's file.
    norm_radius : float
        The PSF has unit flux within this many pixels.
    simulated : bool
        Whether the frame is simulated.
    oversampling : int
        The PSF's samples per pixel, along each axis.
    unit : str
        The BUNIT of the frame's pixels and fluxes.
    """

    frame: str
    sampler: str
    operator: str
    seed: int
    prior_sha256: str
    norm_radius: float
    simulated: bool = False
    oversampling: int = 4
    unit: str = "ELECTRONS/S"

    def primary(self, kind: str, centre: int = PSF_CENTRE) -> fits.PrimaryHDU:
        """Make a primary HDU that has the `header` and no data."""
        hdu = fits.PrimaryHDU()
        hdu.header.extend(self.header(kind, centre))
        return hdu

    def header(self, kind: str, centre: int) -> fits.Header:
        """Make the header of a `kind` of file, whose PSF is centred on the 0-based `centre`."""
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
            FRAME=escape_for_header(self.frame),
            SIMDATA=(self.simulated, "the frame is simulated"),
        )
        return header


def _image(name: str, data: Array, **cards: object) -> fits.ImageHDU:
    hdu = fits.ImageHDU(data, name=name)
    hdu.header.update(cards)
    return hdu


def _position_cards(draws: PSFDraws) -> Cards:
    return {
        "CCDCHIP": draws.chip,
        "X": (draws.x, "0-based chip column; the PSF stays centred"),
        "Y": (draws.y, "0-based chip row"),
    }


def require_kind(hdus: fits.HDUList, kind: str) -> fits.Header:
    """Return the primary header, or refuse a file of another kind or of a newer format."""
    header = hdus[0].header
    version = header.get("FORMATV") if header.get("PIXELPSF") == kind else None
    require_format(version, FORMAT_VERSION, f"{kind} file")
    return header


def write_posterior(posterior: Posterior, origin: Origin, path: PathLike) -> None:
    """Write one star's file.

    Parameters
    ----------
    posterior : Posterior
        The star's draws, and its cutout.
    origin : Origin
        The provenance.
    path : str or Path
        The file.
    """
    cutout, unit = posterior.cutout, escape_for_header(origin.unit)
    primary = origin.primary("star")
    primary.header.update(
        CCDCHIP=cutout.chip,
        X0=(cutout.corner[0], "0-based chip column of the cutout's first pixel"),
        Y0=(cutout.corner[1], "0-based chip row of the cutout's first pixel"),
        ORIGINX=(cutout.origin[0], "detector column of the chip array's first pixel"),
        ORIGINY=(cutout.origin[1], "detector row of the chip array's first pixel"),
        ROOTNAME=escape_for_header(cutout.exposure),
        SURPRISE=(posterior.surprise, "[sigma] of the PSF for the prior"),
    )
    draws = Table({name: getattr(posterior, name) for name in ("x", "y", "flux", "sky")})
    hdus = [
        primary,
        _image("PSF", posterior.psf),
        _image("MODEL", posterior.model, BUNIT=unit),
        _image("DATA", cutout.data, BUNIT=unit),
        _image("VARIANCE", cutout.variance),
        _image("MASK", cutout.mask),
        _image("NEIGHBOURS", cutout.neighbours, BUNIT=unit),
        fits.BinTableHDU(draws, name="DRAWS"),
    ]
    if posterior.background is not None:
        hdus.append(_image("BACKGROUND", posterior.background, BUNIT=unit))
    if cutout.correlation.size > 1:
        hdus.append(_image("CORRELATION", cutout.correlation))
    if cutout.floor_variance.any():
        hdus.append(_image("FLOOR_VARIANCE", cutout.floor_variance))
    write_fits(path, hdus)


def read_posterior(path: PathLike) -> Posterior:
    """Read one star's file.

    Parameters
    ----------
    path : str or Path
        A file in the `stars` folder of a run.

    Returns
    -------
    Posterior
        The star's draws, and its cutout.
    """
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
    """Write the PSF at one position: its draws, its mean on whole pixels, and its modes.

    Parameters
    ----------
    draws : PSFDraws
        The PSF.
    origin : Origin
        The provenance.
    cards : dict
        More header cards.
    path : str or Path
        The file.
    """
    primary = origin.primary("psf", draws.psf.shape[-1] // 2)
    primary.header.update(_position_cards(draws) | cards)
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


def write_kernels(
    kind: str,
    psfs: Sequence[PSFDraws],
    factor: int,
    usage: list[str],
    origin: Origin,
    cards: Cards,
    path: PathLike,
) -> None:
    """Write mean PSFs as plain images that sum to 1, for programs that take no more.

    Parameters
    ----------
    kind : str
        The value of the card PIXELPSF.
    psfs : list of PSFDraws
        The first becomes the primary image, and any others become extensions named by chip.
    factor : int
        Samples per pixel. With 1, the image is a star at the centre of a pixel. With more, the
        pixel's response is taken out, for a program that adds up each pixel's samples.
    usage : list of str
        Lines of comment for the header.
    origin : Origin
        The provenance.
    cards : dict
        More header cards.
    path : Path
        The file.
    """
    hdus: list[fits.PrimaryHDU | fits.ImageHDU] = []
    for draws in psfs:
        epsf, step = draws.image(), draws.oversampling
        kernel = pixel_kernels(epsf, step) if factor == 1 else subpixel_kernels(epsf, step, factor)
        flux = kernel.sum()
        header = replace(origin, oversampling=factor).header(kind, len(kernel) // 2)
        header.comments["NORMRAD"] = "[pixel] see NORMFRAC; the image sums to 1"
        includes_pixel = factor == 1 and header["PIXINCL"]
        header.update(
            PIXINCL=(includes_pixel, "if not, the tool adds up each pixel's samples"),
            NORMFRAC=(round(1 / flux, 5), "fraction of a fitted flux within NORMRAD"),
            **_position_cards(draws),
            **cards,
        )
        if np.isfinite(draws.enclosed):
            outside = max(1 - draws.enclosed * flux, 0)
            header["FLUXOUT"] = (round(outside, 5), "fraction of the whole flux outside the image")
        for line in usage:
            header.add_comment(line)
        image = (kernel / flux).astype(np.float32)
        if hdus:
            hdus.append(fits.ImageHDU(image, header, f"CHIP{draws.chip}"))
        else:
            hdus.append(fits.PrimaryHDU(image, header))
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
