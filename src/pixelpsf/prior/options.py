"""Training settings, documented in `conf/train/config.yaml` and `conf/train/model/`.

Each numeric field is annotated with its allowed (minimum, maximum).
"""

import inspect
import pkgutil
from dataclasses import dataclass, field, fields
from typing import Annotated, Any, get_args

from pixelpsf.errors import InputError, first_line, require_booleans, require_range


@dataclass(frozen=True)
class Target:
    """The dotted path of a class or function (`name`), and keyword arguments to call it with.

    Nothing is imported until `build` is called, so reading a `Target` from a file runs no code.
    """

    name: str
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_config(cls, group: str, node: Any) -> "Target":
        """Build a `Target` from the dict `node` of a config `group`, such as "optimizer"."""
        if not isinstance(node, dict) or not isinstance(node.get("_target_"), str):
            raise InputError(f"{group} needs a _target_, such as package.module.Class")
        return cls(node["_target_"], {key: v for key, v in node.items() if key != "_target_"})

    def build(self, *arguments: Any, **offered: Any) -> Any:
        """Import and call the target with `arguments`, its options and any accepted `offered`."""
        try:
            target = pkgutil.resolve_name(self.name)
            named = inspect.signature(target).parameters
            taken = {key: value for key, value in offered.items() if key in named}
            return target(*arguments, **(taken | self.options))
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            raise InputError(f"{self.name}: {first_line(error)}") from error


# The default radius, in pixels, within which a PSF has unit flux.
NORM_RADIUS = 10.0
UNET, MLP = "pixelpsf.prior.unet.UNet", "pixelpsf.prior.mlp.MLP"
_ADAMW = Target("torch.optim.AdamW", {"betas": [0.9, 0.99], "foreach": True})
_COSINE = Target("pixelpsf.training.learning_rates.warm_cosine")
_Count = Annotated[int, (1, 1e7)]
_Fraction = Annotated[float, (0, 1)]


def _check_fields(options: Any, prefix: str) -> None:
    """Raise `InputError` if a boolean field is not a bool, or a number is outside its range."""
    require_booleans(options, prefix)
    for each in fields(options):
        match get_args(each.type):
            case kind, (low, high):
                value = getattr(options, each.name)
                require_range(prefix + each.name, value, low, high, whole=kind is int)


@dataclass(frozen=True)
class Architecture:
    """The network's size and inputs, documented in `conf/train/model/unet.yaml`."""

    width: Annotated[int, (1, 1024)] = 32
    depth: Annotated[int, (1, 6)] = 3
    blocks: Annotated[int, (1, 16)] = 1
    unshuffle: Annotated[int, (1, 8)] = 4
    gaussian_base: bool = True
    dense_modes: Annotated[int, (0, 4096)] = 128
    any_base: bool = False
    images: bool = True
    backbone: Target = field(default_factory=lambda: Target(UNET))

    def __post_init__(self) -> None:
        _check_fields(self, "model.network.")
        if self.any_base and not self.gaussian_base:
            raise InputError("model.network.any_base needs gaussian_base")
        if not self.images and (self.any_base or not self.gaussian_base):
            raise InputError("model.network.images=false needs gaussian_base, and not any_base")


@dataclass(frozen=True)
class Augmentation:
    """The limits of the random template distortions, documented in `conf/train/config.yaml`."""

    probability: _Fraction = 0.5
    shift: Annotated[float, (0, 2)] = 0.1
    flip: bool = True
    scale: Annotated[float, (0, 0.5)] = 0.05
    rotation: Annotated[float, (0, 180)] = 5.0
    skew: Annotated[float, (0, 30)] = 2.0
    blur: Annotated[float, (0, 0.5)] = 0.3
    ripple: _Fraction = 0.04
    speckle: _Fraction = 0.0
    grain: Annotated[float, (0.25, 32)] = 1.0
    floor: Annotated[float, (0, 0.01)] = 5e-5
    recentre: bool = True

    def __post_init__(self) -> None:
        _check_fields(self, "augment.")


@dataclass(frozen=True)
class Model:
    """Settings of the Gaussian PCA model and any network; see `conf/train/model/gaussian.yaml`."""

    n_templates: Annotated[int, (64, 100_000)] = 10_000
    rank: Annotated[int, (1, 4096)] = 640
    n_frequencies: Annotated[int, (8, 128)] = 64  # A PSF has 128 samples along an axis.
    scale_power: _Fraction = 0.6
    network: Architecture | None = None

    def __post_init__(self) -> None:
        _check_fields(self, "model.")


@dataclass(frozen=True)
class Schedule:
    """The training length, learning rate and validation sizes; see `conf/train/config.yaml`."""

    epochs: _Count = 16
    steps_per_epoch: _Count = 250
    batch_size: _Count = 32
    learning_rate: _Fraction = 2e-3
    ema_decay: _Fraction = 0.995
    patience: _Count = 6
    validation_templates: _Count = 256
    validation_stars: _Count = 6
    workers: Annotated[int, (0, 1e7)] = 0

    def __post_init__(self) -> None:
        _check_fields(self, "schedule.")


@dataclass(frozen=True)
class TrainingSettings:
    """The options of `conf/train/config.yaml` that determine a prior, except the data source."""

    model: Model = field(default_factory=Model)
    augment: Augmentation = field(default_factory=Augmentation)
    schedule: Schedule = field(default_factory=Schedule)
    norm_radius: Annotated[float, (1, 15)] = NORM_RADIUS
    detector: str | None = None
    filter: str | None = None
    seed: Annotated[int, (0, 2**32 - 1)] = 0
    optimizer: Target = _ADAMW
    lr_scheduler: Target = _COSINE

    def __post_init__(self) -> None:
        _check_fields(self, "")
