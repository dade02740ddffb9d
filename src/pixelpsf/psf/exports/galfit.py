"""The mean PSF at one position, for GALFIT."""

from pathlib import Path

from pixelpsf.psf.exports._images import Exportable, write_kernels

ENDING = "_galfit.fits"


def write_psf(draws: Exportable, path: Path) -> None:
    """Write the PSF oversampled, since an undersampled kernel cannot be shifted exactly."""
    factor = draws.oversampling
    usage = [
        "In GALFIT's input file, give this file as D), with no diffusion kernel,",
        f"and set the fine-sampling factor:  E) {factor}",
    ]
    write_kernels("galfit", [draws], factor, usage, path)
