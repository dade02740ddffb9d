"""PSF draws at one place, in the forms that other tools take."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pixelpsf.conventions import Array
from pixelpsf.errors import InputError, require_range
from pixelpsf.field.kernels import pixel_kernels, subpixel_kernels
from pixelpsf.field.modes import beyond_modes, condensed, modes_of_draws
from pixelpsf.field.photutils_models import distinct

# lenstronomy shifts its kernel linearly; at 4x that alone would cost 1.5% of the peak.
LENSTRONOMY_SAMPLING = 7
# So does AstroPhot, but its galaxies cost as the square of this. By the PSF's own sampling.
ASTROPHOT_SAMPLING = {4: 6, 2: 3, 1: 2}
ASTROPHOT_SAMPLINGS = (1, 16)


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

    psf: Array = field(repr=False)
    norm_radius: float
    chip: int
    x: float
    y: float
    oversampling: int = 4
    modes: Array = field(default_factory=lambda: np.zeros(0), repr=False)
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
        kernels = pixel_kernels(self.psf, self.oversampling)
        kernels /= kernels.sum((1, 2), keepdims=True)
        return kernels.mean(0), kernels.var(0, ddof=min(1, len(kernels) - 1))

    def propagate(
        self, fit: Callable[["PSFDraws"], ArrayLike], n_fits: int = 25
    ) -> tuple[Array, Array]:
        """Fit with the mean PSF, and find what the PSF's uncertainty adds to the errors.

        The fit is repeated with the PSF moved by one sigma in independent ways. To first order
        the covariance is `sum(d d.T)` over the changes `d` of its parameters.

        Parameters
        ----------
        fit : takes draws, fits with their mean in any form, and returns k parameters. It must give
            the same answer to the same PSF, and converge to well within the errors sought.
        n_fits : how many at most, the first included. More give a less noisy covariance.

        Returns
        -------
        value : (k,), the fit with the mean PSF.
        covariance : (k, k), to be added to the fitter's own.
        """
        from rich.console import Console
        from rich.progress import track

        require_range("n_fits", n_fits, 2, 100_000, whole=True)
        if len(self.psf) < 2:
            raise InputError("an uncertainty needs at least two draws; raise n_samples")
        modes = np.concatenate([self.modes, beyond_modes(self.psf, self.image(), self.modes)])
        moves, console = [0, *condensed(modes, n_fits - 1)], Console(file=sys.stderr)
        shown = console.is_terminal or console.is_jupyter
        values: list[Array] = []
        for move in track(moves, "Fitting", console=console, transient=True, disable=not shown):
            value = np.asarray(fit(replace(self, psf=self.psf + move)), float).ravel()
            if not np.isfinite(value).all() or value.shape != (values or [value])[0].shape:
                raise InputError(
                    f"fit {len(values) + 1} of {len(moves)} returned {value}; each must return as "
                    "many finite numbers as the first"
                )
            values.append(value)
        changes = np.array(values[1:]) - values[0]
        return values[0], changes.T @ changes

    def to_photutils(self, draw: int | None = None) -> Any:
        """A `photutils.psf.ImagePSF`."""
        from photutils.psf import ImagePSF

        return distinct(ImagePSF)(self.image(draw), oversampling=self.oversampling)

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

    def to_lenstronomy(self, draw: int | None = None, *, error_map: bool = False) -> dict[str, Any]:
        """`kwargs_psf` for lenstronomy: an odd 7x kernel with the pixel taken out.

        `error_map` adds `psf_variance_map`, the draws' variance in each pixel of a unit star. It
        goes only with the mean, since fits of several draws would count it twice.
        """
        if error_map and draw is not None:
            raise InputError("the error map is the mean's; give `draw` or `error_map`, not both")
        if error_map and len(self.psf) < 2:
            raise InputError("an error map needs at least two draws; raise n_samples")
        factor = LENSTRONOMY_SAMPLING
        options = {
            "psf_type": "PIXEL",
            "kernel_point_source": subpixel_kernels(self.image(draw), self.oversampling, factor),
            "point_source_supersampling_factor": factor,
            "kernel_point_source_normalisation": False,
        }
        if error_map:
            options["psf_variance_map"] = pixel_kernels(self.psf, self.oversampling).var(0, ddof=1)
        return options

    def to_astrophot(
        self, draw: int | None = None, *, modes: bool = False, upsample: int | None = None
    ) -> Any:
        """The `psf` of an AstroPhot target or model: a `PSFImage` with the pixel taken out.

        With `modes` it is a PSF model, whose `weights` are free and whose `prior(model)` is the
        `constraint` for `LM`. A lower `upsample` is faster, and is enough for extended sources.
        """
        from astrophot import PSFImage

        from pixelpsf.field.astrophot_psf import ModalPSF

        if modes and draw is not None:
            raise InputError("the modes vary the mean PSF; give `draw` or `modes`, not both")
        factor = ASTROPHOT_SAMPLING[self.oversampling] if upsample is None else upsample
        require_range("upsample", factor, *ASTROPHOT_SAMPLINGS, whole=True)
        kernels = partial(
            subpixel_kernels, oversampling=self.oversampling, factor=factor, linear=True
        )
        image = PSFImage(data=kernels(self.image(draw)), upsample=factor)
        return ModalPSF(mean=image, modes=kernels(self.modes)) if modes else image
