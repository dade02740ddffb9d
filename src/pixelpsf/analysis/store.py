"""Where an analysis keeps the intermediate results that are slow to compute."""

import os
from abc import ABC, abstractmethod
from dataclasses import replace
from pathlib import Path

from pixelpsf.analysis.stars import reuse_stars
from pixelpsf.errors import InputError
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.dataset import CutoutDataset, is_dataset
from pixelpsf.images.extensions import PixelLimit
from pixelpsf.images.frame import Frame
from pixelpsf.images.header import Cards
from pixelpsf.images.image_file import Source, open_image
from pixelpsf.images.options import Calibration
from pixelpsf.images.reading import Reader
from pixelpsf.images.zero_points import ZeroPoint, zero_points
from pixelpsf.inference.posterior import Posterior
from pixelpsf.io.files import file_of, sha256
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.headers import Origin

# A calibrated frame, the zero point of each of its chips, and the header of its first chip.
Pixels = tuple[Frame, dict[int, ZeroPoint], Cards]


class Store(ABC):
    """The cutout datasets, priors and stars' posteriors of an analysis, by the frame's name.

    `MemoryStore` serves the Python functions. The command uses a results folder in its place, which
    is how a run is resumed or split into shards.
    """

    # Whether the user listed the stars. Listed stars are never rejected by other exposures.
    stars_are_listed: bool

    @abstractmethod
    def __contains__(self, name: str) -> bool:
        """Return whether a frame's stars are stored."""

    @abstractmethod
    def add(self, name: str, dataset: CutoutDataset, prior: Prior) -> None:
        """Store a frame's stars, and the prior that was chosen for it."""

    @abstractmethod
    def dataset(self, name: str) -> CutoutDataset: ...

    @abstractmethod
    def prior(self, dataset: CutoutDataset) -> Prior: ...

    @abstractmethod
    def pixels(self, name: str, dataset: CutoutDataset) -> Pixels:
        """Return the whole image that a frame's stars were cut from."""

    def posterior(self, name: str, row: int) -> Posterior | None:
        """Return the stored posterior of the candidate in a row, or None if there is none."""
        return None

    def add_posterior(self, row: int, posterior: Posterior, origin: Origin) -> None:  # noqa: B027
        """Store a star's posterior. By default it is discarded, since it takes megabytes."""


class MemoryStore(Store):
    """Keeps the cutout datasets in memory. Image files are read again when they are needed."""

    def __init__(
        self, sources: dict[str, Source], calibration: Calibration, device: str, listed: bool
    ) -> None:
        self.calibration, self.device, self.stars_are_listed = calibration, device, listed
        self._files = {
            name: Path(source).expanduser().absolute()
            for name, source in sources.items()
            if isinstance(source, str | os.PathLike)
        }
        self._unread = {name: each for name, each in sources.items() if name not in self._files}
        self._pixels: dict[str, Pixels] = {}
        self._datasets: dict[str, CutoutDataset] = {}
        self._priors: dict[str, Prior] = {}
        self._last_own_prior = ""

    def __contains__(self, name: str) -> bool:
        return name in self._datasets

    def add(self, name: str, dataset: CutoutDataset, prior: Prior) -> None:
        self._datasets[name] = dataset
        self._keep(dataset, prior)
        if name in self._unread:  # It is read now, since the caller may close or change it later.
            self._pixels[name] = read_pixels(self._unread.pop(name), self.calibration)

    def dataset(self, name: str) -> CutoutDataset:
        # The cutouts are copied, so that the fits that they cache are freed with their frame.
        dataset = self._datasets[name]
        return replace(dataset, cutouts={row: replace(c) for row, c in dataset.cutouts.items()})

    def prior(self, dataset: CutoutDataset) -> Prior:
        assert dataset.prior is not None
        if dataset.prior.sha256 not in self._priors:
            self._keep(dataset, reuse_stars(dataset, "auto", None)[1].to(self.device))
        return self._priors[dataset.prior.sha256]

    def _keep(self, dataset: CutoutDataset, prior: Prior) -> None:
        """Keep a prior. Only the latest one that was built from an image's own stars is kept.

        Such a prior takes tens of megabytes for each frame, and can be rebuilt from the dataset.
        """
        assert dataset.prior is not None
        if dataset.prior.generic:
            self._priors.pop(self._last_own_prior, None)
            self._last_own_prior = dataset.prior.sha256
        self._priors[dataset.prior.sha256] = prior

    def pixels(self, name: str, dataset: CutoutDataset) -> Pixels:
        if name in self._pixels:
            return self._pixels[name]
        return read_pixels(require_unchanged(self._files[name], dataset), self.calibration)


def read_pixels(source: Source, calibration: Calibration) -> Pixels:
    """Read and calibrate a frame, with the parts of its header that photometry needs."""
    frame = read_frame(source, calibration)
    with open_image(source, PixelLimit()) as image:
        cards = Reader(image, calibration).cards
        return frame, zero_points(image, frame.geometry, calibration), cards


def require_unchanged(path: Path, dataset: CutoutDataset, remedy: str = "") -> Path:
    """Return the path of a dataset's image. Raise InputError if the file is gone or has changed."""
    if not file_of(path).is_file():
        cause = f"{path} is gone{remedy}"
    elif is_dataset(path):
        cause = "the run was given only its cutout dataset"
    elif sha256(file_of(path)) != dataset.source_sha256:
        cause = f"{path} has changed since the run"
    else:
        return path
    raise InputError(f"measure= needs the frame itself, and {cause}")
