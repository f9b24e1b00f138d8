"""What a worker tells the server about a handler's result."""

import inspect
from collections.abc import Mapping
from typing import NamedTuple

from ._commands import settle_request
from ._models import Body, Job
from ._requests import JSON, Parameter, Request, to_json
from ._session import log

#: The bytes of a reason that the server keeps.
LONGEST_REASON = 4096


class Settlement(NamedTuple):
    action: str
    fields: Mapping[str, Parameter] = {}
    #: The reply of an ack, or the reason of a nack.
    body: Body = b""
    content_type: str | None = None

    def request(self, job: Job) -> Request:
        return settle_request(job, self.action, self.fields, self.body, self.content_type)

    def plain(self) -> "Settlement":
        """The nearest that a server can do whose nack has only `delay` and `to`."""
        return self._replace(
            fields={"delay": self.fields.get("delay"), "to": self.fields.get("to")}
        )


DONE = Settlement("ack")
GIVEN_BACK = Settlement("nack", {"count": False, "to": "front"}, "Its worker gave it back")


def succeeded(job: Job, result: object) -> Settlement:
    """Raises if the result shows that the handler did not run, or cannot be a call's reply."""
    if isinstance(result, bytes | bytearray | memoryview):
        return Settlement("ack", {}, bytes(result)) if job.is_call else DONE
    if inspect.iscoroutine(result) or inspect.isgenerator(result) or inspect.isasyncgen(result):
        if inspect.iscoroutine(result):
            result.close()
        raise TypeError(f"the handler returned a {type(result).__name__}, which nothing runs")
    if result is None or not job.is_call:
        return DONE
    if isinstance(result, str):
        # Text that cannot be sent is the handler's failure.
        result.encode()
        return Settlement("ack", {}, result)
    return Settlement("ack", {}, to_json(result), JSON)


def failed(job: Job, failure: BaseException, retry_delay: float) -> Settlement:
    log.error("job %s of %r failed", job.id, job.queue, exc_info=failure)
    return _nack(f"{type(failure).__name__}: {failure}", retry_delay)


def refused(job: Job, cause: str, retry_delay: float) -> Settlement:
    log.error("the reply to job %s of %r was refused: %s", job.id, job.queue, cause)
    return _nack(f"The reply was refused: {cause}", retry_delay)


def _nack(reason: str, retry_delay: float) -> Settlement:
    text = reason.encode(errors="replace")[:LONGEST_REASON].decode(errors="ignore")
    return Settlement("nack", {"delay": retry_delay}, text)
