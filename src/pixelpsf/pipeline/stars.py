"""From an image to its prior and its vetted stars. The command and `fit_image` share this."""

from dataclasses import replace

import numpy as np
from astropy.table import Table

from pixelpsf.auto.choice import Choice, choose_prior
from pixelpsf.errors import InputError
from pixelpsf.frames.dataset import CutoutDataset, PriorUsed
from pixelpsf.frames.frame import Frame
from pixelpsf.frames.geometry import Geometry
from pixelpsf.options.priors import DEFAULT_PRIOR
from pixelpsf.options.sampling import Selection
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import load_prior
from pixelpsf.stars.candidates import TEXT
from pixelpsf.stars.flagged import flagged_cores
from pixelpsf.stars.selection import select_stars
from pixelpsf.stars.width import stellar_fwhm

# Sources are still catalogued where nothing tells the PSF; this width in pixels detects them.
_NOMINAL_FWHM = 3.0
# A camera's prior gives way if it finds no star, and at least this many sources share one shape.
_CONVINCING_STARS = 5


def given(prior: Prior, name: str) -> Choice:
    return Choice(prior, name, "It was asked for.")


def find_stars(
    frame: Frame,
    wanted: Choice | str,
    selection: Selection,
    listed: Table | None = None,
    device: str = "cpu",
) -> tuple[CutoutDataset, Prior]:
    """A frame's cutouts, and the prior that vetted them. `wanted` may be one of `AUTOMATIC`."""
    cores = flagged_cores(frame, listed)

    def select(choice: Choice, starless: bool = False) -> tuple[CutoutDataset, Prior]:
        prior = choice.prior.to(device)
        dataset = select_stars(frame, prior, selection, listed, starless)
        used = _record(choice, starless)
        return replace(dataset, prior=used, flagged_cores=cores, flags=frame.flags), prior

    if isinstance(wanted, Choice):
        return select(wanted)
    geometry = _usual_geometry(frame.geometry)
    choice = choose_prior(
        frame.exposure, geometry, lambda: stellar_fwhm(frame, listed), generic=wanted == "generic"
    )
    if choice is None:
        return select(_generic(frame, _NOMINAL_FWHM), starless=listed is None)
    dataset, prior = select(choice)
    # A frame that was defocused, or blurred to match another, is no longer its camera's.
    generic = dataset.prior and dataset.prior.generic
    suspect = not dataset.cutouts and listed is None and not generic
    if suspect and not cores and (fwhm := stellar_fwhm(frame, fewest=_CONVINCING_STARS)):
        reason = (
            f"A generic family, since the stars (FWHM {fwhm:.1f} pixels) do not fit {choice.name}."
        )
        return select(replace(_generic(frame, fwhm), reason=reason))
    return dataset, prior


def _usual_geometry(chips: dict[int, Geometry]) -> Geometry:
    """A middle chip's, since WFPC2's first has other pixels than the rest."""
    return chips[sorted(chips)[len(chips) // 2]]


def _generic(frame: Frame, fwhm: float) -> Choice:
    choice = choose_prior(
        frame.exposure, _usual_geometry(frame.geometry), lambda: fwhm, generic=True
    )
    assert choice is not None
    return choice


def _record(choice: Choice, starless: bool) -> PriorUsed:
    prior = choice.prior
    if starless:
        reason = "No prior suits it, since the camera is not a known one and no star was found."
        return PriorUsed("none", reason, prior.sha256)
    return PriorUsed(choice.name, choice.reason, prior.sha256, prior.fwhm)


def reuse_stars(
    dataset: CutoutDataset, wanted: Choice | str, limit: int | None
) -> tuple[CutoutDataset, Prior]:
    """The brightest `limit` stars of a stored dataset, and the prior to sample them with."""
    used = dataset.prior
    if isinstance(wanted, Choice):
        choice = wanted
    else:
        geometry = _usual_geometry(dataset.geometry)
        fwhm = (used.fwhm or _NOMINAL_FWHM) if used else None
        chosen = choose_prior(
            dataset.exposure,
            geometry,
            lambda: fwhm,
            wanted == "generic" or bool(used and used.generic),
        )
        choice = chosen or Choice(load_prior(), DEFAULT_PRIOR, "The dataset names no camera.")
    for cutout in dataset.cutouts.values():
        if cutout.raster != choice.prior.raster:
            raise InputError(
                f"its cutouts are {cutout.raster.cutout_size} pixels wide, and the prior takes "
                f"{choice.prior.cutout_size}; give the frame itself"
            )
    candidates = dataset.candidates.copy()
    rows = dataset.brightest_first(dataset.cutouts)
    candidates["status"] = candidates["status"].astype(TEXT)
    candidates["status"][np.array(rows[limit or len(rows) :], int)] = "not_selected"
    cutouts = {row: dataset.cutouts[row] for row in sorted(rows[:limit])}
    record = _record(choice, dataset.starless and not isinstance(wanted, Choice))
    return replace(dataset, candidates=candidates, cutouts=cutouts, prior=record), choice.prior
