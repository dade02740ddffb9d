"""The files of `match_to=`: each frame's matched image, and its kernel with the draws."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from pixelpsf.analysis.matching import Matched
from pixelpsf.images.dataset import read_table
from pixelpsf.io.files import escape_for_header
from pixelpsf.io.fits import write_fits
from pixelpsf.psf.headers import FORMAT_VERSION, Origin, image_extension
from pixelpsf.psf.matching import noise_amplification

MATCHED = "matched"


def target_label(target: str | float) -> str:
    """Name a target in file names and headers: a frame by its name, and a Gaussian by its FWHM."""
    return target if isinstance(target, str) else f"{target:g}"


def kernel_path(folder: Path, frame: str, target: str | float) -> Path:
    return folder / "kernels" / f"{frame}_to_{target_label(target)}.fits"


def write_kernel(matched: Matched, origin: Origin, path: Path) -> None:
    """Write each chip's central kernel and then its draws. The first is the primary image."""
    hdus: list[fits.PrimaryHDU | fits.ImageHDU] = []
    for version, (chip, kernel) in enumerate(matched.kernels.items(), 1):
        header = replace(origin, oversampling=1).header("matching_kernel", len(kernel) // 2)
        del header["NORMRAD"], header["PIXINCL"]
        rows, columns = matched.images[chip].shape
        header.update(
            MATCHTO=escape_for_header(target_label(matched.target)),
            CCDCHIP=chip,
            X=((columns - 1) / 2, "0-based chip column"),
            Y=((rows - 1) / 2, "0-based chip row"),
            NOISEAMP=(float(noise_amplification(kernel).round(4)), "factor on white noise's RMS"),
            COMMENT="Convolve the frame's pixels with this kernel, which sums to 1.",
        )
        image = kernel.astype(np.float32)
        hdus.append(
            fits.ImageHDU(image, header, f"CHIP{chip}") if hdus else fits.PrimaryHDU(image, header)
        )
        draws = matched.kernel_draws[chip].astype(np.float32)
        hdus.append(image_extension("DRAWS", draws, EXTVER=version, CCDCHIP=chip))
    write_fits(path, hdus)


def write_matched(matched: Matched, key: str, path: Path) -> None:
    """Write the image: in the primary HDU, or in an extension SCI for each of several chips."""
    hdus: list[fits.PrimaryHDU | fits.ImageHDU | fits.BinTableHDU] = []
    for version, (chip, image) in enumerate(matched.images.items(), 1):
        if len(matched.images) == 1:
            hdus.append(fits.PrimaryHDU(image, matched.headers[chip]))
        else:
            hdus += [] if hdus else [fits.PrimaryHDU()]
            hdus.append(fits.ImageHDU(image, matched.headers[chip], "SCI", ver=version))
            hdus[-1].header["CCDCHIP"] = chip
        hdus.append(image_extension("MASK", matched.masks[chip], EXTVER=version, CCDCHIP=chip))
    hdus[0].header.update(
        PIXELPSF=MATCHED,
        FORMATV=FORMAT_VERSION,
        INPUTS=key,
        MATCHTO=escape_for_header(target_label(matched.target)),
        GAUSSIAN=(not isinstance(matched.target, str), "MATCHTO is a Gaussian's FWHM in pixels"),
        NOISEAMP=(round(matched.noise_amplification, 4), "largest factor on white noise's RMS"),
        WARNINGS=json.dumps(matched.warnings),
    )
    write_fits(path, [*hdus, fits.BinTableHDU(matched.growth, name="GROWTH")])


@dataclass(frozen=True, eq=False)
class MatchedFile:
    """What the file of a matched image says of the matching."""

    frame: str
    path: Path
    key: str  # The hash of both fields.
    target: str | float
    noise_amplification: float
    warnings: list[str]
    growth: Table

    @property
    def goal(self) -> str:
        """The target PSF, in words."""
        named = isinstance(self.target, str)
        return (
            f"the PSF of {self.target}" if named else f"a Gaussian of FWHM {self.target:g} pixels"
        )

    @classmethod
    def read(cls, frame: str, path: Path) -> "MatchedFile":
        """Read the file of `write_matched`, without its pixels."""
        with fits.open(path) as hdus:
            header, growth = hdus[0].header, read_table(hdus["GROWTH"])
            growth.meta["NSTARS"] = hdus["GROWTH"].header["NSTARS"]
        label = header["MATCHTO"].encode().decode("unicode_escape")
        target, warnings = float(label) if header["GAUSSIAN"] else label, header["WARNINGS"]
        return cls(
            frame, path, header["INPUTS"], target, header["NOISEAMP"], json.loads(warnings), growth
        )
