"""Mean PSFs as plain images that sum to 1, for programs that take no more."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from pixelpsf.io.fits import write_fits
from pixelpsf.psf.draws import PSFDraws
from pixelpsf.psf.kernels import pixel_kernels, subpixel_kernels
from pixelpsf.results.fits_files import Cards, Origin


def write_plain(
    kind: str,
    psfs: Sequence[PSFDraws],
    factor: int,
    usage: list[str],
    origin: Origin,
    cards: Cards,
    path: Path,
) -> None:
    """Write the first of some `psfs` as the primary image, and any others as extensions.

    With a `factor` of 1 they are stars on the image's pixels. With more samples per pixel they have
    the pixel's response taken out. The lines of `usage` become comments.
    """
    hdus: list[fits.PrimaryHDU | fits.ImageHDU] = []
    for draws in psfs:
        epsf, step = draws.image(), draws.oversampling
        kernel = pixel_kernels(epsf, step) if factor == 1 else subpixel_kernels(epsf, step, factor)
        flux = kernel.sum()
        header = replace(origin, oversampling=factor).header(kind, len(kernel) // 2)
        header.comments["NORMRAD"] = "[pixel] see NORMFRAC; the image sums to 1"
        header.update(
            PIXINCL=(
                factor == 1 and header["PIXINCL"],
                "if not, the tool adds up each pixel's samples",
            ),
            NORMFRAC=(round(1 / flux, 5), "fraction of a fitted flux within NORMRAD"),
            CCDCHIP=draws.chip,
            X=(draws.x, "0-based chip column; the PSF stays centred"),
            Y=(draws.y, "0-based chip row"),
            **cards,
        )
        if np.isfinite(draws.enclosed):
            outside = max(1 - draws.enclosed * flux, 0)
            header["FLUXOUT"] = (round(outside, 5), "fraction of the whole flux outside the image")
        for line in usage:
            header.add_comment(line)
        image = (kernel / flux).astype(np.float32)
        hdus.append(
            fits.ImageHDU(image, header, f"CHIP{draws.chip}")
            if hdus
            else fits.PrimaryHDU(image, header)
        )
    write_fits(path, hdus)
