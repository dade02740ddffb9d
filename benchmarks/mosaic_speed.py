"""What twenty targets on a mosaic of eight simulated exposures add to the exposures' own time."""

import time
from dataclasses import replace

import numpy as np

from benchmarks.common import F814W, library, show
from benchmarks.mosaic import DITHERS, FOLDER, acs_template, simulate
from pixelpsf.pipeline.job import Job
from pixelpsf.pipeline.mosaic import prepare_mosaic
from pixelpsf.pipeline.requests import Requests
from pixelpsf.pipeline.run import run
from pixelpsf.pipeline.stored import Frames
from pixelpsf.pipeline.subjects import mosaic_subject
from pixelpsf.results.folder import Run
from pixelpsf.simulation.fields import defocused


def mosaic():
    """The stages are timed in one run, as the difference of two runs is lost in their scatter."""
    folder, eight = FOLDER / "speed", [*DITHERS, *((y, -x - 0.1, share) for x, y, share in DITHERS)]
    truths = [defocused(library(F814W[1]), share) for *_, share in eight]
    dithers = [dither[:2] for dither in eight]
    simulate(folder, acs_template(1024), truths, dithers, 20, np.random.default_rng(0))

    job, started = (
        Job(folder / "*_flt.fits", folder / "out", diagnostics=False),
        time.perf_counter(),
    )
    run(job)
    frames = Frames(Run.open(job.output))
    n_stars = frames[frames.results.frames[0]].joint.n_stars
    fitted = time.perf_counter()
    job = replace(job, mosaic=folder / "mosaic.fits", psf_at=folder / "targets.csv")
    subject = mosaic_subject(prepare_mosaic(job, frames), frames, "joint")
    aligned, requests = time.perf_counter(), Requests.of(job, prefer_sky=False)
    requests.answer(subject)
    seconds = np.diff([started, fitted, aligned, time.perf_counter()]).tolist()
    names = f"the exposures ({n_stars} stars)", "aligning", f"{requests.files} targets"
    show("Seconds for a mosaic of eight exposures", [dict(zip(names, seconds, strict=True))])
