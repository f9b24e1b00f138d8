"""What a worker tells the server about a handler's result."""

import traceback
from collections.abc import Mapping
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import NamedTuple

from .._arguments import output_content
from .._commands.jobs import settle_request
from .._errors import Fail, Snooze
from .._models import Body, Job
from .._requests import Parameter, Request
from .._session import log
from .._wire import SAFE_FRAME, SURELY_FITS, Message, encode, put_content

#: The bytes of a reason that the server keeps.
LONGEST_REASON = 4096
#: Seconds before a failed call runs again. Its caller is waiting, so this does not grow.
CALL_RETRY_DELAY = 1.0
_LONGEST_BACKOFF = 300


class Settlement(NamedTuple):
    action: str
    fields: Mapping[str, Parameter] = {}
    #: The reply of an ack, or the reason of a nack.
    body: Body = b""
    content_type: str | None = None

    def request(self, job: Job) -> Request:
        return settle_request(job, self.action, self.fields, self.body, self.content_type)

    def message(self, job: Job) -> Message:
        message: Message = {"type": self.action, "lease": job.lease}
        if self.action == "nack":
            message.update(self.fields, reason=self.body)
        elif self.body:
            put_content(message, self.body, self.content_type)
        return message

    def fits_a_frame(self, job: Job) -> bool:
        size = len(self.body)
        return size <= SURELY_FITS or (
            size <= SAFE_FRAME and len(encode([self.message(job)])) <= SAFE_FRAME
        )

    def plain(self, job: Job) -> "Settlement":
        """The nearest that a server can do whose nack has only `to` and a delay in seconds."""
        delay = self.fields.get("delay")
        if delay == "backoff":
            delay = min(2 ** min(job.attempts - 1, 16), _LONGEST_BACKOFF)
        return self._replace(fields={"delay": delay, "to": self.fields.get("to")})


DONE = Settlement("ack")
GIVEN_BACK = Settlement("nack", {"count": False, "to": "front"}, "")


def succeeded(job: Job, result: object) -> Settlement:
    """Raises if the result shows that the handler did not run, or cannot be a call's reply."""
    if isinstance(result, (CoroutineType, GeneratorType, AsyncGeneratorType)):
        if isinstance(result, CoroutineType):
            result.close()
        raise TypeError(f"the handler returned a {type(result).__name__}, which nothing runs")
    if result is None or not job.is_call:
        return DONE
    return Settlement("ack", {}, *output_content(result))


def failed(job: Job, failure: BaseException, retry_delay: float | None) -> Settlement:
    if isinstance(failure, Snooze):
        return Settlement("nack", {"count": False, "delay": float(failure.delay)}, "")
    log.error("job %s of %r failed", job.id, job.queue, exc_info=failure)
    if isinstance(failure, Fail):
        return Settlement("nack", {"final": True}, _reason(failure))
    return _retry(job, _reason(failure), retry_delay)


def refused(job: Job, cause: str, retry_delay: float | None) -> Settlement:
    log.error("the reply to job %s of %r was refused: %s", job.id, job.queue, cause)
    return _retry(job, f"The reply was refused: {cause}", retry_delay)


def unsettled(job: Job, code: str, cause: str) -> None:
    """Reports a settlement that the server did not take, unless that was to be expected."""
    if code != "lease_lost" or not (job.cancelled or job._is_settled_by_hand):
        log.warning("job %s of %r may run again: %s", job.id, job.queue, cause)


def _retry(job: Job, reason: str, delay: float | None) -> Settlement:
    if delay is None:
        return Settlement("nack", {"delay": CALL_RETRY_DELAY if job.is_call else "backoff"}, reason)
    return Settlement("nack", {"delay": float(delay)}, reason)


def _reason(failure: BaseException) -> str:
    """The handler's traceback, cut from the front to fit, and then the exception."""
    frames = failure.__traceback__
    while frames and frames.tb_frame.f_globals.get("__package__") == __package__:
        frames = frames.tb_next
    summary = traceback.TracebackException(type(failure), failure, frames)
    # The exception's own lines come last, unless it is a group, whose members follow it.
    ending, story = "".join(summary.format_exception_only()), "".join(summary.format())
    end = ending.rstrip().encode(errors="replace")[: LONGEST_REASON // 2]
    start = story.removesuffix(ending).encode(errors="replace")[len(end) - LONGEST_REASON :]
    return (start + end).decode(errors="ignore")
