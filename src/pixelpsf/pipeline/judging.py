"""Each frame's verdict, worked out once, and the run's summary of them."""

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.field.base import Place
from pixelpsf.pipeline.job import Job
from pixelpsf.pipeline.plan import Plan
from pixelpsf.pipeline.stored import StoredFrame
from pixelpsf.pipeline.suitability import reading_notes
from pixelpsf.results.mosaics import read_mosaic
from pixelpsf.results.record import is_aside, read_record
from pixelpsf.validation.summary import StoredVerdict, Summary
from pixelpsf.validation.verdict import Grade, Verdict, judge_frame, judge_mosaic, untested


def judge(job: Job, frame: StoredFrame, targets: list[Place]) -> None:
    """Store a frame's verdict in the job's output, unless it is there."""
    if (record := frame.results.paths(frame.name).record).exists():
        notes = [note for note in read_record(record).notes if not is_aside(note)]
    else:
        notes = reading_notes(frame.dataset, frame.prior)
    key = frame.key(job.method, job.leave_one_out, notes, targets)
    if (stored := StoredVerdict(job.output, frame.name)).read(key) is None:
        stored.write(key, _verdict(job, frame, notes, targets))


def _verdict(job: Job, frame: StoredFrame, notes: list[str], targets: list[Place]) -> Verdict:
    dataset = frame.dataset
    if not dataset.field_rows:
        return untested(dataset, "No star was found, so nothing here tests the PSF.", notes)
    if not job.leave_one_out:
        return untested(dataset, "With leave_one_out=false, no star tests the PSF.", notes)
    try:
        field = frame.core_field(job.method, draws=False)
    except InputError as error:
        return untested(dataset, f"There is no field to test: {error}.", notes)
    places = np.reshape(targets, (-1, 3))
    return judge_frame(dataset, field, frame.rows_of(job.method), notes, places)


def summary_of(plan: Plan) -> Summary | None:
    """None while a frame has neither a verdict nor a failure."""
    results = plan.results
    verdicts = {n: judge_mosaic(read_mosaic(results.mosaic_path(n))) for n in results.mosaics}
    for name in plan.sources:
        if (failure := results.paths(name).failure).exists():
            cause = failure.read_text(encoding="utf-8")
            verdicts[name] = Verdict(Grade.UNTESTED, "It was not finished.", warnings=(cause,))
        elif (verdict := StoredVerdict(plan.job.output, name).read()) is not None:
            verdicts[name] = verdict
        else:
            return None
    return Summary(verdicts)
