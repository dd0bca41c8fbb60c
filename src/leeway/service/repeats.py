"""Telling a repeated request from another one under the same id."""

from functools import partial

from leeway.service.tasks import work_of
from leeway.support.errors import InputError
from leeway.v1.job_pb2 import Task


def is_same_task(stored: Task, asked: Task) -> bool:
    """By the work that they lead to. Clients differ in which defaults they spell out, and in how they label files."""
    if stored == asked:
        return True
    work = work_of(asked)
    try:
        earlier = work_of(stored)
    except InputError:
        return False
    assert isinstance(work, partial)
    assert isinstance(earlier, partial)
    return (work.func, work.args, work.keywords) == (earlier.func, earlier.args, earlier.keywords)
