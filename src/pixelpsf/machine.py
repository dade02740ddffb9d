"""Getting the most out of a CPU."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController


@cache
def _openblas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


@contextmanager
def torch_has_the_cores() -> Iterator[None]:
    """Run without gradients, and with numpy's BLAS on one thread.

    The large products are torch's. OpenBLAS threads spin after each small numpy product, on the
    very cores that torch needs next.
    """
    with _openblas().limit(limits=1), torch.no_grad():
        yield


def reuse_freed_memory() -> None:
    """Have glibc keep freed tensors' pages, where it would unmap them and fault them in again.

    This holds for the whole process, so only the commands call it.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        libc = ctypes.CDLL(None)
        libc.mallopt(trim_threshold, 256 * 2**20)
        libc.mallopt(mmap_threshold, 32 * 2**20)
