"""The mean PSF at one position as a plain image, for GALFIT and Imfit.

Each image sums to 1, so the fluxes that the tools fit are those within it.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from pixelpsf.field.draws import PSFDraws
from pixelpsf.field.kernels import pixel_kernels, subpixel_kernels
from pixelpsf.fits_io import write_fits
from pixelpsf.results.fits_files import Origin


def write_galfit(draws: PSFDraws, origin: Origin, cards: dict[str, object], path: Path) -> None:
    """At the PSF's own sampling, since no tool can shift an undersampled kernel exactly."""
    factor = draws.oversampling
    usage = [
        "In GALFIT's input file, give this file as D), with no diffusion kernel,",
        f"and set the fine-sampling factor:  E) {factor}",
    ]
    _write_image("galfit", draws, factor, usage, origin, cards, path)


def write_imfit(draws: PSFDraws, origin: Origin, cards: dict[str, object], path: Path) -> None:
    """For `--psf` at `path`, and beside it for `--overpsf`, which Imfit takes only with that."""
    factor = draws.oversampling
    usage = ["imfit IMAGE --psf NAME_imfit.fits"]
    if factor > 1:
        usage += [
            "For point sources and compact galaxies, add a region that holds them:",
            f"--overpsf NAME_imfit_overpsf.fits --overpsf_scale {factor}",
            "--overpsf_region X1:X2,Y1:Y2 --no-subsampling",
            f"In that region, PyImfit 1.1 draws a PointSource of flux I_tot / {factor**2}.",
        ]
        fine = path.with_stem(f"{path.stem}_overpsf")
        _write_image("imfit", draws, factor, usage, origin, cards, fine)
    _write_image("imfit", draws, 1, usage, origin, cards, path)


def _write_image(
    kind: str,
    draws: PSFDraws,
    factor: int,
    usage: list[str],
    origin: Origin,
    cards: dict[str, object],
    path: Path,
) -> None:
    epsf, step = draws.image(), draws.oversampling
    kernel = pixel_kernels(epsf, step) if factor == 1 else subpixel_kernels(epsf, step, factor)
    flux = kernel.sum()
    header = replace(origin, oversampling=factor).header(kind, len(kernel) // 2)
    header.comments["NORMRAD"] = "[pixel] see NORMFRAC; the image sums to 1"
    header.update(
        PIXINCL=(factor == 1, "if not, the tool adds up each pixel's samples"),
        NORMFRAC=(round(1 / flux, 5), "share of a fitted flux within NORMRAD"),
        CCDCHIP=draws.chip,
        X=(draws.x, "0-based chip column; the PSF stays centred"),
        Y=(draws.y, "0-based chip row"),
        **cards,
    )
    if np.isfinite(draws.enclosed):
        outside = max(1 - draws.enclosed * flux, 0)
        header["FLUXOUT"] = (round(outside, 5), "share of the whole flux outside the image")
    for line in usage:
        header.add_comment(line)
    write_fits(path, [fits.PrimaryHDU((kernel / flux).astype(np.float32), header)])
