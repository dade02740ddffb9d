"""`PSFDraws`: the posterior of the PSF at one position, with its files and exports."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import Table
from numpy.typing import ArrayLike

from pixelpsf.errors import InputError, require_choice, require_range
from pixelpsf.io.files import PathLike
from pixelpsf.io.fits import open_fits, write_fits
from pixelpsf.psf.exports import PSF_FORMATS, exporter
from pixelpsf.psf.exports._images import position_cards
from pixelpsf.psf.grid import Array, PSFGrid
from pixelpsf.psf.growth import flux_within, growth_radii
from pixelpsf.psf.headers import Origin, image_extension, require_kind
from pixelpsf.psf.kernels import pixel_kernels, subpixel_kernels
from pixelpsf.psf.matching import matching_kernel
from pixelpsf.psf.modes import modes_of_draws, residual_modes, sketch_modes
from pixelpsf.psf.photutils_models import unique_subclass

# Samples per pixel for lenstronomy. It shifts its kernel by linear interpolation, which at 4
# samples per pixel would cause errors of 1.5% of the peak.
_LENSTRONOMY_SAMPLING = 7
# Samples per pixel for AstroPhot, by the PSF's oversampling. AstroPhot interpolates linearly too,
# but its time for a galaxy grows as the square of the sampling.
_ASTROPHOT_SAMPLING = {4: 6, 2: 3, 1: 2}
# The header keywords for the elements of `pixel_matrix`, and their comments.
_MATRIX_CARDS = {
    f"{sky.upper()}_{axis.upper()}": f"[arcsec] offset to the {sky} per pixel in {axis}"
    for sky in ("east", "north")
    for axis in "xy"
}


@dataclass(frozen=True, eq=False)
class PSFDraws:
    """Posterior draws of the PSF at one position, with exports to other tools.

    Get them from `Field.at` or `read_psf`. The mean of the draws is the best estimate of the PSF,
    and their scatter is its uncertainty. In every export, the flux of a source is its flux within
    `norm_radius`, and the tool's default rendering gives the correct pixel values.

    Attributes
    ----------
    psf : ndarray
        Effective PSFs (n, 127, 127), indexed [draw, y, x] and centred on [63, 63], unless another
        size was asked for. They include the pixel's response. Their samples within `norm_radius`
        sum to `oversampling` squared.
    norm_radius : float
        The radius in pixels within which the PSF has unit flux.
    chip : int
        The CCDCHIP of the position.
    x, y : float
        The position, in 0-based pixels of that chip's array.
    oversampling : int
        Samples per pixel: 4, or fewer for wide PSFs.
    modes : ndarray
        (k, 127, 127). The posterior is `image() + sum(z[k] * modes[k])`, with standard normal z.
    enclosed : float
        The fraction of a source's total flux that lies within `norm_radius`; NaN if unknown.
    origin : Origin
        The provenance, which `write` puts in the file's header.
    growth : ndarray
        Each draw's curve of growth out to infinite radius, as a table for `encircled_energy`. It is
        empty if the wings are unknown.
    pixel_matrix : ndarray or None
        (2, 2), from an offset (x, y) in pixels to arcsec east and north. None without a WCS.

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
    origin: Origin = field(default_factory=Origin, repr=False)
    growth: Array = field(default_factory=lambda: np.zeros((0, 0)), repr=False)
    pixel_matrix: Array | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.modes.shape[1:] != self.psf.shape[1:]:
            object.__setattr__(self, "modes", modes_of_draws(self.psf))
        origin = replace(self.origin, norm_radius=self.norm_radius, oversampling=self.oversampling)
        object.__setattr__(self, "origin", origin)

    def _repr_png_(self) -> bytes:
        from pixelpsf.psf.plotting import Portrait  # Matplotlib is slow to import.

        return Portrait("", self.psf, self.oversampling).png()

    @property
    def outside(self) -> float:
        """The fraction of a source's total flux that lies beyond the array."""
        return float(np.maximum(1 - self.enclosed * self.image().sum() / self.oversampling**2, 0))

    @property
    def fwhm(self) -> float:
        """The FWHM of the mean PSF in pixels, from the area above half of its maximum."""
        psf_grid, mean = PSFGrid(self.oversampling), self.image()
        shape = psf_grid.core_shape(mean)
        return shape.fwhm if shape else psf_grid.fwhm(mean)

    def encircled_energy(self, radii: ArrayLike) -> Array:
        """Compute each draw's fraction of a source's total flux within circles around its centre.

        The PSF includes the pixel's response, so these are the fractions that aperture photometry
        measures on the image. Their spread includes the uncertainty of the wings.

        Parameters
        ----------
        radii : float or array_like
            In pixels. They may lie beyond the array.

        Returns
        -------
        ndarray
            (draws, radii), from 0 to 1.

        Raises
        ------
        InputError
            If the total flux is unknown, or if a radius lies beyond the array of a PSF that was
            written without its curve of growth.

        Examples
        --------
        >>> draws = pixelpsf.read_psf("results/psfs/image_0.fits")
        >>> draws.encircled_energy([2, 10, 50]).shape
        (32, 3)
        """
        radii = _checked_radii(radii)
        edge = self.psf.shape[-1] // 2 / self.oversampling
        if len(self.growth) == len(self.psf):
            # The samples give the core, and the table gives the wings and the total flux.
            edge, table = min(edge, self.norm_radius), growth_radii(PSFGrid(self.oversampling))
            at = np.append(radii, edge)
            core = flux_within(self.psf, np.minimum(at, edge), self.oversampling)
            wings = np.array([np.interp(np.maximum(at, edge), table, each) for each in self.growth])
            return (wings * core / core[:, -1:])[:, :-1]
        if np.isnan(self.enclosed):
            raise InputError(
                "this PSF's total flux is unknown, since it has no value of `enclosed`"
            )
        if (radii > edge).any():
            raise InputError(
                f"this PSF ends at a radius of {edge:g} pixels, and has no curve of growth; ask "
                f"its field for one with size={2 * np.ceil(radii.max()) + 1:.0f} or psf_size="
            )
        return self.enclosed * flux_within(self.psf, radii, self.oversampling)

    def matching_kernel(self, target: "PSFDraws | ArrayLike") -> Array:
        """Draw the convolution kernel that turns this PSF into another.

        There is a warning, with the noise amplification, if the target is sharper than this PSF.

        Parameters
        ----------
        target : PSFDraws, array_like or float
            Another posterior; or the image of a centred star on this PSF's pixels, with odd sides;
            or a Gaussian's FWHM in pixels. If two posteriors both come from images with a WCS,
            their pixel scales and orientations are allowed for.

        Returns
        -------
        ndarray
            Draws (n, side, side) on this PSF's image pixels, each with unit sum. Their mean is the
            best estimate.

        Examples
        --------
        >>> kernels = pixelpsf.read_psf("results/psfs/image_0.fits").matching_kernel(4.0)
        >>> kernels.shape, round(float(kernels[0].sum()), 6)
        ((32, 31, 31), 1.0)
        """
        theirs, transform = getattr(target, "pixel_matrix", None), None
        if theirs is not None and self.pixel_matrix is not None:
            transform = np.linalg.solve(theirs, self.pixel_matrix)
        return matching_kernel(self, target, transform)

    def write(self, path: PathLike, format: str = "draws") -> None:
        """Write the PSF to a FITS file, as `pixelpsf-sample` does, replacing any existing file.

        Parameters
        ----------
        path : str or Path
            The file. For "imfit", an oversampled copy is written beside it, with `_overpsf` added
            to its name.
        format : {"draws", "kernel", "galfit", "imfit", "psfex"}
            "draws" keeps the whole posterior, and `read_psf` reads it back. The other formats hold
            the mean PSF; "kernel" has it on the image's own pixels, with unit sum.

        Examples
        --------
        >>> draws = pixelpsf.read_psf("results/psfs/image_0.fits")
        >>> draws.write("psf_for_galfit.fits", format="galfit")
        """
        require_choice("format", format, ("draws", *PSF_FORMATS))
        write = _write_draws if format == "draws" else exporter(format).write_psf
        write(self, Path(path).expanduser())

    def image(self, draw: int | None = None) -> Array:
        """Return one oversampled PSF.

        Parameters
        ----------
        draw : int, optional
            The index of a draw. By default the mean of all draws is used.

        Returns
        -------
        ndarray
            (127, 127) by default, indexed [y, x].
        """
        return self.psf.mean(0, dtype=np.float64) if draw is None else self.psf[draw].astype(float)

    def kernel(self) -> tuple[Array, Array]:
        """Return the image of a star that is centred on a pixel, normalised to unit sum.

        Returns
        -------
        mean : ndarray
            The mean over the draws, on the image's own pixels; (31, 31) by default for HST.
        variance : ndarray
            The variance of each pixel over the draws.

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
        """Propagate the PSF's uncertainty to the parameters of any fit.

        The fit is repeated with the PSF perturbed by one sigma along each mode. To first order the
        covariance is `sum(d d.T)` over the changes `d` of its parameters.

        Parameters
        ----------
        fit : callable
            Takes a `PSFDraws`, fits with its mean in any form, and returns k parameters. It must
            give the same answer to the same PSF, and converge to well within the errors sought.
        n_fits : int
            The maximum number of fits, including the first. More give a less noisy covariance.

        Returns
        -------
        value : ndarray
            (k,), the fit with the mean PSF.
        covariance : ndarray
            (k, k), to be added to the covariance that the fitter reports.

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
            The index of a draw. By default the mean of all draws is used.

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
        """Export to GalSim, with the pixel response deconvolved, since `drawImage` applies it.

        Parameters
        ----------
        draw : int, optional
            The index of a draw. By default the mean of all draws is used.
        pixel_scale : float
            In arcsec. Draw the PSF, or anything convolved with it, at this scale with GalSim's
            default method.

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
        """Export to lenstronomy, at 7 samples per pixel and with the pixel response deconvolved.

        Parameters
        ----------
        draw : int, optional
            The index of a draw. By default the mean of all draws is used.
        error_map : bool
            Whether to add `psf_variance_map`, the draws' variance in each pixel of a unit star. It
            goes only with the mean, since fits of several draws would count it twice.

        Returns
        -------
        dict
            The `kwargs_psf` of lenstronomy.
        """
        if error_map and draw is not None:
            raise InputError(
                "the error map applies only to the mean PSF; give `draw` or `error_map`, not both"
            )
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
        """Export to AstroPhot, with the pixel response deconvolved.

        Parameters
        ----------
        draw : int, optional
            The index of a draw. By default the mean of all draws is used.
        modes : bool
            If true, return a PSF model with free `weights` of the uncertainty modes. Pass its
            `prior(model)` as the `constraint` of AstroPhot's Levenberg-Marquardt fitter, `LM`.
        upsample : int, optional
            Samples per pixel. Fewer than the default are faster, and are enough for extended
            sources.

        Returns
        -------
        astrophot.PSFImage or astrophot.models.PSFModel
            The value for the `psf` argument of an AstroPhot target image or model.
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


