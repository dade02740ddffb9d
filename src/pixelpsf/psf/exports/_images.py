"""Writing mean PSFs as plain FITS images, which several of the formats share."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np
from astropy.io import fits

from pixelpsf.io.fits import write_fits
from pixelpsf.psf.grid import Array
from pixelpsf.psf.headers import Cards, Origin
from pixelpsf.psf.kernels import pixel_kernels, subpixel_kernels


class Exportable(Protocol):
    """The part of `PSFDraws` that an export uses. Importing that class would be circular."""

    @property
    def oversampling(self) -> int: ...
    @property
    def enclosed(self) -> float: ...
    @property
    def origin(self) -> Origin: ...
    @property
    def chip(self) -> int: ...
    @property
    def x(self) -> float: ...
    @property
    def y(self) -> float: ...
    def image(self) -> Array: ...


def position_cards(draws: Exportable) -> Cards:
    """Make the header cards that give a PSF's position."""
    return {
        "CCDCHIP": draws.chip,
        "X": (draws.x, "0-based chip column; the PSF stays centred"),
        "Y": (draws.y, "0-based chip row"),
    }


def write_kernels(
    kind: str, psfs: Sequence[Exportable], factor: int, usage: list[str], path: Path
) -> None:
    """Write mean PSFs as images with unit sum, at `factor` samples per pixel.

    The first PSF is the primary image, and the others are extensions named after their chips. With
    a factor of 1, the image is that of a star centred on a pixel. With a larger factor, the pixel
    response is deconvolved, for programs that sum the samples within each pixel. The lines of
    `usage` become header comments.
    """
    hdus: list[fits.PrimaryHDU | fits.ImageHDU] = []
    for draws in psfs:
        epsf, step = draws.image(), draws.oversampling
        kernel = pixel_kernels(epsf, step) if factor == 1 else subpixel_kernels(epsf, step, factor)
        flux = kernel.sum()
        header = replace(draws.origin, oversampling=factor).header(kind, len(kernel) // 2)
        header.comments["NORMRAD"] = "[pixel] see NORMFRAC; the image sums to 1"
        includes_pixel = factor == 1 and header["PIXINCL"]
        header.update(
            PIXINCL=(includes_pixel, "if not, the tool adds up each pixel's samples"),
            NORMFRAC=(round(1 / flux, 5), "fraction of a fitted flux within NORMRAD"),
            **position_cards(draws),
        )
        if np.isfinite(draws.enclosed):
            outside = max(1 - draws.enclosed * flux, 0)
            header["FLUXOUT"] = (round(outside, 5), "fraction of the total flux outside the image")
        for line in usage:
            header.add_comment(line)
        image = (kernel / flux).astype(np.float32)
        if hdus:
            hdus.append(fits.ImageHDU(image, header, f"CHIP{draws.chip}"))
        else:
            hdus.append(fits.PrimaryHDU(image, header))
    write_fits(path, hdus)
