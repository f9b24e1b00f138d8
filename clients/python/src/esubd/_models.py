"""What the client hands to its user."""

import base64
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, ClassVar, Literal

Body = bytes | str

#: One for each running worker. It takes a job's output, or returns False if the job is another's.
#: A job does not refer to its worker, so that it can still be pickled.
outlets: list[Callable[["Job", object], bool]] = []


@dataclass(frozen=True, kw_only=True)
class Job:
    """One delivery of a job. `attempts` is 1 at first."""

    id: str
    queue: str
    body: bytes
    lease: str = field(default="", repr=False)
    attempts: int = 1
    content_type: str | None = None
    label: str | None = None
    attributes: Mapping[str, str] = field(default_factory=dict)
    #: Whether a caller waits for the reply.
    is_call: bool = field(default=False, compare=False)
    #: The id of its call, unless that is live.
    call_id: str | None = field(default=None, compare=False)
    group: str | None = field(default=None, compare=False)
    traceparent: str | None = field(default=None, compare=False, repr=False)
    tracestate: str | None = field(default=None, compare=False, repr=False)
    #: Set while a worker's handler runs, once its result is no longer wanted.
    cancelled: bool = field(default=False, compare=False)
    _is_settled_by_hand: ClassVar[bool] = False

    @property
    def text(self) -> str:
        """The body as UTF-8."""
        return self.body.decode()

    def json(self) -> Any:
        """The body, decoded."""
        return json.loads(self.body)

    def emit(self, output: object) -> None:
        """From a handler: adds an event to the call. `bytes` and `str` go as they are, else JSON.

        It returns at once, unless the server is 4 MiB behind. Only a durable call keeps output.
        """
        if self.call_id and not (any(it(self, output) for it in [*outlets]) or self.cancelled):
            raise RuntimeError("no worker of this process holds the job; use the client's emit")


@dataclass(frozen=True, kw_only=True)
class Event:
    """A piece of a call's output, its reply, or word that the output so far is void."""

    type: Literal["output", "retry", "reply"]
    body: bytes = b""
    content_type: str | None = None
    #: Of a retry: the attempt whose output follows.
    attempts: int | None = None

    @property
    def text(self) -> str:
        """The body as UTF-8."""
        return self.body.decode()

    def json(self) -> Any:
        """The body, decoded."""
        return json.loads(self.body)


@dataclass(frozen=True, kw_only=True)
class StoredReply:
    """Pass `seq` as `after` to read the next one."""

    body: bytes
    seq: int
    content_type: str | None = None


@dataclass(frozen=True, kw_only=True)
class JobStatus:
    """`ahead` counts the jobs before a ready one, up to 1,000. `reason` is its last failure's."""

    job: Job
    state: Literal["ready", "delayed", "leased", "dead"]
    ahead: int | None = None
    worker: str | None = None
    reason: str | None = None


@dataclass(frozen=True, kw_only=True)
class CallStatus:
    """A call has `attempts` until it ends, and then a `reply` or a `reason`."""

    state: Literal["ready", "delayed", "leased", "done", "failed", "cancelled"]
    ahead: int | None = None
    attempts: int | None = None
    reply: bytes | None = None
    reason: str | None = None


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """`job` is as the server shows it, and `next` has the next five runs."""

    name: str
    cron: str
    zone: str
    job: Mapping[str, Any]
    next: list[datetime]


def mark(job: Job, flag: Literal["cancelled", "_is_settled_by_hand"]) -> None:
    object.__setattr__(job, flag, True)


def body_from_json(fields: Mapping[str, Any]) -> bytes:
    text: str | None = fields.get("body")
    return base64.b64decode(fields["body_base64"]) if text is None else text.encode()


def job_from_json(fields: Mapping[str, Any]) -> Job:
    # A frozen class's own constructor would be a fifth of a worker's time.
    job = object.__new__(Job)
    job.__dict__.update(
        id=fields["id"],
        queue=fields["queue"],
        body=body_from_json(fields),
        lease=fields.get("lease", ""),
        attempts=fields["attempts"],
        content_type=fields.get("content_type"),
        label=fields.get("label"),
        attributes=fields["attributes"],
        is_call="reply_to" in fields or "call_id" in fields or "live" in fields,
        call_id=fields.get("call_id"),
        group=fields.get("group"),
        traceparent=fields.get("traceparent"),
        tracestate=fields.get("tracestate"),
    )
    return job
