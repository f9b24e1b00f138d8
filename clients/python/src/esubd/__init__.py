"""Client for esubd: calls, queues and replies over HTTP and websockets."""

from ._async_client import AsyncClient, AsyncPrep, AsyncPsub
from ._client import Client, Prep, Psub
from ._errors import (
    CallFailed,
    Error,
    Fail,
    Full,
    InvalidToken,
    LeaseLost,
    Replaced,
    Snooze,
    Timeout,
    Unauthorized,
    Unavailable,
    UnknownKey,
)
from ._grant import grant
from ._models import CallStatus, Event, Job, JobStatus, Schedule, StoredReply

__all__ = [
    "AsyncClient",
    "AsyncPrep",
    "AsyncPsub",
    "CallFailed",
    "CallStatus",
    "Client",
    "Error",
    "Event",
    "Fail",
    "Full",
    "InvalidToken",
    "Job",
    "JobStatus",
    "LeaseLost",
    "Prep",
    "Psub",
    "Replaced",
    "Schedule",
    "Snooze",
    "StoredReply",
    "Timeout",
    "Unauthorized",
    "Unavailable",
    "UnknownKey",
    "grant",
]

# Tracebacks and pickles name the public path.
for _name in __all__:
    globals()[_name].__module__ = __name__
del _name
