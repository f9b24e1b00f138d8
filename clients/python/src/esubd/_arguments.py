"""Reading what a caller says about a job. What could be misread is refused."""

import json
from collections.abc import Sequence
from datetime import datetime

from ._models import Body
from ._requests import Parameter

JSON = "application/json"


def to_json(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def content(body: Body, value: object, content_type: str | None) -> tuple[Body, str | None]:
    """The body and its type, where `value` is the argument `json`."""
    if value is None:
        return body, content_type
    if body:
        raise ValueError("give a body or json, not both")
    return to_json(value), content_type or JSON


def output_content(output: object) -> tuple[Body, str | None]:
    if isinstance(output, (bytes, bytearray, memoryview)):
        return bytes(output), None
    if isinstance(output, str):
        # Text that cannot be sent is the handler's failure, and must not spoil a frame.
        output.encode()
        return output, None
    return to_json(output), JSON


def job_options(
    priority: int | None,
    delay: float | None,
    at: datetime | float | None,
    ttl: float | None,
    label: str | None,
    group: str | None,
    max_attempts: int | None,
    timeout: float | None,
) -> dict[str, Parameter]:
    if (priority, delay, at, ttl, label, group, max_attempts, timeout).count(None) == 8:
        return {}
    if isinstance(at, datetime):
        if at.utcoffset() is None:
            raise ValueError("at needs a time zone; .astimezone() gives it the local one")
        at = at.timestamp()
    return {
        "priority": priority,
        "delay": delay,
        "at": at,
        "ttl": ttl,
        "label": check_label(label),
        "group": identifier(group, "group"),
        "max_attempts": max_attempts,
        "timeout": timeout,
    }


def queue_names(queues: str | Sequence[str]) -> list[str]:
    names = queues.split(",") if isinstance(queues, str) else list(queues)
    if not names or any(isinstance(name, str) and "," in name for name in names):
        raise ValueError("name at least one queue, and none with a comma")
    return names


def identifier(value: object, what: str) -> str | None:
    """A unique key, a group or a call's id. Values that differ must not become the same text."""
    if isinstance(value, bool):
        raise TypeError(f"{what} is a key, such as an order's number, not {value}")
    return None if value is None else str(value) or None


def check_label(label: str | None) -> str | None:
    if isinstance(label, bool | bytes | list | tuple | set | dict):
        raise TypeError(f"a label must be one str, not {type(label).__name__}")
    return label
