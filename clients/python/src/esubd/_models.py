"""What the client hands to its user."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

Body = bytes | str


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
    #: Set while a worker's handler runs, once its result is no longer wanted.
    cancelled: bool = field(default=False, compare=False)

    @property
    def text(self) -> str:
        """The body as UTF-8."""
        return self.body.decode()


@dataclass(frozen=True, kw_only=True)
class StoredReply:
    """Pass `seq` as `after` to read the next one."""

    body: bytes
    seq: int
    content_type: str | None = None


def job_from_json(fields: Mapping[str, Any]) -> Job:
    text = fields.get("body")
    return Job(
        id=fields["id"],
        queue=fields["queue"],
        body=base64.b64decode(fields["body_base64"]) if text is None else text.encode(),
        lease=fields["lease"],
        attempts=fields["attempts"],
        content_type=fields.get("content_type"),
        label=fields.get("label"),
        attributes=fields["attributes"],
        is_call="reply_to" in fields,
    )
