import threading

import pytest

from leeway.model import threads
from leeway.model.threads import side_by_side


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
