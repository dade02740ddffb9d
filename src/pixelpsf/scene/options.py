"""Options of star detection and selection. This module imports no heavy library."""

from dataclasses import dataclass

from pixelpsf.errors import require_choice, require_range
from pixelpsf.images.options import MAX_STARS
from pixelpsf.numerics.quantities import plain_number


@dataclass(frozen=True)
class Selection:
    """Options for detecting and selecting PSF stars."""

    threshold: float = 8.0  # The minimum peak height, in units of the sky RMS.
    min_snr: float = 20.0  # The minimum signal-to-noise ratio.
    max_stars: int | str | None = "auto"  # How many stars to keep per frame; None keeps all.
    neighbours: str = "fit"  # "fit" subtracts a star's neighbours, and "mask" only masks them.
    finder: str = "matched"  # "matched" is a PSF-matched filter; "iraf" is IRAFStarFinder.

    def __post_init__(self) -> None:
        require_range("detection.threshold", self.threshold, 2, 1e6)
        require_range("detection.min_snr", self.min_snr, 0, 1e6)
        require_choice("neighbours", self.neighbours, ("fit", "mask"))
        require_choice("detection.finder", self.finder, ("matched", "iraf"))
        object.__setattr__(self, "max_stars", plain_number("max_stars", self.max_stars))
        if self.max_stars not in (None, "auto"):
            require_range("max_stars", self.max_stars, 1, MAX_STARS, whole=True)

    @property
    def limit(self) -> int | None:
        """The value of `max_stars` if it is a number, or None if it is "auto" or None."""
        return self.max_stars if isinstance(self.max_stars, int) else None
