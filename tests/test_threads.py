import threading
from contextlib import ExitStack

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from leeway.support import threads
from leeway.support.threads import one_blas_thread, side_by_side


@pytest.fixture(autouse=True)
def _three_threads(monkeypatch):
    monkeypatch.setattr(threads.numba, "get_num_threads", lambda: 3)


def test_tasks_run_at_once_and_results_keep_their_order():
    all_there = threading.Barrier(3, timeout=60)
    assert list(side_by_side(lambda n: (all_there.wait(), n)[1], range(30))) == list(range(30))


def test_only_a_few_tasks_run_ahead_and_none_after_a_fault():
    started, before = [], threading.active_count()

    def task(number):
        started.append(number)
        return 1 / (number - 4)

    with pytest.raises(ZeroDivisionError):
        list(side_by_side(task, range(1000)))
    assert 5 <= len(started) <= 5 + 2 * 3
    assert threading.active_count() <= before


def test_blas_stays_limited_until_the_last_run_ends():
    def blas_threads():
        return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}

    with threadpool_limits(limits=2, user_api="blas"):
        first, second = ExitStack(), ExitStack()
        for run in (first, second):
            run.enter_context(one_blas_thread())
        first.close()
        assert blas_threads() == {1}
        second.close()
        assert blas_threads() == {2}
