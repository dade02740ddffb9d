"""What the user says about an image, beside what its file says."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from pathlib import Path
from typing import TYPE_CHECKING, Union

from pixelpsf.errors import InputError, require_choice, require_range, require_switches
from pixelpsf.images.instruments import INSTRUMENTS, instrument_named
from pixelpsf.io.files import PathLike
from pixelpsf.numerics.quantities import plain_number

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

# A file, `file.fits[EXT]`, or an array.
Map = Union[PathLike, "ArrayLike"]
# Matches `file.fits[NAME]` and `file.fits[NAME,VERSION]`.
EXTENSION_PATTERN = re.compile(
    r"(?P<file>.+)\[\s*(?P<name>[^],]+?)\s*(?:,\s*(?P<version>\d+)\s*)?\]"
)
# The options of a calibration that name a file.
MAP_OPTIONS = ("error", "variance", "weight", "mask")
# The largest number of stars in one frame. It bounds the cost.
MAX_STARS = 5000

COLOURS = ("red", "green", "blue")
# The colours of a sensor's first two pixels, and then of the first two in its second row.
BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")

# Each number's lowest value, and the units that it may come in.
_NUMBERS = {
    "exposure_time": (1e-6, ["s"]),
    "read_noise": (0, ["electron"]),
    "gain": (1e-30, ["electron / adu", "electron / ct", "electron / DN"]),
    "saturation": (1e-30, ["electron"]),
}


@dataclass(frozen=True)
class Calibration:
    """What an image's file may lack. None leaves a value to the file, or to be measured.

    Attributes
    ----------
    exposure_time, read_noise, gain, saturation : float or Quantity, optional
        In seconds, electrons, electrons per count, and electrons if the gain is known.
    camera, filter : str, optional
        A key of `pixelpsf.instruments.INSTRUMENTS`, and a filter's name.
    error, variance, weight : path or array, optional
        At most one noise map. A weight is an inverse variance up to a factor.
    mask : path or array, optional
        Non-zero where a pixel is bad.
    usable_dq : int or list of int, optional
        Data-quality bits to ignore, beside the camera's own.
    calibrate_noise : bool
        Whether the noise model is fitted to the image.
    channel : str or int
        A colour of a Bayer sensor or an RGB cube, or the 0-based plane of any cube.
    bayer : str or False, optional
        A pattern such as "RGGB", or False for a sensor that has none.
    """

    exposure_time: float | None = None
    read_noise: float | None = None
    gain: float | None = None
    saturation: float | None = None
    camera: str | None = None
    filter: str | None = None
    error: Map | None = None
    variance: Map | None = None
    weight: Map | None = None
    mask: Map | None = None
    usable_dq: int | Sequence[int] | None = None
    calibrate_noise: bool = True
    channel: str | int = "green"
    bayer: str | bool | None = None

    def __post_init__(self) -> None:
        require_switches(self)
        for name, (low, allowed) in _NUMBERS.items():
            if (value := plain_number(name, getattr(self, name), *allowed)) is not None:
                require_range(name, value, low, 1e30)
                object.__setattr__(self, name, value)
        if self.camera is not None and instrument_named(self.camera) is None:
            require_choice("camera", self.camera, tuple(INSTRUMENTS))
        if isinstance(self.channel, str):
            object.__setattr__(self, "channel", self.channel.lower())
            require_choice("channel, if no plane's number,", self.channel, COLOURS)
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
        """Whichever of `error`, `variance` and `weight` is given."""
        maps = {"error": self.error, "variance": self.variance, "weight": self.weight}
        return {option: given for option, given in maps.items() if given is not None}

    @property
    def states_errors(self) -> bool:
        """Whether a map of known scale is given, which is then not ours to change."""
        return self.error is not None or self.variance is not None

    @property
    def usable_bits(self) -> int:
        """All of `usable_dq` as one bit mask."""
        return reduce(or_, map(int, self._usable_dq), 0)

    @property
    def _usable_dq(self) -> list[int]:
        given = plain_number("usable_dq", self.usable_dq)
        if isinstance(given, Iterable) and not isinstance(given, str):
            return list(given)
        return [] if given is None else [given]


def split_extension(given: PathLike) -> tuple[str, str]:
    """Split "file.fits[EXT]" into ("file.fits", "[EXT]"), unless a file has that whole name."""
    selector = (
        None if Path(given).expanduser().is_file() else EXTENSION_PATTERN.fullmatch(str(given))
    )
    file = selector["file"] if selector else str(given)
    return file, str(given).removeprefix(file)
