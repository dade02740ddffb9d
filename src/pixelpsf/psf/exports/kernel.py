"""The mean PSF at one position, as a convolution kernel on the image's own pixels."""

from pathlib import Path

from pixelpsf.psf.exports._images import Exportable, write_kernels

ENDING = "_kernel.fits"


def write_psf(draws: Exportable, path: Path) -> None:
    """Write the image of a star that is centred on a pixel, normalised to unit sum."""
    usage = ["The mean PSF at X, Y: a star centred on a pixel, on the image's own pixels."]
    write_kernels("kernel", [draws], 1, usage, path)
