"""The options of an analysis. This module imports no heavy library.

`conf/sample/config.yaml` and `fit_image` document their meanings.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

from pixelpsf.errors import InputError, first_few, require_booleans, require_choice, require_range
from pixelpsf.field.options import FIELDS, PSF_SIZES, Drizzling
from pixelpsf.images.options import Calibration
from pixelpsf.inference.options import BASELINES, MAX_DRAWS, SamplerSettings
from pixelpsf.io.files import PathLike, fits_stem
from pixelpsf.numerics.quantities import plain_number
from pixelpsf.psf.options import MATCHED_FWHM
from pixelpsf.scene.options import Selection

MAX_ARTIFICIAL_STARS = 1_000_000


def option_group(kind: Any, name: str, given: Any, **more: Any) -> Any:
    """Build the dataclass `kind` from the mapping that was given for the option group `name`."""
    if not isinstance(given := given or {}, Mapping):
        raise InputError(f"{name} must be a dict of options, not {given!r}")
    if unknown := given.keys() - ({each.name for each in fields(kind)} - more.keys()):
        raise InputError(f"there is no option {name}.{min(unknown)}")
    return kind(**given, **more)


def means_all(measure: Any) -> bool:
    """Return whether a value of `measure` asks for every source, and does not list targets."""
    return isinstance(measure, str) and measure == "all"


def as_names(value: Any) -> list[str]:
    """Convert an option that may be a list of names, one name or None to a list."""
    return [str(item) for item in (value if isinstance(value, list | tuple) else [value]) if item]


def match_target(match_to: Any, names: list[str]) -> str | float | None:
    """Find what `match_to` means: one of the frames, by its name or file, or a Gaussian's FWHM."""
    if (match_to := plain_number("match_to", match_to, "pix")) is None:
        return None
    for name in (str(match_to), fits_stem(str(match_to))):
        if name in names and len(names) == 1:
            raise InputError(f"match_to={name} is the only frame; give the others as input too")
        if name in names:
            return name
    try:
        fwhm = float(match_to)
    except (TypeError, ValueError):
        shown = match_to if isinstance(match_to, str | os.PathLike) else type(match_to).__name__
        raise InputError(
            f"match_to={shown} is neither a FWHM in pixels nor one of the frames: "
            f"{first_few(names, 5)}"
        ) from None
    given = match_to if isinstance(match_to, bool) else fwhm
    require_range("match_to, as a FWHM in pixels,", given, *MATCHED_FWHM)
    return fwhm


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of an analysis, checked without opening any file.

    The attributes have the names of the command's options, except that `method` is `field=`,
    `drizzling` is the group `drizzle`, and `selection` and `calibration` each gather several.
    """

    stars: Any = None
    chip: int | None = None
    prior: Any = "auto"
    trust_code: bool = False
    sampler: SamplerSettings = field(default_factory=SamplerSettings)
    n_samples: int = 32
    seed: int = 0
    device: str = "auto"
    calibration: Calibration = field(default_factory=Calibration)
    selection: Selection = field(default_factory=Selection)
    method: str = "joint"
    library: PathLike | None = None
    together: bool = True
    diagnostics: bool = True
    baselines: Sequence[str] = BASELINES
    leave_one_out: bool = True
    x: Any = None
    y: Any = None
    ra: Any = None
    dec: Any = None
    psf_at: Any = None
    psf_size: int | None = None
    measure: Any = None
    forced: bool = False
    artificial_stars: int = 0
    match_to: Any = None
    reference: str | None = None
    mosaic: Path | None = None
    drizzling: Drizzling = field(default_factory=Drizzling)

    def __post_init__(self) -> None:
        require_booleans(self)
        require_range("n_samples", self.n_samples, 1, MAX_DRAWS, whole=True)
        require_range(
            "artificial_stars", self.artificial_stars, 0, MAX_ARTIFICIAL_STARS, whole=True
        )
        if self.forced and (self.measure is None or means_all(self.measure)):
            raise InputError("forced=true holds listed positions, so it needs a table in measure=")
        require_choice("field", self.method, FIELDS)
        if self.chip is not None:
            require_range("chip", plain_number("chip", self.chip), 0, 999, whole=True)
        if (size := plain_number("psf_size", self.psf_size, "pix")) is not None:
            require_range("psf_size", size, *PSF_SIZES, whole=True)
        if self.mosaic is not None and self.method != "joint":
            raise InputError(f"mosaic= needs field=joint, not {self.method}")
        if self.mosaic is not None and self.match_to is not None:
            raise InputError("match_to= cannot be used with mosaic=; give the mosaic as an input")
        for name in self.baselines:
            require_choice("each of baselines", name, BASELINES)
        if self.coordinates.keys() not in ({"x", "y"}, {"ra", "dec"}, set()):
            raise InputError("a position is x= with y=, or else ra= with dec=")
        if self.coordinates and self.psf_at is not None:
            typed = "= and ".join(self.coordinates)
            raise InputError(f"give either psf_at= or {typed}=, and not both")

    @classmethod
    def keywords(cls) -> set[str]:
        """List the names that `from_keywords` accepts."""
        names = {each.name for each in (*fields(cls), *fields(Calibration))}
        names -= {"calibration", "selection", "drizzling", "method"}
        return names | {"max_stars", "neighbours", "detection", "drizzle", "field"}

    @classmethod
    def from_keywords(cls, **given: Any) -> Self:
        """Build the options from keywords that have the names of the command's options."""

        def take(*names: str) -> dict[str, Any]:
            return {name: given.pop(name) for name in names if name in given}

        if unknown := given.keys() - cls.keywords():
            raise InputError(f"there is no option {min(unknown)}")
        calibration = Calibration(**take(*(each.name for each in fields(Calibration))))
        stars = {"max_stars": "auto", "neighbours": "fit"} | take("max_stars", "neighbours")
        built = {
            "calibration": calibration,
            "selection": option_group(Selection, "detection", given.pop("detection", {}), **stars),
            "drizzling": option_group(Drizzling, "drizzle", given.pop("drizzle", {})),
            "method": given.pop("field", "joint"),
        }
        if isinstance(given.get("sampler"), str):
            given["sampler"] = SamplerSettings(given["sampler"])
        if "baselines" in given:
            given["baselines"] = as_names(given["baselines"])
        for name in ("library", "mosaic"):
            if (path := given.get(name)) is not None:
                if not isinstance(path, str | os.PathLike):
                    raise InputError(f"{name} must be a path, not {type(path).__name__}")
                given[name] = Path(path).expanduser()
        return cls(**given, **built)

    @property
    def coordinates(self) -> dict[str, object]:
        """The `x` and `y`, or `ra` and `dec`, that were given in place of `psf_at`, if any."""
        coordinates = {"x": self.x, "y": self.y, "ra": self.ra, "dec": self.dec}
        return {name: value for name, value in coordinates.items() if value is not None}
