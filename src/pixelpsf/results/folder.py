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
from pixelpsf.psf.headers import FORMAT_VERSION
from pixelpsf.results.star_files import read_posterior
from pixelpsf.version import __version__


@dataclass(frozen=True)
class Inputs:
    """The path of each frame's image, and the names of the exposures that are fitted together.

    Folders from before format 3 record neither.
    """

    files: dict[str, str] = field(default_factory=dict)
    groups: list[list[str]] = field(default_factory=list)

    def group_of(self, frame: str) -> tuple[str, ...]:
        """Name the frames that are fitted together with a frame, including the frame itself."""
        return tuple(next((group for group in self.groups if frame in group), [frame]))


@dataclass(frozen=True)
class FramePaths:
    """The files of a frame's cutout dataset, its record, and the cause of its failure."""

    dataset: Path
    record: Path
    failure: Path

    @property
    def quick_record(self) -> Path:
        """The record that a run without diagnostics writes. It has only the catalogue."""
        return self.record.parent / ".quick" / self.record.name


@dataclass(frozen=True, eq=False)
class Run:
    """A results folder: where its files are, and how to read them. `Results` is its public form."""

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
        """The folder's copy of the run's prior. If the frames' priors differ, it is the first."""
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
            The copy that the folder holds.
        """
        return self.prior_for(self.dataset(frame))

    def prior_for(self, dataset: CutoutDataset) -> Prior:
        """Load the prior that a cutout dataset names.

        Parameters
        ----------
        dataset : CutoutDataset
            One of the folder's datasets.

        Returns
        -------
        Prior
            The copy that the folder holds.
        """
        sha256 = dataset.prior and dataset.prior.sha256
        if not sha256 or sha256 == self.prior.sha256:
            return self.prior
        if sha256 not in self._priors:  # Only the latest is kept, to save memory.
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
        """The names of the mosaics that were drizzled from the frames."""
        return sorted(path.stem for path in (self.folder / "mosaics").glob("*.fits"))

    @cached_property
    def catalog(self) -> Table:
        """The table of `catalog.ecsv`, with one row for each candidate star."""
        path = self.folder / "catalog.ecsv"
        if not path.exists():
            raise InputError(
                f"{self.folder}: the run has not finished; input={self.folder} completes it"
            )
        return Table.read(path, format="ascii.ecsv", encoding="utf-8")

    def posterior(self, id: str) -> Posterior:
        """Read one star's draws.

        Parameters
        ----------
        id : str
            The star's `id` in the catalogue.

        Returns
        -------
        Posterior
            Draws of the star's PSF, position, flux and sky.
        """
        if not (path := self.star_path(id)).exists():
            raise InputError(
                f"{path}: no such file; only stars with the status ok have draws, and after a "
                f"quick run, input={self.folder} samples them"
            )
        return read_posterior(path)

    def dataset(self, frame: str) -> CutoutDataset:
        """Read a frame's cutout dataset.

        Parameters
        ----------
        frame : str
            One of `frames`.

        Returns
        -------
        CutoutDataset
            The frame's candidates, and the pixels of its stars.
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
            The paths of its cutout dataset, its part of the tables, and its error message.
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
            The star's `id` in the catalogue.

        Returns
        -------
        Path
            A path in the subfolder `stars`.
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
            A path in the subfolder `mosaics`.
        """
        return self.folder / "mosaics" / f"{name}.fits"

    def prior_path(self, sha256: str) -> Path:
        """Name the file of a prior that is not the folder's first.

        Parameters
        ----------
        sha256 : str
            The hash of the prior.

        Returns
        -------
        Path
            A path in the subfolder `priors`.
        """
        return self.folder / "priors" / f"{sha256[:16]}.safetensors"
