"""Options of the samplers and the baselines. This module imports no heavy library."""

from dataclasses import dataclass

from pixelpsf.errors import require_booleans, require_choice, require_range

SAMPLERS = ("moment", "gaussian", "paper")
# Ways to render a PSF on the pixels. "cubic" takes one spline sample per pixel, because an
# effective PSF already includes the pixel response. "bilinear16" averages 16x16 bilinear samples,
# as in Stone et al., which applies the pixel response a second time.
OPERATORS = ("cubic", "bilinear16")
BASELINES = ("moffat", "template", "psfex", "aperture")
# The maximum number of PSF draws at one position, which limits the time and memory used.
MAX_DRAWS = 1024


@dataclass(frozen=True)
class SamplerSettings:
    """The settings of a `Sampler`, in a class that can be validated without importing torch."""

    name: str = "moment"
    operator: str = "cubic"
    cycles: int = 2
    debias_sky: bool = True
    levels: int = 8
    steps: int = 4096
    correctors: int = 2
    cycle_steps: int = 2048

    def __post_init__(self) -> None:
        require_booleans(self, "sampler.")
        if self._is_built_in():
            require_choice("sampler", self.name, SAMPLERS)
        require_choice("sampler.operator", self.operator, OPERATORS)
        lowest = {"cycles": 0, "levels": 1, "steps": 32, "correctors": 0, "cycle_steps": 32}
        for name, low in lowest.items():
            require_range(f"sampler.{name}", getattr(self, name), low, 100_000, whole=True)

    def _is_built_in(self) -> bool:
        return True
