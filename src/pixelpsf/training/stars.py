"""`source=stars`: a prior learned from real stars, by expectation-maximisation.

Each epoch draws the PSFs of every frame's stars from their joint posterior under the current prior,
fits a new Gaussian prior to the draws, and trains the network on them. Training stops when the
score on held-out stars stops improving.
"""

import copy
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.field.joint import joint_field
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.status import Status
from pixelpsf.inference.posterior import sample_posterior
from pixelpsf.io.files import sha256
from pixelpsf.io.inputs import Patterns, find_folders
from pixelpsf.prior.backbone import Network
from pixelpsf.prior.base_fit import fit_base
from pixelpsf.prior.options import Architecture, TrainingSettings
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import load_prior, save_prior, shipped_network
from pixelpsf.prior.templates.sources import TemplateSet, common_value
from pixelpsf.psf.layout import GridLayout
from pixelpsf.results.folder import Run
from pixelpsf.results.record import read_record
from pixelpsf.training.metrics import Validation, hidden_pixel_misfit
from pixelpsf.training.sources import AddNetwork, TemplateSource

# The minimum number of stars: one for validation, and two to measure the variation of the PSF.
_MIN_STARS = 3
# The approximate number of PSF draws per epoch, which limits memory, and the maximum per star.
_N_DRAWS, _DRAWS_PER_STAR = 2048, 16
# The number of nodes per detector axis in the grid of mean PSFs, if the frames' prior has no grid.
_NODES_PER_SIDE = 3


@dataclass(frozen=True, eq=False)
class _Frame:
    """A frame's brightest stars, and the prior that was used to sample their PSFs."""

    stars: list[Cutout]
    chips: dict[int, Geometry]
    exposure: Exposure
    name: str
    prior: Prior


