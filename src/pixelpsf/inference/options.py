"""Options of the samplers and the baselines. This module imports no heavy library."""

from dataclasses import dataclass

from pixelpsf.errors import require_choice, require_range, require_switches

SAMPLERS = ("moment", "gaussian", "paper")
# "cubic" takes one sample per pixel, since an ePSF already contains the pixel. "bilinear16" is the
# paper's mean of 16x16 bilinear samples, which applies the pixel a second time.
OPERATORS = ("cubic", "bilinear16")
BASELINES = ("moffat", "template", "psfex", "aperture")
# The largest number of draws at one position. It bounds the cost.
MAX_DRAWS = 1024


@dataclass(frozen=True)
class SamplerSettings:
    """The settings of a `Sampler`, which the command can check before it loads torch."""

    name: str = "moment"
    operator: str = "cubic"
    cycles: int = 2
    debias_sky: bool = True
    levels: int = 8
    steps: int = 4096
    correctors: int = 2
    cycle_steps: int = 2048

    def __post_init__(self) -> None:
        require_switches(self, "sampler.")
        if self._is_built_in():
            require_choice("sampler", self.name, SAMPLERS)
        require_choice("sampler.operator", self.operator, OPERATORS)
        lowest = {"cycles": 0, "levels": 1, "steps": 32, "correctors": 0, "cycle_steps": 32}
        for name, low in lowest.items():
            require_range(f"sampler.{name}", getattr(self, name), low, 100_000, whole=True)

    def _is_built_in(self) -> bool:
        return True
