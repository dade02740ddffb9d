"""Options of the PSF field and of mosaics. This module imports no heavy library."""

from dataclasses import dataclass

from pixelpsf.errors import require_choice, require_range

# The smallest and largest side of a requested PSF, in pixels. The upper limit bounds the cost.
PSF_SIZES = (3, 256)
FIELDS = ("joint", "weighted_mean", "linear")
# The formats in which a whole field can be exported.
FIELD_FORMATS = ("psfex", "stdpsf")
# How far each of drizzle's kernels reaches from the centre of an input pixel: in units of pixfrac,
# and as a minimum in pixels.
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
    """The parameters that a mosaic was drizzled with; None where they are not known.

    `kernel` is AstroDrizzle's `final_kernel`, and `pixfrac` scales the side of each input pixel.
    `weights` is "exptime", "ivm" (inverse sky variance) or "read_noise" (inverse read variance).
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
