"""`source=stars`: a prior learned from real stars, by expectation-maximisation.

Each epoch draws every frame's field under the prior so far, fits a new base to the draws, and
trains the network on them. Held-out stars say when to stop.
"""

import copy
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.field.joint import joint_field
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.status import Status
from pixelpsf.inference.posterior import sample_posterior
from pixelpsf.io.files import sha256
from pixelpsf.io.inputs import Patterns, find_folders
from pixelpsf.options.training import Architecture, TrainingSettings
from pixelpsf.prior.backbone import Network
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import load_prior, save_prior, shipped_network
from pixelpsf.results.folder import Run
from pixelpsf.results.record import read_record
from pixelpsf.templates.layout import GridLayout
from pixelpsf.templates.sources import TemplateSet
from pixelpsf.training.base import fit_base
from pixelpsf.training.selection import Assessment, hidden_pixel_misfit
from pixelpsf.training.sources import Completion, TemplateSource

# One to hold out, and two that can differ.
_FEWEST_STARS = 3
# About as many draws are kept in an epoch, and at most this many of each star.
_N_DRAWS, _DRAWS_PER_STAR = 2048, 16
_NODES_PER_SIDE = 3


@dataclass(frozen=True, eq=False)
class _Frame:
    stars: list[Cutout]
    chips: dict[int, Geometry]
    labels: tuple[str | None, str | None]
    name: str
    prior: Prior


class StarSource(TemplateSource):
    """`conf/train/source/stars.yaml` gives the meanings."""

    evolves = True

    def __init__(
        self, input: Patterns, held_out: float, max_stars: int, trust_code: bool = False
    ) -> None:
        runs = [Run.open(folder, trust_code=trust_code) for folder in find_folders(input)]
        frames, self.provenance = _read(runs, max_stars)
        # Whole frames where there are many, since it is new exposures that a prior must serve.
        rng = np.random.default_rng(0)
        stars = [
            (frames[index].stars[star], frames[index].prior)
            for index in rng.permutation(len(frames))
            for star in rng.permutation(len(frames[index].stars))
        ]
        self.held_out = dict(stars[: max(1, round(held_out * len(stars)))])
        self.prior = frames[0].prior.with_network(None)
        kept = (replace(f, stars=[s for s in f.stars if s not in self.held_out]) for f in frames)
        self.frames = [frame for frame in kept if frame.stars]
        self.n_stars, self.epoch = len(stars), -1

    def __str__(self) -> str:
        return f"{self.n_stars} stars, {len(self.held_out)} of them held out"

    def prepare(
        self, settings: TrainingSettings, folder: Path | None, earlier: Path | None
    ) -> None:
        assert folder is not None
        self.settings, self.folder = settings, folder
        for path in (earlier or folder).glob(self._path("*").name):
            save_prior(load_prior(path), folder / path.name)

    def first_network(self, architecture: Architecture) -> Network | Architecture:
        """The base changes under it, so it must serve any. The shipped one is a good start."""
        wanted, shipped = replace(architecture, any_base=True), shipped_network()
        if wanted != shipped.architecture:
            return wanted
        return Network(copy.deepcopy(shipped.backbone).requires_grad_(), wanted)

    def begin_epoch(self, epoch: int, complete: Completion) -> None:
        if epoch != self.epoch:
            so_far = complete(self.prior_of(epoch - 1)) if epoch else None
            self.templates, self.epoch = self._draws(so_far, epoch), epoch
            self._use_base(fit_base(self.templates, self.settings))
            save_prior(self.prior, self._path(f"{epoch:03d}"))

    def _path(self, epoch: str) -> Path:
        return self.folder / f"base-{epoch}.safetensors"

    def prior_of(self, epoch: int) -> Prior:
        return load_prior(self._path(f"{epoch:03d}"))

    def _draws(self, prior: Prior | None, seed: int) -> TemplateSet:
        """Posterior PSFs of all stars: under `prior`, or else under each frame's own."""
        n = int(np.clip(_N_DRAWS // self.n_stars, 1, _DRAWS_PER_STAR))
        layout = self.prior.layout or _layout_over(self.frames)
        rng, images, planes = np.random.default_rng(seed), [], []
        for frame in self.frames:
            field = joint_field(frame.stars, prior or frame.prior, frame.chips, seed=seed)
            places = [star.detector_position for star in frame.stars]
            images += [rng.choice(field.on_detector(*at), n, replace=False) for at in places]
            planes.append(field.means(layout.nodes()))
        n_training = sum(map(len, images))
        for star, own in self.held_out.items():
            images.append(sample_posterior(star, prior or own, n_samples=n, seed=seed).psf)
        drawn = np.concatenate(images, dtype=np.float32)
        detector, band = (
            set(labels) for labels in zip(*(f.labels for f in self.frames), strict=True)
        )
        return TemplateSet(
            drawn,
            held_out=np.arange(len(drawn)) >= n_training,
            detector=detector.pop() if len(detector) == 1 else None,
            filter=band.pop() if len(band) == 1 else None,
            layout=layout,
            field_planes=np.array(planes, np.float32).mean(0),
            raster=self.prior.raster,
            centring_window=self.prior.centring_window,
        )

    def assess(self, complete: Completion, n_stars: int) -> Assessment:
        """Real stars have no true PSF, so their own pixels are predicted."""
        brightest = sorted(self.held_out, key=lambda star: -star.light[star.raster.central].max())
        chi2 = hidden_pixel_misfit(complete(self.prior), brightest[:n_stars])
        return Assessment({"chi2": chi2, "score": chi2})

    def export(self, prior: Prior, output: Path) -> Path:
        if self.epoch < 0:  # A finished run was started again.
            self.templates = self._draws(prior, 0)
        return super().export(prior, output)


def _read(runs: list[Run], max_stars: int) -> tuple[list[_Frame], dict[str, object]]:
    """Each frame that has stars, with its brightest; and a record of them."""
    frames, record = [], []
    for results in runs:
        for name in results.frames:
            if results.paths(name).failure.exists():
                continue
            dataset = results.dataset(name)
            exposure, rows = dataset.exposure, dataset.field_rows
            if results.paths(name).record.exists():  # It has what other exposures showed.
                statuses = read_record(results.paths(name).record).tables["catalog"]["status"]
                rows = [row for row in rows if statuses[row] == Status.OK]
            if stars := [dataset.cutouts[row] for row in dataset.brightest_first(rows)[:max_stars]]:
                labels, prior = (exposure.detector, exposure.filter), results.prior_for(dataset)
                frames.append(_Frame(stars, dataset.geometry, labels, name, prior))
                record.append({"name": name, "sha256": sha256(results.paths(name).dataset)})
    if (count := sum(len(frame.stars) for frame in frames)) < _FEWEST_STARS:
        raise InputError(f"learning needs {_FEWEST_STARS} stars, and these results have {count}")
    for frame in frames:
        if frame.stars[0].raster != frames[0].stars[0].raster:
            raise InputError(
                f"{frames[0].name} and {frame.name} have PSFs of too different "
                "widths for one prior; sample all frames with one prior=, or learn from them apart"
            )
    return frames, {"frames": record}


def _layout_over(frames: list[_Frame]) -> GridLayout:
    """A coarse grid over the detector, as far as the frames show it."""
    chips = [(number, chip) for frame in frames for number, chip in frame.chips.items()]
    far = np.max([np.add(chip.origin, chip.shape[::-1]) - 1 for _, chip in chips], 0)
    x, y = (tuple(np.linspace(0, end, _NODES_PER_SIDE).tolist()) for end in far)
    return GridLayout(x, y, max(1, *(number for number, _ in chips)))
