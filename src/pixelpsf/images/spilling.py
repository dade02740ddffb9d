"""Arrays that wait in a temporary file, for frames of more chips than memory should hold."""

import tempfile
from typing import Any

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.psf.raster import Array

# A frame of several chips is spilled if it has more pixels: about 1.2 GB, with errors and masks.
MOST_IN_MEMORY = 2**27


class Spilled:
    """A read-only array. Indexing it reads those pixels, and nothing stays in memory."""

    def __init__(self, values: Array) -> None:
        self.shape, self.size, self.dtype = values.shape, values.size, values.dtype
        try:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            values.tofile(self._file)
        except OSError as error:
            raise InputError(
                f"its chips need room in {tempfile.gettempdir()} ({error}); set TMPDIR to more"
            ) from None

    def __getitem__(self, index: Any) -> Array:
        return np.array(np.memmap(self._file, self.dtype, "r", shape=self.shape)[index])

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()


# What a chip keeps its pixels in. Both give a window with `pixels[window]`, and all with `[:]`.
Stored = Array | Spilled
