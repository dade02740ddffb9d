"""User options that supplement or override the calibration information in an image file."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any

from pixelpsf.errors import InputError, require_booleans, require_choice, require_range
from pixelpsf.images.instruments import INSTRUMENTS, instrument_named
from pixelpsf.numerics.quantities import plain_number

# A user's error, variance, weight or mask map: a file, `file.fits[EXT]`, or an array.
Map = Any
# The calibration options that may name a file.
MAP_OPTIONS = ("error", "variance", "weight", "mask")
# Maximum number of stars per frame, which limits the run time.
MAX_STARS = 5000

COLOURS = ("red", "green", "blue")
# Each pattern lists the colours of the first two pixels of the first row, then of the second row.
BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")

# The minimum value and the accepted units of each numeric option.
_NUMBERS = {
    "exposure_time": (1e-6, ["s"]),
    "read_noise": (0, ["electron"]),
    "gain": (1e-30, ["electron / adu", "electron / ct", "electron / DN"]),
    "saturation": (1e-30, ["electron"]),
}


@dataclass(frozen=True)
class Calibration:
    """User-supplied calibration of an image. Fields left as None are read or measured instead.

    At most one of `error`, `variance` and `weight` may be given. Numbers may be Quantities.
    """

    exposure_time: float | None = None  # Seconds.
    read_noise: float | None = None  # Electrons.
    gain: float | None = None  # Electrons per count.
    saturation: float | None = None  # Electrons if the gain is known, and otherwise data units.
    camera: str | None = None  # A key of `images.instruments.INSTRUMENTS`.
    filter: str | None = None
    error: Map | None = None
    variance: Map | None = None
    weight: Map | None = None  # An inverse variance with an unknown scale.
    mask: Map | None = None  # Non-zero at bad pixels.
    usable_dq: int | Sequence[int] | None = None  # DQ bits to ignore in addition to the defaults.
    calibrate_noise: bool = True  # Whether to fit the noise model to the image.
    channel: str | int = "green"  # A Bayer or RGB colour, or the 0-based plane of a cube.
    bayer: str | bool | None = None  # A pattern such as "RGGB", or False for a monochrome sensor.

    def __post_init__(self) -> None:
        require_booleans(self)
        for name, (low, allowed) in _NUMBERS.items():
            if (value := plain_number(name, getattr(self, name), *allowed)) is not None:
                require_range(name, value, low, 1e30)
                object.__setattr__(self, name, value)
        if self.camera is not None and instrument_named(self.camera) is None:
            require_choice("camera", self.camera, tuple(INSTRUMENTS))
        if isinstance(self.channel, str):
            object.__setattr__(self, "channel", self.channel.lower())
            require_choice("channel, if not a plane number,", self.channel, COLOURS)
        else:
            require_range("channel", self.channel, 0, 2**31, whole=True)
        if self.bayer not in (None, False):
            object.__setattr__(self, "bayer", str(self.bayer).upper())
            require_choice("bayer, if not false,", self.bayer, BAYER_PATTERNS)
        if len(self.noise_maps) > 1:
            raise InputError(f"give only one of {'= and '.join(self.noise_maps)}=")
        for bits in self._usable_dq:
            require_range("usable_dq", bits, 0, 2**32 - 1, whole=True)

    @property
    def noise_maps(self) -> dict[str, Map]:
        """The map given as `error`, `variance` or `weight`, keyed by the option's name."""
        maps = {"error": self.error, "variance": self.variance, "weight": self.weight}
        return {option: given for option, given in maps.items() if given is not None}

    @property
    def states_errors(self) -> bool:
        """Whether the user gave an error or variance map, which must not be rescaled."""
        return self.error is not None or self.variance is not None

    @property
    def usable_bits(self) -> int:
        """The values of `usable_dq` combined into one bit mask."""
        return reduce(or_, map(int, self._usable_dq), 0)

    @property
    def _usable_dq(self) -> list[int]:
        given = plain_number("usable_dq", self.usable_dq)
        if isinstance(given, Iterable) and not isinstance(given, str):
            return list(given)
        return [] if given is None else [given]
