"""Sharing a CPU's cores among torch, NumPy's BLAS and Python's threads."""

import ctypes
import platform
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  Its BLAS must be loaded before `_openblas` looks for it.
import torch
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# More threads than this only wait for Python's lock, and each holds a star's arrays.
_MAX_THREADS = 8


@cache
def _openblas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


def multithreaded_blas() -> AbstractContextManager[object]:
    """Give NumPy's BLAS all of torch's cores, for one large product within `inference_context`."""
    return _openblas().limit(limits=torch.get_num_threads())


@contextmanager
def inference_context() -> Iterator[None]:
    """Run without gradients, and with numpy's BLAS on one thread.

    The large products are torch's. OpenBLAS threads spin after each small numpy product, on the
    very cores that torch needs next.
    """
    with _openblas().limit(limits=1), torch.no_grad():
        yield


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Apply a function to items in threads, one on each of torch's cores, without gradients.

    One star's matrices are too small to share among cores, so each core takes its own star.

    Parameters
    ----------
    function : callable
        Takes one item. An exception of its is raised in that item's turn.
    items : iterable
        Only a few are begun before their results are asked for.

    Yields
    ------
    object
        The results, in the items' order.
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
            torch.set_num_threads(cores)  # Threads that start later take the last setting.


def _keep_to_one_core() -> None:
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)


@cache
def has_bfloat16() -> bool:
    """Return whether this CPU computes in bfloat16, and does not just emulate it."""
    # Older releases of torch do not tell.
    capabilities = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    return capabilities.get("avx512_bf16", False) and torch.backends.mkldnn.is_available()


def reuse_freed_memory() -> None:
    """Have glibc keep freed tensors' pages, where it would unmap them and fault them in again.

    This holds for the whole process, so only the commands call it.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        libc = ctypes.CDLL(None)
        libc.mallopt(trim_threshold, 256 * 2**20)
        libc.mallopt(mmap_threshold, 32 * 2**20)
