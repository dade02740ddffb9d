"""Choosing a frame's prior, finding its stars, and cutting them out."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from pixelpsf.errors import InputError, Progress, silent
from pixelpsf.images.dataset import WIDE_PRIOR, CutoutDataset, PriorUsed
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.frame import Frame
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.packed import PackedCutouts
from pixelpsf.images.status import STATUS_DTYPE, Status
from pixelpsf.numerics.threads import inference_context
from pixelpsf.prior.auto.choice import Choice, camera_prior, generic_prior, image_prior, wide_prior
from pixelpsf.prior.auto.matching import model_halos
from pixelpsf.prior.names import AUTOMATIC_PRIORS, DEFAULT_PRIOR
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import load_prior
from pixelpsf.prior.templates.halo import Rolls
from pixelpsf.psf.grid import FINE, Array
from pixelpsf.scene.candidates import coords_of
from pixelpsf.scene.fitting import InitialPSF
from pixelpsf.scene.flagged import flagged_cores
from pixelpsf.scene.noise import MAX_NOISE_STARS, fit_star_noise
from pixelpsf.scene.options import Selection
from pixelpsf.scene.profiles import bright_stars, measure_profiles
from pixelpsf.scene.seed import CONFIRMATION_TILES, default_sharpness_limits, find_seed
from pixelpsf.scene.selection import SelectedStars, select_stars
from pixelpsf.scene.spikes import find_rolls

# The FWHM in pixels with which sources are detected if neither stars nor the camera give the PSF.
_NOMINAL_FWHM = 3.0
# To limit the run time, an unknown camera's prior is built from the PSFs of this many stars.
_PRIOR_STARS = 12
# If the stars' signal-to-noise ratios sum in quadrature to less than this, their stacked shape is
# too noisy to build a prior from, and the pretrained wide prior is used.
_MIN_SNR_FOR_OWN_SHAPE = 300


def user_prior(prior: Prior, name: str) -> Choice:
    """Wrap a prior that the user chose, for the argument `wanted` of `find_stars`."""
    return Choice(prior, name, "It was asked for.")


def wanted_prior(option: Any, trust_code: bool) -> Choice | str:
    """Load the prior that the option `prior` names. "auto" and "generic" are returned unchanged."""
    if isinstance(option, Prior):
        return user_prior(option, "given")
    if isinstance(option, Choice) or option in AUTOMATIC_PRIORS:
        return option
    return user_prior(load_prior(option, trust_code=trust_code), Path(option).name)


@inference_context()
def find_stars(
    frame: Frame,
    wanted: Choice | str,
    selection: Selection,
    listed: Table | None = None,
    device: str = "cpu",
    progress: Progress = silent,
) -> tuple[CutoutDataset, Prior]:
    """Choose a frame's prior, find its stars, calibrate its noise on them, and cut them out.

    `wanted` is the user's prior, "auto" or "generic". `listed` has the `chip`, `x` and `y` of stars
    to use in place of detection.
    """
    positions = None if listed is None else coords_of(listed)
    choice, cause, initial, notes = _initial_psf(frame, wanted, positions, progress)
    starless = initial is None and listed is None
    if initial is None:
        nominal = generic_prior(_NOMINAL_FWHM, FINE, "no star was found to measure the FWHM")
        initial = InitialPSF.from_prior(nominal.prior, frame)
        choice = nominal if starless else choice

    progress("finding sources")
    selected = select_stars(frame, initial, selection, listed, progress)
    if starless:
        statuses = selected.candidates["status"]
        statuses[np.isin(statuses, (Status.OK, Status.NOT_SELECTED))] = Status.EXTENDED
        selected = SelectedStars(selected.candidates)
    clean = [row for row in selected.stars if not selected.candidates["note"][row]]
    clean = clean or list(selected.stars)
    star_psfs = initial.psf.basis[:1]
    if selected.population is not None and clean:
        psf = selected.population.scene.psf
        psf = psf.denoised() if choice is None else psf
        star_psfs = psf.at(coords_of(selected.candidates[clean[:MAX_NOISE_STARS]]))

    prior_psfs = None
    if choice is None:
        progress("building a prior from the stars")
        prior_psfs = star_psfs[:_PRIOR_STARS].clip(0).astype(np.float32)
        faint = clean and np.linalg.norm(selected.candidates["snr"][clean]) < _MIN_SNR_FOR_OWN_SHAPE
        choice = (wide_prior if faint else image_prior)(prior_psfs, initial.psf.psf_grid, cause)
        starless = not clean
    prior = choice.prior.to(device)

    if clean:
        progress("calibrating the noise")
        frame = fit_star_noise(frame, [selected.stars[row] for row in clean], star_psfs, prior)
    profiles, rolls = (None, ()) if starless else _measure_wings(frame, selected)
    further = {row: star.cutout(frame) for row, star in sorted(selected.further.items())}
    dataset = CutoutDataset(
        exposure=frame.exposure,
        geometry=frame.geometry,
        previews=frame.previews(),
        candidates=selected.candidates,
        cutouts={row: selected.stars[row].cutout(frame) for row in sorted(selected.stars)},
        noise=frame.noise_summary(),
        prior=_prior_record(choice, starless),
        notes=(*frame.notes, *notes),
        flagged_cores=flagged_cores(frame, positions),
        flags=frame.flags,
        psfs=prior_psfs,
        star_gain=frame.star_gain,
        further=PackedCutouts.of({} if starless else further, frame.exposure.rootname),
        profiles=profiles,
        rolls=rolls,
        survey_psf=frame.survey_psf,
    )
    return dataset, prior


def _measure_wings(frame: Frame, selected: SelectedStars) -> tuple[Table | None, Rolls]:
    """Measure the profiles of bright stars, and their spikes' angles if those are unknown."""
    if selected.population is None:
        return None, ()
    psf, rolls = selected.population.scene.psf, Rolls()
    stars = bright_stars(frame, selected.candidates, psf)
    halos = model_halos(frame.exposure, frame.geometry) if len(stars) else {}
    if halos and not (halo := halos[min(halos)]).rolls:
        rolls = find_rolls(frame, stars, psf, halo)
    return measure_profiles(frame, stars, psf), rolls


