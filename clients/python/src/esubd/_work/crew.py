"""Where a worker's handler runs: in threads, or as tasks of the caller's event loop."""

import asyncio
import contextvars
import functools
import inspect
from collections.abc import Awaitable, Callable
from contextlib import nullcontext, suppress
from typing import Any, Protocol, cast

from .._models import Job
from .._trace import within_trace
from .output import drive, drive_async
from .threads import ThreadPool

_UNTRACED = nullcontext()


class Report(Protocol):
    def __call__(self, job: Job, result: object, failure: BaseException | None) -> None:
        """Hears once of each job's end, in any thread."""


class Crew(Protocol):
    def start(self, jobs: list[Job], report: Report) -> None:
        """Any thread may call this, and `interrupt`."""

    def interrupt(self, job: Job) -> None: ...

    async def wind_up(self) -> None:
        """Waits for the handlers that an interruption ends."""

    def dismiss(self) -> None: ...


class Threads:
    def __init__(
        self,
        handler: Callable[[Job], object],
        concurrency: int,
        context: contextvars.Context | None = None,
    ) -> None:
        self._handler, self._context = handler, context
        # Limited, so that a handler's thread-local state exists at most `concurrency` times.
        self._pool = ThreadPool(concurrency)

    def start(self, jobs: list[Job], report: Report) -> None:
        for job in jobs:
            run = functools.partial(self._run, job, report)
            if self._context is not None:
                run = functools.partial(self._context.copy().run, run)
            self._pool.submit(run)

    def interrupt(self, job: Job) -> None:
        """A thread has only `job.cancelled` to go by."""

    async def wind_up(self) -> None:
        pass

    def dismiss(self) -> None:
        self._pool.dismiss()

    def _run(self, job: Job, report: Report) -> None:
        try:
            with within_trace(job) if job.traceparent else _UNTRACED:
                result = self._handler(job)
                if inspect.isgenerator(result):
                    result = drive(job, result)
        # Also a handler's sys.exit, which must fail its job and no other.
        except BaseException as failure:
            report(job, None, failure)
        else:
            report(job, result, None)


class Tasks:
    def __init__(self, handler: Callable[[Job], object], concurrency: int) -> None:
        self._handler = cast(Callable[[Job], Awaitable[object]], handler)
        if streams := inspect.isasyncgenfunction(handler):
            self._handler = lambda job: drive_async(job, cast(Any, handler(job)))
        self._loop = asyncio.get_running_loop()
        self._context = context = contextvars.copy_context()
        self._tasks: dict[str, asyncio.Task[None]] = {}
        # A plain function may block.
        is_async = streams or inspect.iscoroutinefunction(handler)
        self._threads = None if is_async else Threads(handler, concurrency, context)

    def start(self, jobs: list[Job], report: Report) -> None:
        if self._threads:
            self._threads.start(jobs, functools.partial(self._returned, report))
        else:
            self._in_loop(self._launch, jobs, self._handler, report)

    def interrupt(self, job: Job) -> None:
        self._in_loop(self._cancel, job)

    async def wind_up(self) -> None:
        if self._tasks:
            await asyncio.wait(self._tasks.values())

    def dismiss(self) -> None:
        if self._threads:
            self._threads.dismiss()

    def _in_loop(self, function: Callable[..., None], *arguments: Any) -> None:
        # The loop can be closed under a worker that is being abandoned.
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(function, *arguments, context=self._context)

    def _returned(
        self, report: Report, job: Job, result: object, failure: BaseException | None
    ) -> None:
        if inspect.isasyncgen(result):
            result = drive_async(job, result)
        if inspect.isawaitable(result):
            self._in_loop(self._launch, [job], lambda _: result, report)
        else:
            report(job, result, failure)

    def _launch(
        self, jobs: list[Job], handler: Callable[[Job], Awaitable[object]], report: Report
    ) -> None:
        for job in jobs:
            self._tasks[job.lease] = self._loop.create_task(self._run(job, handler, report))

    def _cancel(self, job: Job) -> None:
        # A turn later, since a task that is cancelled before its first step would not report.
        if task := self._tasks.get(job.lease):
            self._loop.call_soon(task.cancel)

    async def _run(
        self, job: Job, handler: Callable[[Job], Awaitable[object]], report: Report
    ) -> None:
        try:
            if job.cancelled:
                raise asyncio.CancelledError
            with within_trace(job) if job.traceparent else _UNTRACED:
                result = await handler(job)
        except asyncio.CancelledError as failure:
            # If every task is being cancelled, the worker learns that first, and blames no job.
            self._loop.call_soon(report, job, None, failure)
        except (KeyboardInterrupt, GeneratorExit):
            raise
        except BaseException as failure:
            report(job, None, failure)
        else:
            report(job, result, None)
        finally:
            del self._tasks[job.lease]
