"""`fit_image`: from one image's pixels to its PSF, in memory."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table

from pixelpsf.analysis.diagnostics import build_catalog, summarise_stars
from pixelpsf.analysis.stars import find_stars, user_prior
from pixelpsf.analysis.stored import complete_field, exposure_stars
from pixelpsf.analysis.verdicts import frame_notes
from pixelpsf.errors import require_range, warn
from pixelpsf.field.base import Field
from pixelpsf.field.joint import joint_fields
from pixelpsf.field.validation.verdict import judge_frame
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.image_file import Source
from pixelpsf.images.options import Calibration, Map
from pixelpsf.images.tables.positions import as_positions
from pixelpsf.inference.options import MAX_DRAWS
from pixelpsf.inference.posterior import Posterior, sample_posterior
from pixelpsf.inference.samplers import Sampler
from pixelpsf.io.files import PathLike, fits_stem
from pixelpsf.prior.names import AUTOMATIC_PRIORS
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import load_prior
from pixelpsf.results.tables import label_table
from pixelpsf.scene.options import Selection


def fit_image(
    image: Source,
    *,
    error: Map | None = None,
    variance: Map | None = None,
    weight: Map | None = None,
    mask: Map | None = None,
    stars: PathLike | Table | Any = None,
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
) -> Field:
    """Find an image's stars, and infer its PSF everywhere.

    This is what `pixelpsf-sample` does for one image, and its options have the same names.
    It writes no files.

    Parameters
    ----------
    image : str, Path, ndarray, CCDData, NDData, HDU or HDUList
        A FITS file, or pixels indexed [y, x]. Only this is needed.
    error, variance, weight : ndarray or str, optional
        At most one: an array or a file, in the image's unit or its square. A weight is an inverse
        variance up to a factor. With none, the image's own is read, or the noise is inferred.
    mask : ndarray or str, optional
        Non-zero where a pixel is bad.
    stars : str, Table, SkyCoord or array_like, optional
        In place of detection: a position table or its file, or rows of 0-based (x, y).
    prior : str, Path or Prior
        "auto", "generic", a shipped prior's name, or a prior or its file.
    camera, filter : str, optional
        Such as "wfc3_ir" and "F160W", where the header does not say.
    gain : float, optional
        Electrons per unit of the image.
    read_noise : float, optional
        In electrons.
    exposure_time : float, optional
        In seconds.
    saturation : float, optional
        Pixels above it are masked. In electrons if they are known, else in the image's unit.
    usable_dq : int or list of int, optional
        Data-quality bits to ignore.
    calibrate_noise : bool
        If false, the error map is taken as it is.
    channel : str or int
        "green", "red" or "blue" of a colour sensor's frame or an RGB cube; or the 0-based plane of
        any cube.
    bayer : str or bool, optional
        The sensor's pattern, such as "RGGB", or false if it has none.
    chip : int, optional
        The CCDCHIP of `stars` that name none.
    max_stars : int, "auto" or None
        How many of the best stars to use; None for all.
    sampler : Sampler or str
        How draws are made.
    n_samples : int
        How many PSFs to draw.
    seed : int
        Fixes the draws.
    device : str
        A torch device, or "auto" for a CUDA GPU if there is one.

    Returns
    -------
    Field
        Its `verdict` says whether it can be trusted, and its `catalog` has every candidate.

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
    require_range("n_samples", n_samples, 1, MAX_DRAWS, whole=True)
    sampler = Sampler(sampler) if isinstance(sampler, str) else sampler
    selection = Selection(max_stars=max_stars)
    options = Calibration(
        exposure_time=exposure_time,
        read_noise=read_noise,
        gain=gain,
        saturation=saturation,
        camera=camera,
        filter=filter,
        error=error,
        variance=variance,
        weight=weight,
        mask=mask,
        usable_dq=usable_dq,
        calibrate_noise=calibrate_noise,
        channel=channel,
        bayer=bayer,
    )
    positions = None if stars is None else as_positions(stars)
    if isinstance(prior, Prior):
        wanted: Any = user_prior(prior, "given")
    else:
        wanted = prior if prior in AUTOMATIC_PRIORS else user_prior(load_prior(prior), str(prior))

    # Read the pixels, with their mask and noise.
    name = fits_stem(image) if isinstance(image, str | os.PathLike) else "image"
    frame = read_frame(image, options)
    names, listed = {name, frame.exposure.rootname}, None
    if positions is not None:
        listed = positions.on_frame(names, frame.geometry, frame.exposure, chip)

    # Choose the prior, and cut out the stars, less their neighbours.
    dataset, prior = find_stars(frame, wanted, selection, listed, device)
    dataset.require_a_psf()

    # Sample each star by itself, for the catalogue and to see whether the prior suits it.
    def posterior_of(row: int) -> Posterior:
        cutout = dataset.cutouts[row]
        return sample_posterior(cutout, prior, n_samples=n_samples, seed=seed, sampler=sampler)

    summaries, failures = summarise_stars(list(dataset.cutouts), posterior_of)
    catalog = label_table(build_catalog(dataset, summaries, failures), name, dataset.exposure.unit)
    sampled = [summaries[row] for row in dataset.field_rows if row in summaries]
    notes = frame_notes(dataset, prior, sampled)

    # Fit one PSF field to all stars' pixels, and test it by predicting each from the others.
    (field,) = joint_fields([exposure_stars(dataset)], prior, n_samples, seed, sampler)
    verdict = judge_frame(dataset, field, dataset.field_rows, notes, np.zeros((0, 3)))
    for warning in verdict.warnings:
        warn(warning)
    return replace(complete_field(field, dataset), verdict=verdict, catalog=catalog)
