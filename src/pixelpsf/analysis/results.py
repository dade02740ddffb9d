"""A results folder as users open it."""

from dataclasses import dataclass, replace

from pixelpsf.analysis.mosaic import StoredMosaic
from pixelpsf.analysis.stored import FrameCache
from pixelpsf.errors import InputError, first_few
from pixelpsf.field.base import Field
from pixelpsf.field.validation.verdict import StoredVerdict
from pixelpsf.io.files import PathLike
from pixelpsf.results.folder import Run
from pixelpsf.results.mosaics import read_mosaic


@dataclass(frozen=True, eq=False)
class Results(Run):
    """The results folder of a run.

    Get one from `open_results`.

    Attributes
    ----------
    folder : Path
        Where it is.
    settings : dict
        The options that fixed the draws, as `run.json` has them.

    Examples
    --------
    >>> results = pixelpsf.open_results("results")
    >>> results.frames, int(sum(results.catalog["status"] == "ok"))
    (['image'], 4)
    """

    def field(
        self, frame: str | None = None, method: str = "joint", library: PathLike | None = None
    ) -> Field:
        """Give the PSF over a frame or a mosaic. No star is sampled again.

        Parameters
        ----------
        frame : str, optional
            Its name. It may be left out if there is one mosaic, or else one frame.
        method : str
            "joint"; or the paper's "weighted_mean" or "linear".
        library : str or Path, optional
            An STDPSF grid, or a folder of per-frame ones, in place of the prior's mean PSFs.

        Returns
        -------
        Field
            Ask it for PSFs with `at`.
        """
        names, frames = self.mosaics + self.frames, FrameCache(self, library, method)
        if frame is None and len(self.mosaics or self.frames) == 1:
            frame = names[0]
        if frame is None or frame not in names:
            listed = first_few(map(repr, names), 20)
            raise InputError(f"frame must be one of [{listed}], not {frame!r}")
        if frame in self.mosaics:
            return StoredMosaic(read_mosaic(self.mosaic_path(frame)), frames).field
        verdict = StoredVerdict(self.folder, frame).read() if method == "joint" else None
        finished = (self.folder / "catalog.ecsv").exists()
        catalog = self.catalog[self.catalog["frame"] == frame] if finished else None
        return replace(frames[frame].field, verdict=verdict, catalog=catalog)


def open_results(folder: PathLike, device: str = "cpu", *, trust_code: bool = False) -> Results:
    """Open the results of a run.

    Parameters
    ----------
    folder : str or Path
        The run's `output`.
    device : str
        A torch device, or "auto" for a CUDA GPU if there is one.
    trust_code : bool
        Whether to import and run a prior's backbone that is not pixelpsf's own. Without it such a
        prior is refused, and opening a file runs no code that the file names.

    Returns
    -------
    Results
        Its files are read as they are needed.

    Examples
    --------
    >>> pixelpsf.open_results("results").settings["n_samples"]
    32
    """
    return Results.open(folder, device, trust_code=trust_code)
