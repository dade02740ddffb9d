"""What is known of each camera, once: header keywords, units, flags, saturation and optics.

`cameras` has one `Instrument` for each, and adding a camera is one more entry there.
`instrument_of` finds it from a header, and `instrument_named` from `camera=` or a stored name.
`filters` tells a passband from a filter's name.
"""

from pixelpsf.images.instruments.cameras import INSTRUMENTS, instrument_named, instrument_of
from pixelpsf.images.instruments.filters import passband
from pixelpsf.images.instruments.instrument import Flags, Instrument

__all__ = ["INSTRUMENTS", "Flags", "Instrument", "instrument_named", "instrument_of", "passband"]
