"""Options of star detection and selection. This module imports no heavy library."""

from dataclasses import dataclass

from pixelpsf.errors import require_choice, require_range
from pixelpsf.images.options import MAX_STARS
from pixelpsf.numerics.quantities import plain_number


@dataclass(frozen=True)
class Selection:
    """How PSF stars are detected and selected.

    Attributes
    ----------
    threshold : float
        The least peak height, in standard deviations of the sky.
    min_snr : float
        The least signal to noise.
    max_stars : int, "auto" or None
        How many of each frame's best stars are kept; None keeps all.
    neighbours : {"fit", "mask"}
        Whether a star's neighbours are subtracted, or only masked.
    finder : {"matched", "iraf"}
        A filter matched to the image's PSF, or photutils' IRAFStarFinder.
    """

    threshold: float = 8.0
    min_snr: float = 20.0
    max_stars: int | str | None = "auto"
    neighbours: str = "fit"
    finder: str = "matched"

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
        """The number of stars that was asked for, if any."""
        return self.max_stars if isinstance(self.max_stars, int) else None
