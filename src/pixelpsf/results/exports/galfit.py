"""The mean PSF at one position, for GALFIT."""

from pathlib import Path

from pixelpsf.psf.draws import PSFDraws
from pixelpsf.results.fits_files import Cards, Origin, write_kernels

ENDING = "_galfit.fits"


def write_psf(draws: PSFDraws, origin: Origin, cards: Cards, path: Path) -> None:
    """Write it at its own sampling, since no tool can shift an undersampled kernel exactly."""
    factor = draws.oversampling
    usage = [
        "In GALFIT's input file, give this file as D), with no diffusion kernel,",
        f"and set the fine-sampling factor:  E) {factor}",
    ]
    write_kernels("galfit", [draws], factor, usage, origin, cards, path)
