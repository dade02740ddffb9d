"""Scaling a prior on scale-free PSFs to the size and sampling of an image."""

from dataclasses import replace

import torch

from pixelpsf.prior.denoiser import Denoiser
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.raster import PSF_SIZE, Raster
from pixelpsf.templates import scale_free


def at_size(family: Prior, size: float, raster: Raster) -> Prior:
    """Turn a prior on scale-free PSFs into one on effective PSFs of a given size.

    Scaling and the pixel are linear, so they change the base's modes and leave its coefficients.
    The network sees only those, and so serves every size as it is.

    Parameters
    ----------
    family : Prior
        On the grid of `templates.scale_free`.
    size : float
        The PSFs' typical `scale_free.rms_radius`, in pixels.
    raster : Raster
        How the new prior's samples lie on the pixels.

    Returns
    -------
    Prior
        With the same network, on the CPU.
    """
    matrix, base = scale_free.pixel_matrix(size, raster), family.base
    mean = matrix @ base.mean.cpu().numpy() @ matrix.T
    matrix /= raster.enclosed_flux(mean, raster.norm_radius) ** 0.5
    base = family.to("cpu").base.mapped(torch.from_numpy(matrix).float(), PSF_SIZE // 2)
    examples = family.examples
    if examples is not None:
        examples = (matrix @ examples @ matrix.T).astype(examples.dtype)
    return replace(
        family,
        denoiser=Denoiser(base, family.denoiser.trained),
        norm_radius=raster.norm_radius,
        examples=examples,
        sha256="",
        oversampling=raster.oversampling,
        centring_window=scale_free.CENTRING_WINDOW * size,
    )
