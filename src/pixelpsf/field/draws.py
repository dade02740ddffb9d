"""PSF draws at one place, in the forms that other tools take."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from pixelpsf.conventions import Array
from pixelpsf.field.modes import modes_of_draws

# lenstronomy shifts its kernel linearly; at 4x that alone would cost 1.5% of the peak.
LENSTRONOMY_SAMPLING = 7


@dataclass(frozen=True, eq=False)
class PSFDraws:
    """Attributes:
    psf: (n, 127, 127) ePSFs [y, x] centred on [63, 63], unless another size was asked for. They
        include the pixel, and have unit flux (a sum of `oversampling` squared) within
        `norm_radius` pixels.
    chip, x, y: where on the frame they hold.
    oversampling: samples a pixel; 4, or fewer for wide PSFs.
    modes: (k, 127, 127). The posterior is `image() + sum(z[k] * modes[k])`, with standard normal z.
    enclosed: the share of a source's whole flux that lies within `norm_radius`; NaN if unknown.

    Each `to_*` method exports one `draw`, or the mean with `draw=None`. In each, a source of flux
    F has F within `norm_radius`, and the tool's default way of drawing gives the right pixels.
    """

    psf: Array
    norm_radius: float
    chip: int
    x: float
    y: float
    oversampling: int = 4
    modes: Array = field(default_factory=lambda: np.zeros(0))
    enclosed: float = np.nan

    def __post_init__(self) -> None:
        if self.modes.shape[1:] != self.psf.shape[1:]:
            object.__setattr__(self, "modes", modes_of_draws(self.psf))

    @property
    def outside(self) -> float:
        """The share of a source's whole flux that lies beyond the array."""
        return float(np.maximum(1 - self.enclosed * self.image().sum() / self.oversampling**2, 0))

    def image(self, draw: int | None = None) -> Array:
        """One draw (127, 127), or their mean."""
        return self.psf.mean(0, dtype=np.float64) if draw is None else self.psf[draw].astype(float)

    def kernel(self) -> tuple[Array, Array]:
        """The mean and variance of a pixel-centred star at unit sum: (31, 31) pixels, at 4x."""
        step = self.oversampling
        first = self.psf.shape[-1] // 2 % step
        kernels = self.psf[:, first::step, first::step].astype(float)
        kernels /= kernels.sum((1, 2), keepdims=True)
        return kernels.mean(0), kernels.var(0, ddof=min(1, len(kernels) - 1))

    def to_photutils(self, draw: int | None = None) -> Any:
        """A `photutils.psf.ImagePSF`."""
        from photutils.psf import ImagePSF

        return ImagePSF(self.image(draw), oversampling=self.oversampling)

    def to_galsim(self, draw: int | None = None, pixel_scale: float = 1.0) -> Any:
        """A GalSim object with the pixel taken out, since `drawImage` puts it back in.

        Draw it, or anything convolved with it, at `scale=pixel_scale` with the default method.
        """
        import galsim

        image = galsim.Image(
            self.image(draw) / self.oversampling**2, scale=pixel_scale / self.oversampling
        )
        pixel = galsim.Pixel(pixel_scale)
        return galsim.Convolve(galsim.InterpolatedImage(image), galsim.Deconvolve(pixel))

    def to_lenstronomy(self, draw: int | None = None) -> dict[str, Any]:
        """`kwargs_psf` for lenstronomy: an odd 7x kernel with the pixel taken out.

        Set `point_source_supersampling_factor` to 7 in `kwargs_numerics` too.
        """
        factor, reach = LENSTRONOMY_SAMPLING, self.psf.shape[-1] // 2
        half = reach // self.oversampling * factor + factor // 2
        samples = reach + np.arange(-half, half + 1) / factor * self.oversampling
        rows = CubicSpline(np.arange(2 * reach + 1), np.eye(2 * reach + 1))(
            samples.clip(0, 2 * reach)
        )
        epsf = rows @ self.image(draw) @ rows.T
        # Cosine terms, so that the edges do not wrap around.
        frequency = np.arange(len(epsf)) / (2 * len(epsf))
        pixel = np.sinc(frequency * factor) / np.sinc(frequency)
        # The pixel erases 1 cycle a pixel, so the inverse is damped there.
        inverse = pixel * (1 + 1e-4) / (pixel**2 + 1e-4) * (frequency * factor < 2)
        kernel = fft.idctn(fft.dctn(epsf) * np.outer(inverse, inverse)) / factor**2
        return {
            "psf_type": "PIXEL",
            "kernel_point_source": kernel,
            "point_source_supersampling_factor": factor,
            "kernel_point_source_normalisation": False,
        }
