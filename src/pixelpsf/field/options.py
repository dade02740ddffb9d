"""Options of the PSF field and of mosaics. This module imports no heavy library."""

from dataclasses import dataclass
from pathlib import Path

from pixelpsf.errors import require_choice, require_range

# The smallest and largest side of a requested PSF, in pixels. The upper limit bounds the cost.
PSF_SIZES = (3, 256)
FIELDS = ("joint", "weighted_mean", "linear")
# Known by their files, since importing them would load the heavy libraries.
EXPORTS = tuple(sorted(p.stem for p in Path(__file__).parents[1].glob("results/exports/[!_]*.py")))
# drizzle's kernels, and how far each reaches from a drop's centre: (in pixfracs, least in pixels).
KERNEL_REACH = {
    "square": (0.5, 0.0),
    "turbo": (0.75, 0.0),
    "point": (0.0, 0.0),
    "gaussian": (1.5, 1.7),
    "lanczos2": (2.9, 2.9),
    "lanczos3": (4.3, 4.3),
}


@dataclass(frozen=True)
class Drizzling:
    """The parameters that a mosaic was drizzled with; None for what is not known.

    Attributes
    ----------
    kernel : str or None
        A key of `KERNEL_REACH`; AstroDrizzle's `final_kernel`.
    pixfrac : float or None
        The side of a drop, in the exposures' pixels.
    weights : str or None
        "exptime"; or the inverse of a variance: "ivm" for the sky's, or "read_noise".
    """

    kernel: str | None = None
    pixfrac: float | None = None
    weights: str | None = None

    def __post_init__(self) -> None:
        if self.kernel is not None:
            require_choice("drizzle.kernel", self.kernel, tuple(KERNEL_REACH))
        if self.pixfrac is not None:
            require_range("drizzle.pixfrac", self.pixfrac, 0, 4)
        if self.weights is not None:
            require_choice("drizzle.weights", self.weights, ("exptime", "ivm", "read_noise"))
