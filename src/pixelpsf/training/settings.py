"""Training settings. `conf/train/config.yaml` and `conf/train/model/` give their meanings."""

from dataclasses import dataclass, field

from pixelpsf.conventions import NORM_RADIUS, PSF_SIZE
from pixelpsf.errors import require_range
from pixelpsf.prior.unet import Architecture
from pixelpsf.templates.augment import Augmentation


@dataclass(frozen=True)
class Model:
    n_templates: int = 10_000
    rank: int = 640
    n_frequencies: int = 64
    scale_power: float = 0.6
    network: Architecture | None = None

    def __post_init__(self) -> None:
        require_range("model.n_templates", self.n_templates, 64, 100_000, whole=True)
        require_range("model.rank", self.rank, 1, 4096, whole=True)
        require_range("model.n_frequencies", self.n_frequencies, 8, PSF_SIZE, whole=True)
        require_range("model.scale_power", self.scale_power, 0, 1)


@dataclass(frozen=True)
class Schedule:
    epochs: int = 16
    steps_per_epoch: int = 250
    batch_size: int = 32
    learning_rate: float = 2e-3
    ema_decay: float = 0.995
    patience: int = 6
    validation_templates: int = 256
    validation_stars: int = 6
    workers: int = 0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in ("learning_rate", "ema_decay"):
                require_range(f"schedule.{name}", value, 0, 1)
            else:
                require_range(f"schedule.{name}", value, int(name != "workers"), 1e7, whole=True)


@dataclass(frozen=True)
class TrainingSettings:
    model: Model = field(default_factory=Model)
    augment: Augmentation = field(default_factory=Augmentation)
    schedule: Schedule = field(default_factory=Schedule)
    norm_radius: float = NORM_RADIUS
    detector: str | None = None
    filter: str | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_range("norm_radius", self.norm_radius, 1, 15)
        require_range("seed", self.seed, 0, 2**32 - 1, whole=True)