def _checked_radii(radii: Any) -> Array:
    """Convert radii to a 1-D array in pixels. Raise InputError if any is not a plain distance."""
    try:
        values = np.atleast_1d(units.Quantity(radii, units.pix, dtype=float).value)
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if values.ndim > 1 or not (values >= 0).all():
        raise InputError(f"radii must be a list of non-negative numbers of pixels, not {radii!r}")
    return values


def _write_draws(draws: PSFDraws, path: Path) -> None:
    """Write the draws, the mean and variance on the image's own pixels, and the PCA modes."""
    primary = draws.origin.primary("psf", draws.psf.shape[-1] // 2)
    primary.header.update(position_cards(draws))
    if np.isfinite(draws.enclosed):
        primary.header.update(
            ENCLOSED=(round(draws.enclosed, 5), "fraction of the total flux within NORMRAD"),
            FLUXOUT=(round(draws.outside, 5), "fraction of the total flux outside the array"),
        )
    if draws.pixel_matrix is not None:
        for (key, comment), value in zip(
            _MATRIX_CARDS.items(), draws.pixel_matrix.flat, strict=True
        ):
            primary.header[key] = value, comment
    kernel, variance = draws.kernel()
    cards = {"OVERSAMP": 1, "PSFCEN": len(kernel) // 2, "PIXINCL": primary.header["PIXINCL"]}
    hdus = [
        primary,
        image_extension("PSF", draws.psf),
        image_extension("KERNEL", kernel, **cards, COMMENT="Mean of the draws; sums to 1."),
        image_extension("KERNEL_VARIANCE", variance, **cards, COMMENT="Variance over the draws."),
        image_extension("MODES", draws.modes, COMMENT="Add to the mean with unit normal weights."),
    ]
    if len(draws.growth) == len(draws.psf):
        radii = growth_radii(PSFGrid(draws.oversampling))
        table = Table({"radius": radii * units.pix, "fraction": draws.growth.T})
        hdus.append(fits.BinTableHDU(table, name="GROWTH"))
    write_fits(path, hdus)


def read_psf(path: PathLike) -> PSFDraws:
    """Read the posterior of the PSF at one position.

    Parameters
    ----------
    path : str or Path
        A file in the `psfs` folder of a run, or one from `PSFDraws.write`.

    Returns
    -------
    PSFDraws
        The posterior draws and their uncertainty modes.

    Examples
    --------
    >>> draws = pixelpsf.read_psf("results/psfs/image_0.fits")
    >>> draws.x, draws.y, draws.psf.shape
    (60.2, 41.7, (32, 127, 127))
    """
    with open_fits(path) as hdus:
        header = require_kind(hdus, "psf")
        growth, matrix = np.zeros((0, 0)), [header.get(key) for key in _MATRIX_CARDS]
        if "GROWTH" in hdus:
            fractions = hdus["GROWTH"].data["fraction"].astype(np.float32)
            growth = fractions.T.reshape(len(hdus["PSF"].data), -1)
        return PSFDraws(
            psf=hdus["PSF"].data.astype(np.float32),
            norm_radius=header["NORMRAD"],
            chip=header["CCDCHIP"],
            x=header["X"],
            y=header["Y"],
            oversampling=header["OVERSAMP"],
            modes=hdus["MODES"].data.astype(np.float32) if "MODES" in hdus else np.zeros(0),
            enclosed=header.get("ENCLOSED", np.nan),
            origin=Origin.from_header(header),
            growth=growth,
            pixel_matrix=None if None in matrix else np.reshape(matrix, (2, 2)),
        )
