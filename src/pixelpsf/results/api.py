"""The public functions that write and open a results folder."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from pixelpsf.analysis.checks import frame_verdict
from pixelpsf.analysis.fields import ImageSource
from pixelpsf.analysis.mosaic import MosaicAnalysis
from pixelpsf.analysis.options import Options, option_group
from pixelpsf.errors import InputError, first_few, warn
from pixelpsf.field.base import Field
from pixelpsf.io.files import PathLike
from pixelpsf.io.inputs import Patterns, is_results_folder, require_some_file
from pixelpsf.io.tracking import Tracking
from pixelpsf.results import run as runs
from pixelpsf.results.folder import Run
from pixelpsf.results.job import Job
from pixelpsf.results.mosaics import read_mosaic
from pixelpsf.results.store import field_hash, open_analysis
from pixelpsf.results.summary import StoredVerdict
from pixelpsf.results.tables import log_to_wandb


@dataclass(frozen=True, eq=False)
class Results(Run):
    """The results folder of a run.

    Get one from `open_results` or `run`.

    Attributes
    ----------
    folder : Path
        The path of the folder.
    settings : dict
        The options that determined the draws, as `run.json` has them.

    Examples
    --------
    >>> results = pixelpsf.open_results("results")
    >>> results.frames, int(sum(results.catalog["status"] == "ok"))
    (['image'], 4)
    """

    def field(
        self, frame: str | None = None, method: str = "joint", library: PathLike | None = None
    ) -> Field:
        """Return the PSF over a frame or a mosaic. No star is sampled again.

        Parameters
        ----------
        frame : str, optional
            The name of the frame or mosaic. It is not needed if the run has only one mosaic, or
            only one frame.
        method : str
            "joint"; or the paper's "weighted_mean" or "linear".
        library : str or Path, optional
            An STDPSF grid, or a folder of per-frame ones, in place of the prior's mean PSFs.

        Returns
        -------
        Field
            The field, with its own verdict. If the run did not test this field, it is tested now.
        """
        options = Options.from_keywords(field=method, library=library, diagnostics=False)
        names, analysis = self.mosaics + self.frames, open_analysis(self, self.frames, options)
        if frame is None and len(self.mosaics or self.frames) == 1:
            frame = names[0]
        if frame is None or frame not in names:
            listed = first_few(map(repr, names), 20)
            raise InputError(f"frame must be one of [{listed}], not {frame!r}")
        if frame in self.mosaics:
            mosaic = MosaicAnalysis(read_mosaic(self.mosaic_path(frame)), analysis)
            source = ImageSource(analysis, mosaic)
            return replace(mosaic.field, verdict=mosaic.verdict, source=source)
        image = analysis[frame]
        field, finished = image.field, (self.folder / "catalog.ecsv").exists()
        stored = StoredVerdict(self.folder, frame).read(field=field_hash(self, image, method))
        return replace(
            field,
            verdict=stored or frame_verdict(image, []),
            catalog=self.catalog[self.catalog["frame"] == frame] if finished else None,
            source=ImageSource(analysis, image),
        )


def run(input: Patterns, output: PathLike | None = None, **options: Any) -> Results:
    """Analyse image files and write a results folder, exactly as `pixelpsf-sample` does.

    Use this for the HTML report, or for a run that can be resumed or split into shards.

    Parameters
    ----------
    input : str, Path or list
        Image files, folders or glob patterns, or an earlier results folder.
    output : str or Path, optional
        The results folder; by default "outputs/results". If it exists, the run is resumed.
    **options
        Any other option of the command, such as `psf_at`, `exports` or `n_shards`. The groups
        `detection`, `drizzle` and `wandb` are dicts. Tables, maps and priors must be files.

    Returns
    -------
    Results
        The folder that holds the stars. This is `input` if that is a results folder and only PSFs,
        fluxes or exports were requested, and otherwise `output`.

    Raises
    ------
    InputError
        If an option is wrong, or if any frame or request failed. The others are finished first.

    Examples
    --------
    >>> pixelpsf.run("image.fits", "quick", diagnostics=False).frames
    ['image']
    """
    wandb = options.pop("wandb", None) or {"mode": "disabled"}
    tracking = option_group(Tracking, "wandb", wandb)
    job = Job.from_keywords(input=input, output=output, **options)
    job.require_files()
    if not is_results_folder(job.input):
        require_some_file(job.input)
    outcome = runs.run(job)
    if outcome.overview is not None:
        log_to_wandb(tracking, job.output, asdict(job), outcome.overview, outcome.figures)
    if outcome.failures:
        raise InputError("; ".join(outcome.failures[:3]))
    for warning in outcome.summary.warnings if outcome.summary else ():
        warn(warning)
    folder = job.output if is_results_folder(job.output) else str(job.input)
    return Results.open(folder, job.device, trust_code=job.trust_code)


def open_results(folder: PathLike, device: str = "cpu", *, trust_code: bool = False) -> Results:
    """Open the results of a run.

    Parameters
    ----------
    folder : str or Path
        The run's `output`.
    device : str
        A torch device, or "auto" for a CUDA GPU if there is one. A CPU and a GPU give different
        draws from the same posterior, so give the run's device to reproduce its files.
    trust_code : bool
        Whether to import and run a prior's network class that is not part of pixelpsf. If false,
        such a prior is refused, so that opening a file never runs code that the file names.

    Returns
    -------
    Results
        The folder, whose files are read when they are needed.

    Examples
    --------
    >>> pixelpsf.open_results("results").settings["n_samples"]
    32
    """
    return Results.open(folder, device, trust_code=trust_code)
