"""The status codes of candidate stars and of photometry targets."""

from enum import StrEnum

# A NumPy string dtype that is wide enough for every status.
STATUS_DTYPE = "U16"


class Status(StrEnum):
    """The values of a `status` column, explained in `docs/checking.md` and `docs/measuring.md`."""

    OK = "ok"
    FAINT = "faint"
    COSMIC_RAY = "cosmic_ray"
    EXTENDED = "extended"
    BLEND = "blend"
    POOR_FIT = "poor_fit"
    SATURATED = "saturated"
    EDGE = "edge"
    TOO_FEW_PIXELS = "too_few_pixels"
    NO_STAR = "no_star"
    OFF_FRAME = "off_frame"
    DUPLICATE = "duplicate"
    NOT_SELECTED = "not_selected"
    FAILED = "failed"
    MASKED = "masked"
    NOT_MEASURED = "not_measured"
    NOT_REGISTERED = "not_registered"
    CLOUDED = "clouded"
