"""`Calls` over gRPC. Streams wait on the event loop, so that any number of them leaves the threads free."""

import asyncio
import hmac
import logging
import sqlite3
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import Any

import grpc
from grpc import StatusCode

from leeway.service.calls import Calls
from leeway.service.refusal import RefusalError, disk_full
from leeway.support.errors import InputError
from leeway.support.folders import is_disk_full
from leeway.v1 import job_pb2
from leeway.v1 import service_pb2 as wire

_log = logging.getLogger(__name__)

_WATCH_EVERY_S = 0.2
_HEARTBEAT_S = 10.0
_LONGEST_DETAILS = 1500  # they travel in a header, which clients cap at 8 kB once percent-encoded
_OPEN_TO_ALL = "/grpc.health.v1.Health/"

Context = grpc.aio.ServicerContext[Any, Any]


class Servicer:
    """Calls that move data have threads of their own, so that status calls never queue behind them."""

    def __init__(self, calls: Calls) -> None:
        self._calls = calls
        self._quick, self._bulk = ThreadPoolExecutor(4), ThreadPoolExecutor(8)
        self.GetServerInfo = self._unary(calls.get_server_info, self._quick)
        self.GetJob = self._unary(calls.get_job, self._quick)
        self.ListJobs = self._unary(calls.list_jobs, self._quick)
        self.CreateUpload = self._unary(calls.create_upload, self._bulk)
        self.WriteUpload = self._unary(calls.write_upload, self._bulk)
        self.GetUpload = self._unary(calls.get_upload, self._bulk)
        self.DeleteUpload = self._unary(calls.delete_upload, self._bulk)
        self.SubmitJob = self._unary(calls.submit_job, self._bulk)
        self.CancelJob = self._unary(calls.cancel_job, self._bulk)
        self.DeleteJob = self._unary(calls.delete_job, self._bulk)
        self.WatchJob, self.DownloadResults = self._watch, self._download

    @staticmethod
    def _unary(call: Callable[[Any], Any], threads: ThreadPoolExecutor) -> Callable[[Any, Context], Awaitable[Any]]:
        async def handle(request: Any, context: Context) -> Any:
            async with _statuses(context):
                return await asyncio.wrap_future(threads.submit(call, request))

        return handle

    async def _watch(self, request: wire.WatchJobRequest, context: Context) -> AsyncIterator[wire.WatchJobResponse]:
        sent, sent_at = None, 0.0
        while True:
            job = (await self.GetJob(wire.GetJobRequest(job_id=request.job_id), context)).job
            if job != sent or time.monotonic() - sent_at > _HEARTBEAT_S - 1:
                sent, sent_at = job, time.monotonic()
                yield wire.WatchJobResponse(job=job)
            if job.state not in (job_pb2.JOB_STATE_QUEUED, job_pb2.JOB_STATE_RUNNING):
                return
            await asyncio.sleep(_WATCH_EVERY_S if job.state == job_pb2.JOB_STATE_RUNNING else 2.5 * _WATCH_EVERY_S)

    async def _download(
        self, request: wire.DownloadResultsRequest, context: Context
    ) -> AsyncIterator[wire.DownloadResultsResponse]:
        next_chunk = self._unary(lambda chunks: next(chunks, None), self._bulk)
        chunks = self._calls.download_results(request)
        while (chunk := await next_chunk(chunks, context)) is not None:
            yield chunk

    def close(self) -> None:
        for threads in (self._quick, self._bulk):
            threads.shutdown(cancel_futures=True)


@asynccontextmanager
async def _statuses(context: Context) -> AsyncIterator[None]:
    try:
        yield
    except Exception as fault:
        refusal = _refusal_for(fault)
        await context.abort(refusal.code, str(refusal)[:_LONGEST_DETAILS])


def _refusal_for(fault: Exception) -> RefusalError:
    if isinstance(fault, RefusalError):
        return fault
    if isinstance(fault, InputError):
        return RefusalError(StatusCode.INVALID_ARGUMENT, str(fault))
    if isinstance(fault, FileNotFoundError):
        return RefusalError(StatusCode.NOT_FOUND, "The files were deleted during this call.")
    if is_disk_full(fault) or getattr(fault, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
        _log.error("the disk is full")
        return disk_full()
    _log.error("a call failed with %s", type(fault).__name__)  # its text could quote the request
    return RefusalError(
        StatusCode.INTERNAL, f"The server failed with {type(fault).__name__}. Please report this fault."
    )


class TokenGuard(grpc.aio.ServerInterceptor):
    """Refuses every call but the health check, reflection included, before its request is read."""

    def __init__(self, token: str) -> None:
        self._token = token.encode()

    async def intercept_service(self, continuation: Any, handler_call_details: Any) -> Any:
        offered = (
            str(value).partition(" ")
            for key, value in handler_call_details.invocation_metadata
            if key == "authorization"
        )
        if handler_call_details.method.startswith(_OPEN_TO_ALL) or any(
            scheme.lower() == "bearer" and hmac.compare_digest(token.encode(), self._token)
            for scheme, _, token in offered
        ):
            return await continuation(handler_call_details)
        return grpc.stream_stream_rpc_method_handler(_refuse)


async def _refuse(_: object, context: Context) -> None:
    await context.abort(
        StatusCode.UNAUTHENTICATED, 'The token is missing or wrong. Send "authorization: Bearer <token>".'
    )
