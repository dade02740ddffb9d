"""Properties of the known cameras: header keywords, units, quality flags, saturation and optics.

`cameras` has one `Instrument` per camera; add an entry there to support a new camera. `filters`
estimates a passband from a filter's name.
"""

from pixelpsf.images.instruments.cameras import (
    INSTRUMENTS,
    Instrument,
    instrument_named,
    instrument_of,
)
from pixelpsf.images.instruments.filters import passband

__all__ = ["INSTRUMENTS", "Instrument", "instrument_named", "instrument_of", "passband"]
