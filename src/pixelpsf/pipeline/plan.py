"""From a job to what has to be done. Whatever would fail for every frame fails here, before the
folder is touched."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

from pixelpsf.io.inputs import find_files, is_results_folder
from pixelpsf.options.priors import AUTOMATIC
from pixelpsf.pipeline.claim import claim_folder, warn_of_unused_settings
from pixelpsf.pipeline.grouping import describe, group_exposures
from pixelpsf.pipeline.job import Job
from pixelpsf.pipeline.mosaic import mosaic_name, require_fitting_mosaic
from pixelpsf.pipeline.pixels import remember_maps
from pixelpsf.pipeline.requests import Requests
from pixelpsf.pipeline.series import Series, reference_named
from pixelpsf.pipeline.sources import choose_sources, name_frames
from pixelpsf.pipeline.stored import Frames
from pixelpsf.prior.prior import usable_device
from pixelpsf.prior.storage import load_prior
from pixelpsf.results.folder import Run
from pixelpsf.tables.positions import Positions, read_positions
from pixelpsf.templates.stdpsf import read_grid


@dataclass(frozen=True, eq=False)
class Plan:
    """What a job has to do.

    Attributes
    ----------
    sources : dict[str, Path]
        The file of each of the run's frames; `mine` are this shard's.
    listed : Positions or None
        The table of `stars=`.
    mosaics : list[str]
        The names of those that requests are about, in place of the frames.
    only_requests : bool
        Whether the folder is only asked about, and no frame is worked on.
    """

    job: Job
    results: Run
    frames: Frames
    sources: dict[str, Path]
    mine: list[str]
    listed: Positions | None
    requests: Requests
    mosaics: list[str]
    only_requests: bool


def make_plan(job: Job) -> Plan:
    revisited = None
    if is_results_folder(job.input):
        revisited = Run.open(str(job.input), job.device, trust_code=job.trust_code)
    sources = _sources(job, revisited)
    mine = list(sources)[job.shard :: job.n_shards]
    mosaics = [mosaic_name(job)] if job.mosaic else revisited.mosaics if revisited else []
    only_requests = revisited is not None and job.has_requests
    described = cache(lambda: describe(sources, job.calibration))

    reference = reference_named(job.reference, list(sources))
    listed = None if job.stars is None else read_positions(job.stars, len(sources) > 1)
    requests = Requests.of(job, prefer_sky=len(mosaics or sources) > 1)
    if job.library is not None and not Path(job.library).is_dir():
        read_grid(job.library)
    if job.mosaic and (job.mosaic.exists() or not revisited or mosaics[0] not in revisited.mosaics):
        require_fitting_mosaic(job, described())
    in_place = revisited is not None and revisited.folder.resolve() == job.output.resolve()
    if revisited is not None and (only_requests or in_place):
        results = revisited
        warn_of_unused_settings(job, results)
    else:
        usable_device(job.device)
        if job.prior not in AUTOMATIC:
            load_prior(job.prior, trust_code=job.trust_code)
        together = job.together and len(sources) > 1
        results = claim_folder(job, sources, mine, group_exposures(described()) if together else [])
        remember_maps(job, results)
        mosaics = mosaics if job.mosaic else []
    frames = Frames(results, job.library)
    requests.claim(results, mosaics, Series(frames, list(sources), reference))
    return Plan(job, results, frames, sources, mine, listed, requests, mosaics, only_requests)


def _sources(job: Job, revisited: Run | None) -> dict[str, Path]:
    if revisited is not None:
        return name_frames(find_files(revisited.folder / "cutouts"))
    begun = Run.open(job.output).frames if is_results_folder(job.output) else []
    return choose_sources(job.input, set(begun), job.mosaic)
