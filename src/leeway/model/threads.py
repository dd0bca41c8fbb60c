"""Large tasks side by side. Kernels and numpy's products release Python's lock, so threads are enough."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numba

Item = TypeVar("Item")
Found = TypeVar("Found")

_WAITING_PER_THREAD = 2


def side_by_side(task: Callable[[Item], Found], items: Iterable[Item]) -> Generator[Found, None, None]:
    """The results in order, on as many threads as numba has. Only a few are computed ahead of their use.

    A task must call no `parallel_kernel`: where numba finds neither OpenMP nor TBB, two at once end the process.
    """
    threads = numba.get_num_threads()
    if threads == 1:
        yield from map(task, items)
        return
    pool, waiting = ThreadPoolExecutor(threads), deque[Future[Found]]()
    try:
        for item in items:
            waiting.append(pool.submit(task, item))
            if len(waiting) > _WAITING_PER_THREAD * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
