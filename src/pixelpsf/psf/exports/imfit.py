"""The mean PSF at one position, for Imfit."""

from pathlib import Path

from pixelpsf.psf.exports._images import Exportable, write_kernels

ENDING = "_imfit.fits"


def write_psf(draws: Exportable, path: Path) -> None:
    """Write Imfit's `--psf` image at `path`, and its oversampled `--overpsf` image beside it."""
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
        write_kernels("imfit", [draws], factor, usage, fine)
    write_kernels("imfit", [draws], 1, usage, path)
