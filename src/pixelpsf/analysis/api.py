"""`fit_image` and `fit_images`: from pixels to PSF fields, in memory.

As in the command, the options are checked before torch and astropy are loaded.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pixelpsf.analysis.options import Options
from pixelpsf.images.options import Map
from pixelpsf.inference.options import BASELINES
from pixelpsf.io.files import PathLike
from pixelpsf.loading import loading_libraries

if TYPE_CHECKING:
    from pixelpsf.analysis.fields import Fields
    from pixelpsf.field.base import Field
    from pixelpsf.images.image_file import Source
    from pixelpsf.inference.samplers import Sampler
    from pixelpsf.prior.prior import Prior


def fit_image(
    image: Source,
    *,
    error: Map | None = None,
    variance: Map | None = None,
    weight: Map | None = None,
    mask: Map | None = None,
    stars: Any = None,
    prior: PathLike | Prior = "auto",
    camera: str | None = None,
    filter: str | None = None,
    gain: float | None = None,
    read_noise: float | None = None,
    exposure_time: float | None = None,
    saturation: float | None = None,
    usable_dq: int | Sequence[int] | None = None,
    calibrate_noise: bool = True,
    channel: str | int = "green",
    bayer: str | bool | None = None,
    chip: int | None = None,
    max_stars: int | str | None = "auto",
    sampler: Sampler | str = "moment",
    n_samples: int = 32,
    seed: int = 0,
    device: str = "auto",
    trust_code: bool = False,
    neighbours: str = "fit",
    detection: Mapping[str, Any] | None = None,
    field: str = "joint",
    library: PathLike | None = None,
    diagnostics: bool = True,
    baselines: Sequence[str] = BASELINES,
    leave_one_out: bool = True,
    x: float | None = None,
    y: float | None = None,
    ra: float | str | None = None,
    dec: float | str | None = None,
    psf_at: Any = None,
    psf_size: int | None = None,
    measure: Any = None,
    forced: bool = False,
    artificial_stars: int = 0,
    match_to: float | str | None = None,
) -> Field:
    """Find an image's stars, and infer its PSF everywhere.

    This is what `pixelpsf-sample` does for one image, and its options have the same names.
    It writes no files; `run` writes a results folder with a report.

    Parameters
    ----------
    image : str, Path, ndarray, CCDData, NDData, HDU or HDUList
        A FITS file, one of its bands as "file.fits[EXT]", a Roman ASDF file, or pixels indexed
        [y, x]. No other argument is required.
    error, variance, weight : ndarray or str, optional
        A noise map, as an array or a file, in the image's unit or its square. Give at most one. A
        weight is an inverse variance up to a factor. By default the image's own error map is read,
        or the noise is inferred.
    mask : ndarray or str, optional
        Non-zero where a pixel is bad.
    stars : str, Table, SkyCoord or array_like, optional
        The stars to use in place of detection: a position table, its file, or rows of (x, y).
    prior : str, Path or Prior
        "auto", "generic", a shipped prior's name, or a prior or its file.
    camera, filter : str, optional
        Such as "wfc3_ir" and "F160W", where the header does not say.
    gain : float, optional
        Electrons per unit of the image.
    read_noise : float, optional
        The read noise in electrons.
    exposure_time : float, optional
        The exposure time in seconds.
    saturation : float, optional
        The level above which pixels are masked: in electrons if the gain is known, and otherwise in
        the image's unit.
    usable_dq : int or list of int, optional
        Data-quality bits to ignore.
    calibrate_noise : bool
        If false, the error map is used without rescaling.
    channel : str or int
        "green", "red" or "blue" of a colour sensor's frame or an RGB cube; or the 0-based plane of
        any cube.
    bayer : str or bool, optional
        The sensor's pattern, such as "RGGB", or false if it has none.
    chip : int, optional
        The CCDCHIP of positions in tables that have no `chip` column.
    max_stars : int, "auto" or None
        The maximum number of stars to use; None for all.
    sampler : Sampler or str
        "moment", "gaussian", "paper", or a `Sampler`.
    n_samples : int
        The number of PSFs to draw at each position.
    seed : int
        The seed of the random draws.
    device : str
        A torch device, or "auto" for a CUDA GPU if there is one.
    trust_code : bool
        Whether to import and run a prior's network class that is not part of pixelpsf.
    neighbours : {"fit", "mask"}
        Whether the neighbours of each star are subtracted or only masked.
    detection : dict, optional
        Any of `threshold` (peak height in sky sigmas), `min_snr` and `finder`.
    field : {"joint", "weighted_mean", "linear"}
        How the stars are combined. The last two are the paper's methods, and need `diagnostics`.
    library : str or Path, optional
        An STDPSF grid, or a folder of per-frame grids, to use in place of the prior's mean PSFs.
    diagnostics : bool
        If false, the stars are not sampled separately or fitted with the baselines, which is
        faster. The PSFs, the fluxes of targets and the verdict are the same.
    baselines : list of str
        The methods in `Field.comparison`: any of "moffat", "template", "psfex" and "aperture".
    leave_one_out : bool
        If false, the stars are not predicted from each other, and the verdict is "untested".
    x, y : float, optional
        The 0-based position of a target. Its PSF is `Field.psfs[0]`, and the verdict also checks
        that there are stars near it.
    ra, dec : float or str, optional
        The same on the sky, in degrees or in sexagesimal notation.
    psf_at : str, Table, SkyCoord or array_like, optional
        The same for several targets, in any form that `stars` accepts.
    psf_size : int, optional
        The side of the PSFs in `Field.psfs`, in pixels.
    measure : str, Table, SkyCoord or array_like, optional
        Point sources to measure, or "all", as with `Field.measure`. The table is
        `Field.measurements`.
    forced : bool
        Whether the positions in `measure` are held fixed.
    artificial_stars : int
        The number of stars to add and recover, as with `Field.recover_artificial_stars`. The table
        is `Field.artificial_stars`.
    match_to : float or str, optional
        The FWHM in pixels of a Gaussian to which the image's PSF is matched. With `fit_images`, it
        may be the name of a frame instead. The convolved image and its kernel are `Field.matched`.

    Returns
    -------
    Field
        The PSF over the image. Its `verdict` says whether the PSF can be trusted, and its `catalog`
        lists every candidate star.

    Raises
    ------
    InputError
        If the image cannot be used, or has neither stars nor a known camera.

    Examples
    --------
    >>> field = pixelpsf.fit_image("image.fits")
    >>> field.at(x=60.2, y=41.7).psf.shape
    (32, 127, 127)
    """
    keywords = {name: value for name, value in locals().items() if name != "image"}
    options = Options.from_keywords(**keywords)
    with loading_libraries():
        from pixelpsf.analysis.fields import fit_one

    return fit_one(image, options)


def fit_images(
    images: Any,
    *,
    reference: PathLike | int | None = None,
    mosaic: PathLike | None = None,
    together: bool = True,
    drizzle: Mapping[str, Any] | None = None,
    **options: Any,
) -> Fields:
    """Infer the PSFs of several exposures: a time series, a set of dithers, or a mosaic's inputs.

    The stars of all images are found at once, and each field is fitted when it is first used.

    Parameters
    ----------
    images : str, Path or list
        A folder, a glob pattern, or a list of anything that `fit_image` accepts.
    reference : str, Path or int, optional
        The frame that pixel positions refer to, by its name, file or index. The other frames are
        registered to it. The default is the first frame that has stars.
    mosaic : str or Path, optional
        The file of an image that was drizzled from these exposures.
    together : bool
        Whether exposures with the same known camera and filter are fitted jointly.
    drizzle : dict, optional
        Any of the mosaic's `kernel`, `pixfrac` and `weights` that its header lacks.
    **options
        Any option of `fit_image`, applied to every image.

    Returns
    -------
    Fields
        A sequence with a `Field` for each image. Its method `measure` gives light curves, and its
        attribute `mosaic` is the field of the drizzled image.

    Raises
    ------
    InputError
        If an image cannot be read, or the mosaic was not made from these exposures.

    Examples
    --------
    >>> fields = pixelpsf.fit_images([data, data], diagnostics=False)
    >>> fields.measure(stars[:1])["frame"].tolist()
    ['image_0', 'image_1']
    """
    checked = Options.from_keywords(
        reference=reference, mosaic=mosaic, together=together, drizzle=drizzle, **options
    )
    with loading_libraries():
        from pixelpsf.analysis.fields import fit_many

    return fit_many(images, checked)
