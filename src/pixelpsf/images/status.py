"""What became of a candidate for a star, or of a target of `measure`."""

from enum import StrEnum

# A column of this type holds any status.
STATUS_DTYPE = "U16"


class Status(StrEnum):
    """The `status` of a row. `docs/checking.md` and `docs/measuring.md` give the meanings."""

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
