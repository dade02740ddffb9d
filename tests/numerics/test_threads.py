import threading

import numpy as np
import pytest
import torch

from pixelpsf.numerics.algebra import gram, inverse_from_cholesky, product
from pixelpsf.numerics.threads import thread_map
from tests.helpers import threads

# Seconds after which a thread that waits for another has waited in vain.
PATIENCE = 30
PRECISIONS = pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-13)]
)


@pytest.fixture
def two_threads():
    with threads(2):
        yield


def test_results_keep_their_order_when_a_later_item_ends_first(two_threads):
    third_begun = threading.Event()

    def square(n):
        if n == 0:
            assert third_begun.wait(PATIENCE)
        elif n == 2:
            third_begun.set()
        return n * n

    assert list(thread_map(square, range(20))) == [n * n for n in range(20)]


def test_two_items_run_at_once_each_on_one_core_and_without_gradients(two_threads):
    both = threading.Barrier(2, timeout=PATIENCE)

    def meet(_):
        both.wait()
        return torch.get_num_threads(), torch.is_grad_enabled()

    assert list(thread_map(meet, range(4))) == [(1, False)] * 4


def test_an_items_exception_comes_in_its_turn(two_threads):
    results = thread_map(lambda n: 6 // n, [3, 2, 0, 1])
    assert (next(results), next(results)) == (2, 3)
    with pytest.raises(ZeroDivisionError):
        next(results)


def test_closing_leaves_most_items_undone_and_no_thread_at_work(two_threads):
    workers = []
    results = thread_map(lambda _: workers.append(threading.current_thread()), range(100))
    next(results)
    results.close()
    assert 0 < len(workers) < 10
    assert not any(worker.is_alive() for worker in workers)


@pytest.mark.parametrize("consume", [list, next])
def test_the_thread_count_is_left_as_it_was_for_later_threads_too(two_threads, consume):
    results = thread_map(abs, range(20))
    consume(results)
    results.close()
    counts = [torch.get_num_threads()]
    later = threading.Thread(target=lambda: counts.append(torch.get_num_threads()))
    later.start()
    later.join()
    assert counts == [2, 2]


def exact(tensor):
    return tensor.numpy().astype(np.float64)


def assert_close(actual, expected, dtype, tolerance):
    assert (actual.dtype, actual.shape) == (dtype, expected.shape)
    assert np.abs(exact(actual) - expected).max() < tolerance * np.abs(expected).max()


@PRECISIONS
def test_gram(rng, dtype, tolerance):
    rows = torch.tensor(rng.normal(size=(30, 50)), dtype=dtype)
    for each in (rows, rows.T, rows[::2, ::3]):
        assert_close(gram(each), exact(each) @ exact(each).T, dtype, tolerance)


@PRECISIONS
@pytest.mark.parametrize("cores", [1, 2])
def test_product(rng, dtype, tolerance, cores):
    """Only `a` whole is large enough to be shared out among the cores."""
    a = torch.tensor(rng.normal(size=(4, 80, 200)), dtype=dtype)
    b = torch.tensor(rng.normal(size=(400, 400)), dtype=dtype)
    columns_first = b[:150, :200].contiguous().T
    with threads(cores):
        for left in (a, a.flatten(0, 1), a.transpose(0, 1), a[0], a[0, 0]):
            for right in (b[:200, :150].contiguous(), columns_first, b[::2, :300:2]):
                assert_close(product(left, right), exact(left) @ exact(right), dtype, tolerance)


@PRECISIONS
def test_inverse_from(rng, dtype, tolerance):
    rows = rng.normal(size=(30, 200))
    matrix = rows @ rows.T
    root = torch.linalg.cholesky(torch.tensor(matrix, dtype=dtype))
    for each in (root, root.contiguous()):
        assert_close(inverse_from_cholesky(each), np.linalg.inv(matrix), dtype, tolerance)
        assert_close(each, np.linalg.cholesky(matrix), dtype, tolerance)
    assert inverse_from_cholesky(root[:0, :0]).shape == (0, 0)
