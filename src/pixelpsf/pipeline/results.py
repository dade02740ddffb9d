"""A results folder as users open it."""

from dataclasses import dataclass

from pixelpsf.checking.summary import StoredVerdict
from pixelpsf.errors import InputError, first_few
from pixelpsf.field.base import Field
from pixelpsf.files import PathLike
from pixelpsf.pipeline.mosaic import mosaic_field
from pixelpsf.pipeline.stored import Frames
from pixelpsf.results.folder import Folder
from pixelpsf.results.mosaics import read_mosaic


@dataclass(frozen=True, eq=False)
class Results(Folder):
    """A results folder. Get one from `open_results`.

    Attributes:
        settings: those that fixed the draws, as `run.json` has them.
    """

    def field(
        self, frame: str | None = None, method: str = "joint", library: PathLike | None = None
    ) -> Field:
        """The PSF over a frame, by "joint", "weighted_mean" or "linear"; or over a mosaic.

        No star is sampled again. `frame` may be left out if there is one mosaic, or else one frame.
        `library`, an STDPSF grid or a folder of per-frame ones, replaces the prior's mean field.
        """
        names, frames = self.mosaics + self.frames, Frames(self, library)
        if frame is None and len(self.mosaics or self.frames) == 1:
            frame = names[0]
        if frame is None or frame not in names:
            listed = first_few(map(repr, names), 20)
            raise InputError(f"frame must be one of [{listed}], not {frame!r}")
        if frame in self.mosaics:
            return mosaic_field(read_mosaic(self.mosaic_path(frame)), frames, method)
        field = frames[frame].field(method)
        field.verdict = StoredVerdict(self.folder, frame).read() if method == "joint" else None
        if (self.folder / "catalog.ecsv").exists():
            field.catalog = self.catalog[self.catalog["frame"] == frame]
        return field


def open_results(folder: PathLike, device: str = "cpu", *, trust_code: bool = False) -> Results:
    """Open the `output` folder of a sampling run. `trust_code` is as in `load_prior`."""
    return Results.open(folder, device, trust_code=trust_code)
