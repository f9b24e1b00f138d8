"""Client for esubd: calls, queues and replies over HTTP and websockets."""

from ._async_client import AsyncClient, AsyncPrep, AsyncPsub
from ._client import Client, Prep, Psub
from ._errors import (
    CallFailed,
    Error,
    Full,
    InvalidToken,
    LeaseLost,
    Replaced,
    Timeout,
    Unauthorized,
    Unavailable,
    UnknownKey,
)
from ._models import Job, StoredReply

__all__ = [
    "AsyncClient",
    "AsyncPrep",
    "AsyncPsub",
    "CallFailed",
    "Client",
    "Error",
    "Full",
    "InvalidToken",
    "Job",
    "LeaseLost",
    "Prep",
    "Psub",
    "Replaced",
    "StoredReply",
    "Timeout",
    "Unauthorized",
    "Unavailable",
    "UnknownKey",
]

# Tracebacks and pickles name the public path.
for _name in __all__:
    globals()[_name].__module__ = __name__
del _name
