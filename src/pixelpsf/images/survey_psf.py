"""Reading the PSF that a survey supplies beside an image."""

import numpy as np
from scipy import ndimage

from pixelpsf.images.extensions import companions
from pixelpsf.images.image_file import ImageFile, Plane
from pixelpsf.psf.grid import Array

# A larger extension than this many samples is not read.
_MAX_SAMPLES = 2**23


def read_survey_psf(image: ImageFile, chip: Plane) -> Array | None:
    """Return the chip's PSF extension as a centred star on its pixels, or None if it has none.

    A cube holds the PSFs of several parts of the detector, and is averaged. If the card OVERSAMP
    says that the samples are finer than the pixels, they are integrated over each pixel.
    """
    planes = (p for p in companions(image, chip, "psf") if len(p.stored_shape) > 1)
    if (plane := next((p for p in planes if p.size <= _MAX_SAMPLES), None)) is None:
        return None
    psfs = np.nan_to_num(np.asarray(plane.pixels()[...], float), posinf=0, neginf=0)
    psf = psfs.reshape(-1, *psfs.shape[-2:]).mean(0)
    if 1 < (step := round(plane.cards.positive("OVERSAMP") or 1)) < min(psf.shape):
        if "EPSF" not in plane.name:  # An effective PSF already includes the pixel.
            box = np.convolve(np.ones(step), [1] if step % 2 else [0.5, 0.5])
            psf = ndimage.convolve(psf, np.outer(box, box), mode="constant")
        psf = psf[len(psf) // 2 % step :: step, psf.shape[1] // 2 % step :: step]
    return (psf / psf.sum()).astype(np.float32) if psf.sum() > 0 else None
