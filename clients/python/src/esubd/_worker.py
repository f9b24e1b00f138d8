"""Running a function for each job of a queue."""

import math
import os
import socket
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Protocol, cast

from ._commands import settle_request, take_request, taken
from ._errors import Error, LeaseLost, Unavailable
from ._io import Task
from ._models import Body, Job
from ._requests import Request, check_body
from ._session import TICK, Session, Stopped, log
from ._signals import stop_signals

#: A take is never broken off, which could strand a job, so this is how long a stop can take.
TAKE_WAIT = 1.0
LARGEST_BATCH = 1000
LONGEST_REASON = 4096


class Flag(Protocol):
    def is_set(self) -> bool: ...


@dataclass
class Worker:
    session: Session
    queues: str | Sequence[str]
    handler: Callable[[Job], object]
    concurrency: int
    lease: float
    retry_delay: float
    label: str | None
    name: str | None

    def __post_init__(self) -> None:
        if not callable(self.handler):
            raise TypeError("the handler must be a function of one job")
        if not (self.concurrency >= 1 and self.lease > 0 and 0 <= self.retry_delay < math.inf):
            raise ValueError("concurrency and lease must be positive, and retry_delay not negative")
        self.name = self.name or f"{socket.gethostname()}-{os.getpid()}"
        self._crew = self.session.io.crew()
        self._running: set[Task] = set()
        self._is_abandoned = False

    async def run(self, stop: Flag | None) -> None:
        with stop_signals() if stop is None else nullcontext(stop.is_set) as stopped:
            try:
                try:
                    with suppress(Stopped):
                        await self._take_until(stopped)
                except Error:
                    await self._finish()
                    raise
                await self._finish()
            finally:
                self._is_abandoned = True
                await self._crew.dismiss()

    async def _take_until(self, stopped: Callable[[], bool]) -> None:
        # A server that was never there is an error; one that goes away is waited for.
        patience = None
        while not stopped():
            free = min(self.concurrency - self._reap(), LARGEST_BATCH)
            if free == 0:
                await self._crew.wait(self._running, TICK)
                continue
            request = take_request(self.queues, free, self.lease, self.label, self.name)
            wait = 0.0 if patience is None else TAKE_WAIT
            for job in taken(await self.session.persist(request, wait, patience, stopped)):
                self._running.add(self._crew.spawn(self._attend(job)))
            patience = math.inf

    async def _finish(self) -> None:
        while self._reap():
            await self._crew.wait(self._running, TICK)

    def _reap(self) -> int:
        """How many jobs are still running."""
        for task in [task for task in self._running if task.done()]:
            self._running.remove(task)
            task.result()
        return len(self._running)

    async def _attend(self, job: Job) -> None:
        handling = self._crew.invoke(self.handler, job)
        is_held = True
        while True:
            await self._crew.wait([handling], self.lease / 3)
            if self._is_abandoned:
                return
            if handling.done():
                break
            is_held = is_held and await self._extend(job)
        try:
            await self._settle(job, handling)
        except Error as failure:
            log.warning("job %s of %r may run again: %s", job.id, job.queue, failure)

    async def _extend(self, job: Job) -> bool:
        """Whether the lease may still be ours."""
        request = settle_request(job, "extend", {"lease": self.lease})
        # Short, so that a frozen node leaves time to try another.
        timeout = min(max(self.lease / 3, 1), self.session.settings.timeout)
        try:
            (await self.session.send(request, patience=self.lease, timeout=timeout)).check()
        except Error as failure:
            log.warning(
                "the lease of job %s of %r was not extended: %s", job.id, job.queue, failure
            )
            return not isinstance(failure, LeaseLost)
        return True

    async def _settle(self, job: Job, handling: Task) -> None:
        try:
            reply = _reply(handling.result())
        # Also a handler's sys.exit or cancellation, which must fail its job and no other.
        except BaseException as failure:
            log.error("job %s of %r failed", job.id, job.queue, exc_info=failure)
            return await self._nack(job, f"{type(failure).__name__}: {failure}")
        try:
            await self._deliver(settle_request(job, "ack", {}, reply))
        except (LeaseLost, Unavailable):
            raise
        except Error as failure:
            log.error("the reply to job %s of %r was refused: %s", job.id, job.queue, failure)
            await self._nack(job, f"The reply was refused: {failure.detail}")

    async def _nack(self, job: Job, reason: str) -> None:
        body = reason[:LONGEST_REASON].encode(errors="replace")
        await self._deliver(settle_request(job, "nack", {"delay": self.retry_delay}, body))

    async def _deliver(self, request: Request) -> None:
        # Leases outlive a restart of the server, so it is worth trying for as long as one lasts.
        (await self.session.send(request, patience=self.lease)).check()


def _reply(result: object) -> Body:
    if result is None:
        return b""
    check_body(result)
    if isinstance(result, str):
        # Text that cannot be sent is the handler's failure.
        result.encode()
    return cast(Body, result)
