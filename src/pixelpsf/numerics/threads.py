"""Sharing a CPU's cores among torch, NumPy's BLAS and Python's threads."""

import ctypes
import platform
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  SciPy's BLAS must be loaded before `_openblas` looks for it.
import torch
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Further threads would only wait for Python's global interpreter lock, and use more memory.
_MAX_THREADS = 8


@cache
def _openblas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


def multithreaded_blas() -> AbstractContextManager[object]:
    """Give NumPy's BLAS all of torch's cores, for one large product within `inference_context`."""
    return _openblas().limit(limits=torch.get_num_threads())


@contextmanager
def inference_context() -> Iterator[None]:
    """Run without gradients, and with NumPy's BLAS on one thread.

    Torch computes the large matrix products. OpenBLAS threads would busy-wait after each small
    NumPy product, and so occupy the cores that torch needs next.
    """
    with _openblas().limit(limits=1), torch.no_grad():
        yield


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Apply a function to items in threads, one on each of torch's cores, without gradients.

    One star's matrices are too small to split among cores, so each core processes a different star.
    Results and exceptions come in the order of the items, and only a few are computed ahead.
    """
    cores = torch.get_num_threads()
    if cores == 1:
        yield from map(torch.no_grad()(function), items)
        return
    threads, pending = min(cores, _MAX_THREADS), deque[Future[Result]]()
    pool = ThreadPoolExecutor(threads, initializer=_keep_to_one_core)
    with _openblas().limit(limits=1):
        try:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(cores)  # New threads inherit torch's most recent thread count.


def _keep_to_one_core() -> None:
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)


@cache
def has_bfloat16() -> bool:
    """Return whether this CPU has native bfloat16 instructions."""
    # Older releases of torch do not report the CPU's capabilities.
    capabilities = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    return capabilities.get("avx512_bf16", False) and torch.backends.mkldnn.is_available()


def return_freed_memory() -> None:
    """Give glibc's free pages back to the system, so that a long series does not fragment them."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def reuse_freed_memory() -> None:
    """Make glibc reuse the memory of freed tensors, which avoids repeated page faults.

    This affects the whole process, so only the commands call it.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        libc = ctypes.CDLL(None)
        libc.mallopt(trim_threshold, 256 * 2**20)
        libc.mallopt(mmap_threshold, 32 * 2**20)
