"""How the cores are shared. Kernels and numpy's products release Python's lock, so threads are enough."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import numba
import scipy.linalg  # noqa: F401 (kernels use its BLAS, which can only be limited once it is loaded)
from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Found = TypeVar("Found")

_WAITING_PER_THREAD = 2
_MOST_THREADS = 16  # each has a task's arrays, and more would mostly wait for Python's lock


class _BlasLimit:
    """The limit holds for the whole process, so of several runs in it only the last to end may lift it."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit.enter_context(threadpool_limits(limits=1, user_api="blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.close()


# BLAS's threads would fight ours for the cores. Worse, OpenBLAS 0.3.28 and 0.3.29 can give wrong products when several
# threads at once each use its threads (numpy issue 29391).
one_blas_thread = _BlasLimit()


def side_by_side(task: Callable[[Item], Found], items: Iterable[Item]) -> Generator[Found, None, None]:
    """The results in order, on as many threads as numba has. Only a few are computed ahead of their use.

    A task must call no `parallel_kernel`: where numba finds neither OpenMP nor TBB, two at once end the process.
    """
    threads = min(numba.get_num_threads(), _MOST_THREADS)
    if threads == 1:
        yield from map(task, items)
        return
    pool, waiting = ThreadPoolExecutor(threads), deque[Future[Found]]()
    with one_blas_thread():
        try:
            for item in items:
                waiting.append(pool.submit(task, item))
                if len(waiting) > _WAITING_PER_THREAD * threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
