"""A results folder: where its files are, and reading them back."""

import json
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from astropy.table import Table

from pixelpsf.errors import InputError
from pixelpsf.images.dataset import CutoutDataset, read_dataset
from pixelpsf.inference.posterior import Posterior
from pixelpsf.io.files import PathLike, require_format, write_text
from pixelpsf.io.inputs import MANIFEST
from pixelpsf.prior.names import PRIOR_FILE
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import load_prior
from pixelpsf.results.fits_files import FORMAT_VERSION, read_posterior
from pixelpsf.version import __version__


def star_id(frame: str, row: int) -> str:
    """Make the catalogue's `id` of a frame's candidate in a 0-based row."""
    return f"{frame}_{row:05d}"


@dataclass(frozen=True)
class Inputs:
    """What a folder remembers of its frames; nothing, before format 3.

    Attributes
    ----------
    files : dict[str, str]
        The path of each frame's image, by the frame's name.
    groups : list[list[str]]
        The names of the exposures that are fitted together.
    """

    files: dict[str, str] = field(default_factory=dict)
    groups: list[list[str]] = field(default_factory=list)

    def group_of(self, frame: str) -> tuple[str, ...]:
        """Name the frames in a frame's group. One that is in no group is alone."""
        return tuple(next((group for group in self.groups if frame in group), [frame]))


@dataclass(frozen=True)
class FramePaths:
    """The files of a frame's cutout dataset, its record, and the cause of its failure."""

    dataset: Path
    record: Path
    failure: Path


@dataclass(frozen=True, eq=False)
class Run:
    """A results folder: where its files are, and how to read them.

    Attributes
    ----------
    folder : Path
        Where it is.
    settings : dict
        The options that fixed the draws, as `run.json` has them.
    device : str
        The torch device on which its priors are loaded.
    inputs : Inputs
        Its frames' files and groups.
    trust_code : bool
        As in `load_prior`.
    """

    folder: Path
    settings: dict[str, Any]
    device: str = "cpu"
    inputs: Inputs = field(default_factory=Inputs)
    trust_code: bool = False
    _priors: dict[str, Prior] = field(default_factory=dict, repr=False)

    @classmethod
    def open(cls, folder: PathLike, device: str = "cpu", *, trust_code: bool = False) -> Self:
        """Read a folder's `run.json`, as `open_results` does.

        Parameters
        ----------
        folder : str or Path
            The run's `output`.
        device : str
            A torch device, or "auto" for a CUDA GPU if there is one.
        trust_code : bool
            As in `load_prior`.

        Returns
        -------
        Results
            The folder.
        """
        path = Path(folder).expanduser() / MANIFEST
        try:
            manifest = json.loads(path.read_text(encoding="utf-8"))
            require_format(manifest["format_version"], FORMAT_VERSION, "results folder")
            inputs = Inputs(**manifest.get("inputs", {}))
            return cls(path.parent, manifest["settings"], device, inputs, trust_code)
        except InputError as error:
            raise InputError(f"{folder}: {error}") from None
        except (OSError, ValueError, KeyError, TypeError):
            cause = f"not a results folder; it has no readable {MANIFEST}"
            raise InputError(f"{folder}: {cause}") from None

    def write_manifest(self) -> None:
        """Write `run.json`."""
        manifest = {"format_version": FORMAT_VERSION, "version": __version__}
        manifest |= {"settings": self.settings, "inputs": asdict(self.inputs)}
        write_text(self.folder / MANIFEST, json.dumps(manifest, indent=2))

    @cached_property
    def prior(self) -> Prior:
        """The folder's own copy of the prior that made it; of its first frame's, if they differ."""
        return load_prior(self.folder / PRIOR_FILE, self.device, trust_code=self.trust_code)

    def prior_of(self, frame: str) -> Prior:
        """Load the prior that a frame was sampled with.

        Parameters
        ----------
        frame : str
            One of `frames`.

        Returns
        -------
        Prior
            The folder's own copy.
        """
        return self.prior_for(self.dataset(frame))

    def prior_for(self, dataset: CutoutDataset) -> Prior:
        """Load the prior that a cutout dataset names.

        Parameters
        ----------
        dataset : CutoutDataset
            One of the folder's.

        Returns
        -------
        Prior
            The folder's own copy.
        """
        sha256 = dataset.prior and dataset.prior.sha256
        if not sha256 or sha256 == self.prior.sha256:
            return self.prior
        if sha256 not in self._priors:  # Only the last is held, as a survey may have dozens.
            self._priors.clear()
            self._priors[sha256] = load_prior(
                self.prior_path(sha256), self.device, trust_code=self.trust_code
            )
        return self._priors[sha256]

    @property
    def frames(self) -> list[str]:
        """The frames' names, as in the catalogue's `frame` column."""
        return sorted(path.stem for path in (self.folder / "cutouts").glob("*.fits"))

    @property
    def mosaics(self) -> list[str]:
        """The names of the mosaics that were made from them."""
        return sorted(path.stem for path in (self.folder / "mosaics").glob("*.fits"))

    @cached_property
    def catalog(self) -> Table:
        """One row for each candidate."""
        path = self.folder / "catalog.ecsv"
        if not path.exists():
            raise InputError(
                f"{self.folder}: the run has not finished, or was a quick one; "
                f"input={self.folder} completes it"
            )
        return Table.read(path, format="ascii.ecsv", encoding="utf-8")

    def posterior(self, id: str) -> Posterior:
        """Read one star's draws.

        Parameters
        ----------
        id : str
            Its `id` in the catalogue.

        Returns
        -------
        Posterior
            Its PSF, position, flux and sky.
        """
        return read_posterior(self.star_path(id))

    def dataset(self, frame: str) -> CutoutDataset:
        """Read a frame's cutout dataset.

        Parameters
        ----------
        frame : str
            One of `frames`.

        Returns
        -------
        CutoutDataset
            Its candidates, and its stars' pixels.
        """
        return read_dataset(self.paths(frame).dataset)

    def paths(self, frame: str) -> FramePaths:
        """Name a frame's files.

        Parameters
        ----------
        frame : str
            One of `frames`.

        Returns
        -------
        FramePaths
            Of its dataset, its part of the tables, and the note of its failure.
        """
        cutouts, frames = self.folder / "cutouts", self.folder / "frames"
        return FramePaths(
            cutouts / f"{frame}.fits", frames / f"{frame}.fits", frames / f"{frame}.failed"
        )

    def star_path(self, id: str) -> Path:
        """Name a star's file.

        Parameters
        ----------
        id : str
            Its `id` in the catalogue.

        Returns
        -------
        Path
            In `stars`.
        """
        return self.folder / "stars" / f"{id}.fits"

    def mosaic_path(self, name: str) -> Path:
        """Name the file that says how a mosaic was made.

        Parameters
        ----------
        name : str
            One of `mosaics`.

        Returns
        -------
        Path
            In `mosaics`.
        """
        return self.folder / "mosaics" / f"{name}.fits"

    def prior_path(self, sha256: str) -> Path:
        """Name the file of a prior that is not the folder's first.

        Parameters
        ----------
        sha256 : str
            Its hash.

        Returns
        -------
        Path
            In `priors`.
        """
        return self.folder / "priors" / f"{sha256[:16]}.safetensors"
