"""How a call is refused."""

from grpc import StatusCode


class RefusalError(Exception):
    def __init__(self, code: StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code


def disk_full() -> RefusalError:
    return RefusalError(
        StatusCode.RESOURCE_EXHAUSTED, "The server's disk is full. Delete old jobs, or free some space."
    )
