"""Training settings. `conf/train/config.yaml` and `conf/train/model/` give their meanings."""

from dataclasses import dataclass, field

from pixelpsf.errors import InputError, require_range, require_switches
from pixelpsf.options.targets import Target

# In pixels: by default a PSF has unit flux within this radius.
NORM_RADIUS = 10.0
UNET, MLP = "pixelpsf.prior.unet.UNet", "pixelpsf.prior.mlp.MLP"
_ADAMW = Target("torch.optim.AdamW", {"betas": [0.9, 0.99], "foreach": True})
_COSINE = Target("pixelpsf.training.learning_rates.warm_cosine")


@dataclass(frozen=True)
class Architecture:
    """The network, and what it sees of a PSF; `conf/train/model/unet.yaml` gives the meanings."""

    width: int = 32
    depth: int = 3
    blocks: int = 1
    unshuffle: int = 4
    gaussian_base: bool = True
    dense_modes: int = 128
    any_base: bool = False
    images: bool = True
    backbone: Target = field(default_factory=lambda: Target(UNET))

    def __post_init__(self) -> None:
        require_switches(self, "model.network.")
        limits = {"width": 1024, "depth": 6, "blocks": 16, "unshuffle": 8}
        for name, limit in limits.items():
            require_range(f"model.network.{name}", getattr(self, name), 1, limit, whole=True)
        require_range("model.network.dense_modes", self.dense_modes, 0, 4096, whole=True)
        if self.any_base and not self.gaussian_base:
            raise InputError("model.network.any_base needs gaussian_base")
        if not self.images and (self.any_base or not self.gaussian_base):
            raise InputError("model.network.images=false needs gaussian_base, and not any_base")


@dataclass(frozen=True)
class Augmentation:
    """Largest size of each change; `conf/train/config.yaml` gives their meanings and units."""

    probability: float = 0.5
    shift: float = 0.1
    flip: bool = True
    scale: float = 0.05
    rotation: float = 5.0
    skew: float = 2.0
    blur: float = 0.3
    ripple: float = 0.04
    speckle: float = 0.0
    grain: float = 1.0
    floor: float = 5e-5
    recentre: bool = True

    def __post_init__(self) -> None:
        require_switches(self, "augment.")
        limits = {"probability": 1, "shift": 2, "scale": 0.5, "rotation": 180, "skew": 30}
        limits_of_light = {"blur": 0.5, "ripple": 1, "speckle": 1, "floor": 0.01}
        for name, limit in {**limits, **limits_of_light}.items():
            require_range(f"augment.{name}", getattr(self, name), 0, limit)
        require_range("augment.grain", self.grain, 0.25, 32)


@dataclass(frozen=True)
class Model:
    """The Gaussian base, and any network; `conf/train/model/gaussian.yaml` gives the meanings."""

    n_templates: int = 10_000
    rank: int = 640
    n_frequencies: int = 64
    scale_power: float = 0.6
    network: Architecture | None = None

    def __post_init__(self) -> None:
        require_range("model.n_templates", self.n_templates, 64, 100_000, whole=True)
        require_range("model.rank", self.rank, 1, 4096, whole=True)
        # A PSF has 128 samples along an axis, and so no more frequencies.
        require_range("model.n_frequencies", self.n_frequencies, 8, 128, whole=True)
        require_range("model.scale_power", self.scale_power, 0, 1)


@dataclass(frozen=True)
class Schedule:
    """The length and pace of training; `conf/train/config.yaml` gives the meanings."""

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
    """All the options of `conf/train/config.yaml` that shape a prior, but for its data source."""

    model: Model = field(default_factory=Model)
    augment: Augmentation = field(default_factory=Augmentation)
    schedule: Schedule = field(default_factory=Schedule)
    norm_radius: float = NORM_RADIUS
    detector: str | None = None
    filter: str | None = None
    seed: int = 0
    optimizer: Target = _ADAMW
    lr_scheduler: Target = _COSINE

    def __post_init__(self) -> None:
        require_range("norm_radius", self.norm_radius, 1, 15)
        require_range("seed", self.seed, 0, 2**32 - 1, whole=True)
