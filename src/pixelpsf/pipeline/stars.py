"""From an image to its prior and its stars' cutouts. The command and `fit_image` share this."""

from dataclasses import replace

import numpy as np
from astropy.table import Table

from pixelpsf.auto_prior.choice import Choice, camera_prior, generic_prior, image_prior, wide_prior
from pixelpsf.errors import InputError, Progress, silent
from pixelpsf.images.dataset import WIDE_PRIOR, CutoutDataset, PriorUsed
from pixelpsf.images.frame import Frame
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.status import TEXT, Status
from pixelpsf.numerics.threads import inference_context
from pixelpsf.options.priors import DEFAULT_PRIOR
from pixelpsf.options.sampling import Selection
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import load_prior
from pixelpsf.psf.raster import FINE, Array
from pixelpsf.scene.candidates import places_of
from pixelpsf.scene.fitting import Expectation
from pixelpsf.scene.flagged import flagged_cores
from pixelpsf.scene.noise import with_star_noise
from pixelpsf.scene.seed import FEW_TILES, find_seed, sharpest
from pixelpsf.scene.selection import Selected, select_stars

# Sources are still catalogued where nothing tells the PSF; this width in pixels detects them.
_NOMINAL_FWHM = 3.0
# The PSFs at this many stars stand for all that an image shows.
_EXAMPLES = 12
# Below this signal to noise, of all stars together, the wide family knows more than they show.
_SHOWS_ITS_SHAPE = 300


def given(prior: Prior, name: str) -> Choice:
    return Choice(prior, name, "It was asked for.")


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

    Parameters
    ----------
    frame : Frame
        As from `read_frame`.
    wanted : Choice or str
        A prior, or "auto" or "generic".
    selection : Selection
        The options of detection.
    listed : Table, optional
        The `chip` and 0-based `x` and `y` of stars, in place of detection.
    device : str
        The prior's torch device.
    progress : callable
        Is told each stage as it begins.

    Returns
    -------
    dataset : CutoutDataset
        Every candidate, and the stars' pixels.
    prior : Prior
        The one to sample them with.
    """
    places = None if listed is None else places_of(listed)
    choice, expected, notes = _expect(frame, wanted, places, progress)
    starless, psfs = expected is None, None
    if expected is None:
        nominal = generic_prior(_NOMINAL_FWHM, FINE, "no star tells its width")
        expected, starless = Expectation.of_library(nominal.prior, frame), listed is None
        choice = nominal if starless else choice

    progress("finding sources")
    selected = select_stars(frame, expected, selection, listed, progress)
    if starless:
        statuses = selected.candidates["status"]
        statuses[np.isin(statuses, (Status.OK, Status.NOT_SELECTED))] = Status.EXTENDED
        selected = Selected(selected.candidates)
    sound = [row for row in selected.stars if not selected.candidates["note"][row]]
    sound = sound or list(selected.stars)
    at_stars = expected.psf.basis[:1]
    if selected.population is not None and sound:
        psf = selected.population.scene.psf
        psf = psf.denoised() if isinstance(choice, str) else psf
        at_stars = psf.at(places_of(selected.candidates[sound[:48]]))
    if isinstance(choice, str):
        progress("making a prior for its stars")
        psfs = at_stars[:_EXAMPLES].clip(0).astype(np.float32)
        faint = sound and np.linalg.norm(selected.candidates["snr"][sound]) < _SHOWS_ITS_SHAPE
        choice = (wide_prior if faint else image_prior)(psfs, expected.psf.raster, choice)
        starless = not sound
    prior = choice.prior.to(device)

    if sound:
        progress("calibrating the noise")
        frame = with_star_noise(frame, [selected.stars[row] for row in sound], at_stars, prior)
    dataset = CutoutDataset(
        exposure=frame.exposure,
        geometry=frame.geometry,
        previews=frame.previews(),
        candidates=selected.candidates,
        cutouts={row: selected.stars[row].cutout(frame) for row in sorted(selected.stars)},
        noise=frame.noise_summary(),
        prior=_record(choice, starless),
        notes=(*frame.notes, *notes),
        flagged_cores=flagged_cores(frame, places),
        flags=frame.flags,
        psfs=psfs,
    )
    return dataset, prior


def _expect(
    frame: Frame, wanted: Choice | str, listed: Array | None, progress: Progress
) -> tuple[Choice | str, Expectation | None, list[str]]:
    """The camera's library if the stars agree with it, and otherwise the stars' own stack.

    Returns the prior, or why the image must give it; the first PSF, if any; and notes.
    """
    geometry, choice = _usual_geometry(frame.geometry), wanted
    if isinstance(wanted, str):
        progress("loading its camera's prior, which is built on first use")
        generic = wanted == "generic"
        choice = "it was asked for" if generic else camera_prior(frame.exposure, geometry)
    progress("looking for its first stars")
    if isinstance(choice, str):
        if (seed := find_seed(frame, sharpest(frame), listed, None)) is not None:
            return choice, Expectation.of_seed(seed, frame, None), []
        if wanted != "generic":
            choice = camera_prior(frame.exposure, geometry, guess=True)
        known = None if isinstance(choice, str) else Expectation.of_library(choice.prior, frame)
        return choice, known, []
    library = Expectation.of_library(choice.prior, frame)
    seed = find_seed(frame, library.flanks, listed, FEW_TILES)
    if seed is None or not seed.overrules(library.psf):
        return choice, library, []
    cause = f"the stars do not fit {choice.name}"
    if isinstance(wanted, Choice):
        return choice, Expectation.of_seed(seed, frame, choice.prior), [f"{cause}; try prior=auto"]
    note = f"{cause}, as if trailed, defocused or blurred, so their own shape overrules the library"
    return cause, Expectation.of_seed(seed, frame, None), [note]


def _usual_geometry(chips: dict[int, Geometry]) -> Geometry:
    """A middle chip's, since WFPC2's first has other pixels than the rest."""
    return chips[sorted(chips)[len(chips) // 2]]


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
    raster = next((cutout.raster for cutout in dataset.cutouts.values()), FINE)
    choice, used = wanted, dataset.prior
    if isinstance(wanted, str):
        choice = "it was asked for" if wanted == "generic" else "its stars were chosen with it"
        if wanted != "generic" and not (used and used.generic):
            choice = camera_prior(dataset.exposure, _usual_geometry(dataset.geometry), guess=True)
    if isinstance(choice, str):
        if dataset.psfs is not None:
            wide = used is not None and used.name.startswith(WIDE_PRIOR)
            choice = (wide_prior if wide else image_prior)(dataset.psfs, raster, choice)
        elif used is not None:
            choice = generic_prior(used.fwhm or _NOMINAL_FWHM, raster, choice)
        else:
            choice = Choice(load_prior(), DEFAULT_PRIOR, "The dataset names no camera.")
    if dataset.cutouts and raster != choice.prior.raster:
        raise InputError(
            f"its cutouts are {raster.cutout_size} pixels wide, and the prior takes "
            f"{choice.prior.cutout_size}; give the frame itself"
        )
    candidates = dataset.candidates.copy()
    rows = dataset.brightest_first(dataset.cutouts)
    candidates["status"] = candidates["status"].astype(TEXT)
    candidates["status"][np.array(rows[limit or len(rows) :], int)] = Status.NOT_SELECTED
    cutouts = {row: dataset.cutouts[row] for row in sorted(rows[:limit])}
    record = _record(choice, dataset.starless and not isinstance(wanted, Choice))
    return replace(dataset, candidates=candidates, cutouts=cutouts, prior=record), choice.prior
