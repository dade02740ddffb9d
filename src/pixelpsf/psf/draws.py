"""PSF draws at one place, in the forms that other tools take."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pixelpsf.errors import InputError, require_range
from pixelpsf.psf.grid import Array
from pixelpsf.psf.kernels import pixel_kernels, subpixel_kernels
from pixelpsf.psf.modes import modes_of_draws, residual_modes, sketch_modes
from pixelpsf.psf.photutils_models import unique_subclass

# Cells per pixel. lenstronomy shifts its kernel linearly, which at 4 would cost 1.5% of the peak.
_LENSTRONOMY_SAMPLING = 7
# So does AstroPhot, but its galaxies cost as the square of this. The key is the PSF's oversampling.
_ASTROPHOT_SAMPLING = {4: 6, 2: 3, 1: 2}


@dataclass(frozen=True, eq=False)
class PSFDraws:
    """Possible PSFs at one position, and their exports to other tools.

    Get them from `Field.at` or `read_psf`. Their mean is the best estimate, and their scatter is
    its uncertainty. In each export a source of flux F has F within `norm_radius`, and the tool's
    default way of drawing gives the right pixels.

    Attributes
    ----------
    psf : ndarray
        Effective PSFs (n, 127, 127), indexed [draw, y, x] and centred on [63, 63], unless another
        size was asked for. They include the pixel's response. Their samples within `norm_radius`
        sum to `oversampling` squared.
    norm_radius : float
        In pixels.
    chip : int
        The CCDCHIP on which they hold.
    x, y : float
        Where they hold, in 0-based pixels of that chip's array.
    oversampling : int
        Samples per pixel: 4, or fewer for wide PSFs.
    modes : ndarray
        (k, 127, 127). The posterior is `image() + sum(z[k] * modes[k])`, with standard normal z.
    enclosed : float
        The fraction of a source's whole flux that lies within `norm_radius`; NaN if unknown.

    Examples
    --------
    >>> draws = pixelpsf.read_psf("results/psfs/image_0.fits")
    >>> uncertainty = draws.psf.std(axis=0)
    >>> bool(uncertainty.max() < 0.05 * draws.image().max())
    True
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

    def _repr_png_(self) -> bytes:
        from pixelpsf.psf.plotting import Portrait  # Matplotlib is slow to import.

        return Portrait("", self.psf, self.oversampling).png()

    @property
    def outside(self) -> float:
        """The fraction of a source's whole flux that lies beyond the array."""
        return float(np.maximum(1 - self.enclosed * self.image().sum() / self.oversampling**2, 0))

    def image(self, draw: int | None = None) -> Array:
        """Give one oversampled PSF.

        Parameters
        ----------
        draw : int, optional
            Which draw. By default their mean.

        Returns
        -------
        ndarray
            (127, 127) by default, indexed [y, x].
        """
        return self.psf.mean(0, dtype=np.float64) if draw is None else self.psf[draw].astype(float)

    def kernel(self) -> tuple[Array, Array]:
        """Give the PSF on the image's own pixels, as a star at the centre of one with unit sum.

        Returns
        -------
        mean : ndarray
            Of the draws; (31, 31) by default at 4 samples per pixel.
        variance : ndarray
            Over the draws.

        Examples
        --------
        >>> draws = pixelpsf.read_psf("results/psfs/image_0.fits")
        >>> mean, variance = draws.kernel()
        >>> mean.shape, round(float(mean.sum()), 6)
        ((31, 31), 1.0)
        """
        kernels = pixel_kernels(self.psf, self.oversampling)
        kernels /= kernels.sum((1, 2), keepdims=True)
        return kernels.mean(0), kernels.var(0, ddof=min(1, len(kernels) - 1))

    def propagate(
        self, fit: Callable[["PSFDraws"], ArrayLike], n_fits: int = 25
    ) -> tuple[Array, Array]:
        """Fit with the mean PSF, and find what the PSF's uncertainty adds to the errors.

        The fit is repeated with the PSF moved by one sigma in independent ways. To first order the
        covariance is `sum(d d.T)` over the changes `d` of its parameters.

        Parameters
        ----------
        fit : callable
            Takes a `PSFDraws`, fits with its mean in any form, and returns k parameters. It must
            give the same answer to the same PSF, and converge to well within the errors sought.
        n_fits : int
            How many at most, the first included. More give a less noisy covariance.

        Returns
        -------
        value : ndarray
            (k,), the fit with the mean PSF.
        covariance : ndarray
            (k, k), to be added to the fitter's own.

        Examples
        --------
        >>> draws = pixelpsf.read_psf("results/psfs/image_0.fits")
        >>> peak, covariance = draws.propagate(lambda psf: [psf.image().max()])
        >>> covariance.shape
        (1, 1)
        """
        from rich.console import Console
        from rich.progress import track

        require_range("n_fits", n_fits, 2, 100_000, whole=True)
        if len(self.psf) < 2:
            raise InputError("an uncertainty needs at least two draws; raise n_samples")
        modes = np.concatenate([self.modes, residual_modes(self.psf, self.image(), self.modes)])
        moves, console = [0, *sketch_modes(modes, n_fits - 1)], Console(file=sys.stderr)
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
        """Export to photutils.

        Parameters
        ----------
        draw : int, optional
            Which draw. By default their mean.

        Returns
        -------
        photutils.psf.ImagePSF
            With unit flux, at (0, 0).

        Examples
        --------
        >>> draws = pixelpsf.read_psf("results/psfs/image_0.fits")
        >>> draws.to_photutils().oversampling.tolist()
        [4, 4]
        """
        from photutils.psf import ImagePSF

        return unique_subclass(ImagePSF)(self.image(draw), oversampling=self.oversampling)

    def to_galsim(self, draw: int | None = None, pixel_scale: float = 1.0) -> Any:
        """Export to GalSim, with the pixel taken out, since `drawImage` puts it back in.

        Parameters
        ----------
        draw : int, optional
            Which draw. By default their mean.
        pixel_scale : float
            In arcsec. Draw it, or anything convolved with it, at this scale with the default
            method.

        Returns
        -------
        galsim.GSObject
            The PSF.
        """
        import galsim

        fluxes = self.image(draw) / self.oversampling**2
        image = galsim.Image(fluxes, scale=pixel_scale / self.oversampling)
        pixel = galsim.Pixel(pixel_scale)
        return galsim.Convolve(galsim.InterpolatedImage(image), galsim.Deconvolve(pixel))

    def to_lenstronomy(self, draw: int | None = None, *, error_map: bool = False) -> dict[str, Any]:
        """Export to lenstronomy, as an odd kernel of 7 samples per pixel with the pixel taken out.

        Parameters
        ----------
        draw : int, optional
            Which draw. By default their mean.
        error_map : bool
            Whether to add `psf_variance_map`, the draws' variance in each pixel of a unit star. It
            goes only with the mean, since fits of several draws would count it twice.

        Returns
        -------
        dict
            Its `kwargs_psf`.
        """
        if error_map and draw is not None:
            raise InputError("the error map is the mean's; give `draw` or `error_map`, not both")
        if error_map and len(self.psf) < 2:
            raise InputError("an error map needs at least two draws; raise n_samples")
        factor = _LENSTRONOMY_SAMPLING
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
        """Export to AstroPhot, with the pixel taken out.

        Parameters
        ----------
        draw : int, optional
            Which draw. By default their mean.
        modes : bool
            If true it is a PSF model, whose `weights` are free and whose `prior(model)` is the
            `constraint` for `LM`.
        upsample : int, optional
            Samples per pixel. Fewer than the default are faster, and are enough for extended
            sources.

        Returns
        -------
        astrophot.PSFImage or astrophot.models.PSFModel
            The `psf` of a target or a model.
        """
        from astrophot import PSFImage

        from pixelpsf.psf.astrophot_model import ModalPSF

        if modes and draw is not None:
            raise InputError("the modes vary the mean PSF; give `draw` or `modes`, not both")
        factor = _ASTROPHOT_SAMPLING[self.oversampling] if upsample is None else upsample
        require_range("upsample", factor, 1, 16, whole=True)

        def to_kernels(epsfs: Array) -> Array:
            return subpixel_kernels(epsfs, self.oversampling, factor, linear=True)

        image = PSFImage(data=to_kernels(self.image(draw)), upsample=factor)
        return ModalPSF(mean=image, modes=to_kernels(self.modes)) if modes else image
