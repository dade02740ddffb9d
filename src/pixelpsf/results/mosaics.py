"""The file that describes a mosaic, so that its PSF can be computed without the mosaic itself."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from pixelpsf.field.mosaic.model import Alignment, InputExposure, Mosaic, Registration, StarCheck
from pixelpsf.field.options import Drizzling
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry, pack_wcs, unpack_wcs
from pixelpsf.io.fits import open_fits, write_fits
from pixelpsf.psf.headers import Origin, require_kind

# These attributes are stored in JSON without conversion.
_MOSAIC_FIELDS = ("name", "kept_flags", "notes", "file", "key")
_INPUT_FIELDS = ("name", "frame", "weight", "time", "missing")
_STAR_FIELDS = ("x", "y", "flux", "chi2", "residual")


def write_mosaic(mosaic: Mosaic, origin: Origin, path: Path) -> None:
    """Write how a mosaic was made, and the stars that test its PSF.

    The extension MOSAIC is JSON text, which refers to each WCS by the version number of its
    extension.
    """
    hdus = [origin.primary("mosaic")]

    def geometry(chip: Geometry) -> dict[str, Any]:
        assert chip.wcs is not None
        hdus.append(fits.ImageHDU(pack_wcs(chip.wcs), name="WCS", ver=len(hdus)))
        return {"shape": chip.shape, "origin": chip.origin, "wcs": len(hdus) - 1}

    described = {name: getattr(mosaic, name) for name in _MOSAIC_FIELDS} | {
        "registration": mosaic.registration.name,
        "exposure": asdict(mosaic.exposure),
        "drizzling": asdict(mosaic.drizzling),
        "geometry": geometry(mosaic.geometry),
        "layers": [
            {name: getattr(member, name) for name in _INPUT_FIELDS}
            | {"chips": {number: geometry(chip) for number, chip in member.chips.items()}}
            | {"alignment": asdict(member.alignment)}
            for member in mosaic.inputs
        ],
        "stars": [
            {name: getattr(star, name) for name in _STAR_FIELDS} | {"corner": star.cutout.corner}
            for star in mosaic.stars
        ],
    }
    text = json.dumps(described, default=lambda array: array.tolist())
    hdus.append(fits.ImageHDU(np.frombuffer(text.encode(), np.uint8), name="MOSAIC"))
    for version, star in enumerate(mosaic.stars, 1):
        planes = [star.cutout.data, star.cutout.variance, star.cutout.mask, star.model]
        hdus.append(fits.ImageHDU(np.array(planes), name="STAR", ver=version))
        hdus.append(fits.ImageHDU(star.psf.astype(np.float32), name="PSF", ver=version))
    write_fits(path, hdus)


def read_mosaic(path: Path) -> Mosaic:
    """Read the file of `write_mosaic`."""
    with open_fits(path) as hdus:
        require_kind(hdus, "mosaic")
        described = json.loads(hdus["MOSAIC"].data.tobytes())

        def geometry(chip: dict[str, Any]) -> Geometry:
            wcs = unpack_wcs(hdus["WCS", chip["wcs"]].data)
            return Geometry(tuple(chip["shape"]), tuple(chip["origin"]), wcs)

        def input_exposure(stored: dict[str, Any]) -> InputExposure:
            *arrays, n_stars = stored.pop("alignment").values()
            chips = {int(number): geometry(chip) for number, chip in stored.pop("chips").items()}
            coefficients, covariance, centre = map(np.array, arrays)
            alignment = Alignment(coefficients, covariance, centre, n_stars)
            return InputExposure(**stored, chips=chips, alignment=alignment)

        def star(version: int, stored: dict[str, Any]) -> StarCheck:
            data, variance, mask, model = hdus["STAR", version].data.astype(float)
            corner = tuple(stored.pop("corner"))
            cutout = Cutout(data, variance, mask.astype(np.uint8), corner=corner)
            return StarCheck(cutout, model, hdus["PSF", version].data.astype(float), **stored)

        return Mosaic(
            **{name: described[name] for name in _MOSAIC_FIELDS},
            registration=Registration[described["registration"]],
            exposure=Exposure(**described["exposure"]),
            drizzling=Drizzling(**described["drizzling"]),
            geometry=geometry(described["geometry"]),
            inputs=list(map(input_exposure, described["layers"])),
            stars=[star(*pair) for pair in enumerate(described["stars"], 1)],
        )
