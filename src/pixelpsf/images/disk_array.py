"""Arrays stored in temporary files, for multi-chip frames that are too large for memory."""

import tempfile
from typing import Any

import numpy as np

from pixelpsf.errors import InputError


class DiskArray:
    """A read-only copy of an array in a temporary file. Indexing reads the selected pixels.

    Unlike an open `numpy.memmap`, it leaves no pages resident in the process's memory.
    """

    def __init__(self, values: np.ndarray) -> None:
        self.shape, self.size, self.dtype = values.shape, values.size, values.dtype
        try:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            values.tofile(self._file)
        except OSError as error:
            raise InputError(
                f"no room for the chips in {tempfile.gettempdir()} ({error}); set TMPDIR elsewhere"
            ) from None

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(np.memmap(self._file, self.dtype, "r", shape=self.shape)[index])

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
