"""Arrays that wait in a temporary file, for frames of more chips than memory should hold."""

import tempfile
from typing import Any

import numpy as np

from pixelpsf.errors import InputError


class DiskArray:
    """A read-only copy of an array in a temporary file. Indexing it reads those pixels.

    Unlike a `numpy.memmap` that stays open, it leaves no pages in the process's memory.

    Parameters
    ----------
    values : ndarray
        Of any shape and type.
    """

    def __init__(self, values: np.ndarray) -> None:
        self.shape, self.size, self.dtype = values.shape, values.size, values.dtype
        try:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            values.tofile(self._file)
        except OSError as error:
            raise InputError(
                f"its chips need room in {tempfile.gettempdir()} ({error}); set TMPDIR to more"
            ) from None

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(np.memmap(self._file, self.dtype, "r", shape=self.shape)[index])

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