class StarSource(TemplateSource):
    """A data source whose templates are posterior draws of real stars' PSFs, redrawn each epoch.

    `input` names results folders of `pixelpsf-sample`, or glob patterns. The `max_stars` brightest
    stars of each frame are used, and the fraction `held_out` of them is reserved for validation.
    `trust_code` allows importing and running third-party network code named by the results' priors.
    """

    refits_base = True

    def __init__(
        self, input: Patterns, held_out: float, max_stars: int, trust_code: bool = False
    ) -> None:
        runs = [Run.open(folder, trust_code=trust_code) for folder in find_folders(input)]
        frames, self.provenance = _read_frames(runs, max_stars)
        # Order the stars by frame, so that whole frames are held out if there are many. Validation
        # then measures how well the prior generalises to new exposures.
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

    def prepare(self, settings: TrainingSettings, folder: Path | None, resume: Path | None) -> None:
        assert folder is not None
        self.settings, self.folder = settings, folder
        for path in (resume or folder).glob(self._base_path("*").name):
            save_prior(load_prior(path), folder / path.name)

    def initial_network(self, architecture: Architecture) -> Network | Architecture:
        """Start from the shipped network if it has this architecture, or else from a new one.

        The network must suit any Gaussian prior (`any_base`), as that prior changes in every epoch.
        """
        wanted, shipped = replace(architecture, any_base=True), shipped_network()
        if wanted != shipped.architecture:
            return wanted
        return Network(copy.deepcopy(shipped.backbone).requires_grad_(), wanted)

    def begin_epoch(self, epoch: int, add_network: AddNetwork) -> None:
        if epoch != self.epoch:
            previous = add_network(self.base_of_epoch(epoch - 1)) if epoch else None
            self.templates, self.epoch = self._draw_posteriors(previous, epoch), epoch
            self._use_base(fit_base(self.templates, self.settings))
            save_prior(self.prior, self._base_path(f"{epoch:03d}"))

    def _base_path(self, epoch: str) -> Path:
        return self.folder / f"base-{epoch}.safetensors"

    def base_of_epoch(self, epoch: int) -> Prior:
        return load_prior(self._base_path(f"{epoch:03d}"))

    def _draw_posteriors(self, prior: Prior | None, seed: int) -> TemplateSet:
        """Draw every star's PSF from its posterior under `prior`, or its frame's prior if None."""
        n = int(np.clip(_N_DRAWS // self.n_stars, 1, _DRAWS_PER_STAR))
        layout = self.prior.layout or _covering_layout(self.frames)
        rng, images, planes = np.random.default_rng(seed), [], []
        for frame in self.frames:
            field = joint_field(frame.stars, prior or frame.prior, frame.chips, seed=seed)
            positions = [star.detector_position for star in frame.stars]
            images += [rng.choice(field.on_detector(*at), n, replace=False) for at in positions]
            planes.append(field.means(layout.nodes()))
        n_training = sum(map(len, images))
        for star, frame_prior in self.held_out.items():
            images.append(sample_posterior(star, prior or frame_prior, n_samples=n, seed=seed).psf)
        drawn = np.concatenate(images, dtype=np.float32)
        return TemplateSet(
            drawn,
            held_out=np.arange(len(drawn)) >= n_training,
            detector=common_value(frame.exposure.detector for frame in self.frames),
            filter=common_value(frame.exposure.filter for frame in self.frames),
            layout=layout,
            field_planes=np.array(planes, np.float32).mean(0),
            psf_grid=self.prior.psf_grid,
            centring_window=self.prior.centring_window,
        )

    def validate(self, add_network: AddNetwork, n_stars: int) -> Validation:
        """Score the prediction of hidden pixels of held-out stars, as the true PSF is unknown."""
        brightest = sorted(self.held_out, key=lambda star: -star.light[star.psf_grid.central].max())
        chi2 = hidden_pixel_misfit(add_network(self.prior), brightest[:n_stars])
        return {"chi2": chi2, "score": chi2}, {}

    def export(self, prior: Prior, output: Path) -> Path:
        if self.epoch < 0:  # A finished run was restarted, so no epoch has drawn the templates.
            self.templates = self._draw_posteriors(prior, 0)
        return super().export(prior, output)


def _read_frames(runs: list[Run], max_stars: int) -> tuple[list[_Frame], dict[str, object]]:
    """Read each frame's brightest stars. Return the frames with stars, and their file hashes."""
    frames, record = [], []
    for results in runs:
        for name in results.frames:
            paths = results.paths(name)
            if paths.failure.exists():
                continue
            dataset = results.dataset(name)
            rows = [row for row in dataset.field_rows if row in dataset.cutouts]
            if paths.record.exists():  # The saved statuses reflect other exposures' evidence too.
                statuses = read_record(paths.record).tables["catalog"]["status"]
                rows = [row for row in rows if statuses[row] == Status.OK]
            if stars := [dataset.cutouts[row] for row in dataset.brightest_first(rows)[:max_stars]]:
                prior = results.prior_for(dataset)
                frames.append(_Frame(stars, dataset.geometry, dataset.exposure, name, prior))
                record.append({"name": name, "sha256": sha256(paths.dataset)})
    if (count := sum(len(frame.stars) for frame in frames)) < _MIN_STARS:
        raise InputError(f"learning needs {_MIN_STARS} stars, and these results have {count}")
    for frame in frames:
        if frame.stars[0].psf_grid != frames[0].stars[0].psf_grid:
            raise InputError(
                f"{frames[0].name} and {frame.name} have PSFs of too different widths for one "
                "prior; sample all frames with the same prior=, or train on them separately"
            )
    return frames, {"frames": record}


def _covering_layout(frames: list[_Frame]) -> GridLayout:
    """Return a coarse grid of positions that spans the part of the detector the frames cover."""
    chips = [(number, chip) for frame in frames for number, chip in frame.chips.items()]
    far_corner = np.max([np.add(chip.origin, chip.shape[::-1]) - 1 for _, chip in chips], 0)
    x, y = (tuple(np.linspace(0, end, _NODES_PER_SIDE).tolist()) for end in far_corner)
    return GridLayout(x, y, max(1, *(number for number, _ in chips)))
