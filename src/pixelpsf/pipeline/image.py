"""The front door in Python."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from pixelpsf.checking.verdict import judge_frame
from pixelpsf.errors import require_range, warn
from pixelpsf.field.base import Field
from pixelpsf.field.joint import joint_fields
from pixelpsf.files import PathLike, fits_stem
from pixelpsf.frames.calibration import read_frame
from pixelpsf.frames.planes import Source
from pixelpsf.inference.posterior import sample_posterior
from pixelpsf.options.calibration import Calibration, Map
from pixelpsf.options.priors import AUTOMATIC
from pixelpsf.options.sampling import MAX_DRAWS, Sampler, Selection
from pixelpsf.pipeline.catalog import catalog, summarise_each
from pixelpsf.pipeline.stars import find_stars, given
from pixelpsf.pipeline.stored import described, member_of
from pixelpsf.pipeline.suitability import frame_notes
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import load_prior
from pixelpsf.results.tables import labelled
from pixelpsf.tables.positions import as_positions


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
    """Find an image's stars, and infer its PSF everywhere. No results are written.

    The options are those of `sample.py`.

    Args:
        image: a FITS file, an array, a `CCDData` or `NDData`, an HDU or an `HDUList`.
        error, variance, weight: at most one; an array, or a file. A weight is an inverse variance
            up to a factor. With none, the image's own is read, or the noise is inferred.
        mask: non-zero where a pixel is bad.
        channel: "green", "red" or "blue" of a colour sensor's frame or an RGB cube; or the 0-based
            plane of any cube.
        stars: in place of detection: a position table or its file, or rows of 0-based (x, y).
        prior: "auto", "generic", a shipped prior's name, a path, or a `Prior`.

    Returns:
        The joint field. Its `catalog` has every candidate, its `verdict` says whether it can be
        trusted, and its `noise` and `prior_reason` say what was inferred and chosen.

    Raises:
        InputError: if the image cannot be used, or has neither stars nor a known camera.
    """
    require_range("n_samples", n_samples, 1, MAX_DRAWS, whole=True)
    sampler = Sampler(sampler) if isinstance(sampler, str) else sampler
    selection, positions = Selection(max_stars=max_stars), None
    options = Calibration(
        *(exposure_time, read_noise, gain, saturation, camera, filter),
        *(error, variance, weight, mask, usable_dq, calibrate_noise),
        channel=channel,
        bayer=bayer,
    )
    if stars is not None:
        positions = as_positions(stars)
    if isinstance(prior, Prior):
        wanted: Any = given(prior, "given")
    else:
        wanted = prior if prior in AUTOMATIC else given(load_prior(prior), str(prior))

    name = fits_stem(image) if isinstance(image, str | os.PathLike) else "image"
    frame = read_frame(image, options)
    names, listed = {name, frame.exposure.rootname}, None
    if positions is not None:
        listed = positions.on_frame(names, frame.geometry, frame.exposure, chip)
    dataset, chosen = find_stars(frame, wanted, selection, listed, device)
    dataset.require_a_psf()

    sample = partial(
        sample_posterior, prior=chosen, n_samples=n_samples, seed=seed, sampler=sampler
    )
    summaries, failures = summarise_each(
        [*dataset.cutouts], lambda row: sample(dataset.cutouts[row])
    )
    rows = [row for row in dataset.field_rows if row in summaries]
    notes = frame_notes(dataset, chosen, [summaries[row] for row in rows])
    (field,) = joint_fields([member_of(dataset)], chosen, n_samples, seed, sampler)
    field.verdict = judge_frame(dataset, field, dataset.field_rows, notes, np.zeros((0, 3)))
    for warning in field.verdict.warnings:
        warn(warning)
    field.catalog = labelled(catalog(dataset, summaries, failures), name, dataset.exposure.unit)
    return described(field, dataset)
