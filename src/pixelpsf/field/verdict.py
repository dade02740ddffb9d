"""`Verdict`: whether the PSF of one image can be trusted. `validation.grading` computes it."""

from dataclasses import dataclass
from enum import StrEnum


class Grade(StrEnum):
    """Whether a PSF can be trusted. The members are ordered from best to worst."""

    YES = "yes"
    WITH_CARE = "with_care"
    UNTESTED = "untested"
    NO = "no"

    @property
    def words(self) -> str:
        """The grade as a sentence, such as "With care."."""
        return f"{self.replace('_', ' ').capitalize()}."


@dataclass(frozen=True)
class Verdict:
    """The result of testing one image's PSF. Its fields are the keys in `summary.json`."""

    verdict: Grade
    reason: str
    # The norm of the PSF's error divided by the norm of the PSF, at a typical position.
    psf_error: float | None = None
    fwhm: float | None = None  # In pixels, at the centre of the image.
    n_stars: int = 0  # The number of stars that the PSF model was fitted to.
    warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.verdict.words} {self.reason}"