def _initial_psf(
    frame: Frame, wanted: Choice | str, listed: Array | None, progress: Progress
) -> tuple[Choice | None, str, InitialPSF | None, list[str]]:
    """Make the initial PSF: the prior's mean if the first stars match it, or else their stack.

    Returns the prior (None if it must be built from the stars), the reason why it must be, the
    initial PSF (None if there is neither a prior nor a star), and warnings for the user.
    """
    if not isinstance(wanted, Choice):
        progress("loading the camera's prior, which is built on first use")
    choice, cause = _prior_without_stars(wanted, frame.exposure, frame.geometry, guess=False)
    progress("finding the first stars")
    if choice is None:
        if (seed := find_seed(frame, default_sharpness_limits(frame), listed, None)) is not None:
            return None, cause, InitialPSF.from_seed(seed, frame, None), []
        choice, cause = _prior_without_stars(wanted, frame.exposure, frame.geometry, guess=True)
        initial = None if choice is None else InitialPSF.from_prior(choice.prior, frame)
        return choice, cause, initial, []
    of_prior = InitialPSF.from_prior(choice.prior, frame)
    seed = find_seed(frame, of_prior.limits, listed, CONFIRMATION_TILES)
    if seed is None or not seed.contradicts(of_prior.psf):
        return choice, "", of_prior, []
    cause = f"the stars do not fit {choice.name}"
    if isinstance(wanted, Choice):
        note = f"{cause}; try prior=auto"
        return choice, "", InitialPSF.from_seed(seed, frame, choice.prior), [note]
    note = (
        f"{cause}, as if trailed, defocused or blurred, so a prior was built from the stars instead"
    )
    return None, cause, InitialPSF.from_seed(seed, frame, None), [note]


def _prior_without_stars(
    wanted: Choice | str, exposure: Exposure, chips: dict[int, Geometry], guess: bool
) -> tuple[Choice | None, str]:
    """Return the user's or the camera's prior, or else None and the reason why there is none.

    With `guess`, an unknown passband is assumed to be the camera's usual one.
    """
    if isinstance(wanted, Choice):
        return wanted, ""
    if wanted == "generic":
        return None, "it was asked for"
    # The middle chip is used, since WFPC2's first chip has a different pixel scale.
    found = camera_prior(exposure, chips[sorted(chips)[len(chips) // 2]], guess)
    return (found, "") if isinstance(found, Choice) else (None, found)


def _prior_record(choice: Choice, starless: bool) -> PriorUsed:
    prior = choice.prior
    if starless:
        reason = (
            "There is no suitable prior, since the camera is not a known one and no star was found."
        )
        return PriorUsed("none", reason, prior.sha256)
    return PriorUsed(choice.name, choice.reason, prior.sha256, prior.fwhm)


def reuse_stars(
    dataset: CutoutDataset, wanted: Choice | str, limit: int | None
) -> tuple[CutoutDataset, Prior]:
    """Take the stars of an earlier run's cutout dataset, and choose a prior for them.

    All but the brightest `limit` stars are marked as not selected, and are left out of the field.
    """
    psf_grid = next((cutout.psf_grid for cutout in dataset.cutouts.values()), FINE)
    earlier = dataset.prior
    if wanted == "auto" and earlier and earlier.generic:
        choice, cause = None, "the stars were selected with this prior"
    else:
        choice, cause = _prior_without_stars(wanted, dataset.exposure, dataset.geometry, guess=True)
    if choice is None:
        if dataset.psfs is not None:
            wide = earlier is not None and earlier.name.startswith(WIDE_PRIOR)
            choice = (wide_prior if wide else image_prior)(dataset.psfs, psf_grid, cause)
        elif earlier is not None:
            choice = generic_prior(earlier.fwhm or _NOMINAL_FWHM, psf_grid, cause)
        else:
            choice = Choice(load_prior(), DEFAULT_PRIOR, "The dataset names no camera.")
    if dataset.cutouts and psf_grid != choice.prior.psf_grid:
        raise InputError(
            f"its cutouts are {psf_grid.cutout_size} pixels wide, and the prior takes "
            f"{choice.prior.cutout_size}; give the frame itself"
        )
    candidates = dataset.candidates.copy()
    rows = dataset.brightest_first(dataset.cutouts)
    candidates["status"] = candidates["status"].astype(STATUS_DTYPE)
    candidates["status"][np.array(rows[limit or len(rows) :], int)] = Status.NOT_SELECTED
    cutouts = {row: dataset.cutouts[row] for row in sorted(rows[:limit])}
    record = _prior_record(choice, dataset.starless and not isinstance(wanted, Choice))
    dataset = replace(dataset, candidates=candidates, cutouts=cutouts, prior=record)
    return replace(dataset, further=PackedCutouts()) if limit else dataset, choice.prior
