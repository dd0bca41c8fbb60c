"""Keeping responses within the size that every gRPC client takes."""

from collections.abc import Iterable

from leeway.support.network import MESSAGE_BYTES
from leeway.v1.job_pb2 import Job

_FRAMING_BYTES = 5  # an item's tag and length
_LEFT_OUT = "More warnings are in the job's files."


def fitting_jobs(jobs: Iterable[Job]) -> list[Job]:
    """As many of the first as fit a message."""
    page, room = [], MESSAGE_BYTES
    for job in jobs:
        if (room := room - job.ByteSize() - _FRAMING_BYTES) < 0:
            break
        page.append(job)
    return page


def shorten_warnings(job: Job) -> None:
    """Warnings quote names from the case, so they are the part of a result that grows with it."""
    if (excess := job.ByteSize() - MESSAGE_BYTES) <= 0:
        return
    for warnings in (job.result.warnings, job.dose_result.warnings, job.comparison.warnings):
        if warnings:
            while warnings and excess > 0:
                excess -= len(warnings.pop().encode())
            warnings.append(_LEFT_OUT)
