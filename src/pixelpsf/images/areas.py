"""The pixel that an exposure's zero point refers to."""

import numpy as np

from pixelpsf.images.geometry import Geometry
from pixelpsf.images.planes import ImageFile, Plane


def nominal_scale(image: ImageFile, chip: Plane, geometry: Geometry) -> float | None:
    """Its side in arcsec: HST's IDCSCALE, or where JWST's AREA map would be one.

    The WCS gives the areas everywhere else, so only the middle pixel of that map is read.
    """
    maps = [plane for plane in image.planes if plane.name == "AREA" and plane.shape == chip.shape]
    if maps and chip.size and len(chip.shape) == 2 and (scale := geometry.pixel_scale):
        rows, columns = (slice(side // 2, side // 2 + 1) for side in chip.shape)
        if 0 < (area := maps[0].cropped(rows, columns).pixels().item()) < np.inf:
            return float(scale / np.sqrt(area))
    return image.cards(chip).positive("IDCSCALE")
