"""Running a function for each job of a queue.

In both clients a worker talks to the server from threads of its own, so that a handler which
blocks the event loop costs no job its lease.
"""

import functools
import threading
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Protocol

from . import _fork
from ._blocking_io import BlockingIO, finish
from ._errors import Error, LeaseLost
from ._http import ClientClosed
from ._models import Job, outlets
from ._session import TICK, Session, Stopped, log
from ._work.crew import Crew
from ._work.feed import Feed
from ._work.leases import Leases
from ._work.ledger import Ledger
from ._work.plan import Plan
from ._work.settlement import GIVEN_BACK, Settlement, failed, succeeded
from ._work.signals import before_exit, stop_signals

#: A take is never broken off, which could strand a job, so this is how long a stop can take.
TAKE_WAIT = 1.0
#: Seconds that an interrupted worker waits for the server to have its jobs back.
FAREWELL = 2.0


class Flag(Protocol):
    def is_set(self) -> bool: ...


async def work(
    session: Session,
    plan: Plan,
    hire: Callable[[Callable[[Job], object], int], Crew],
    stop: Flag | None,
) -> None:
    session.http.check_open()
    crew = hire(plan.handler, plan.concurrency)
    with stop_signals() if stop is None else nullcontext(stop.is_set) as stopped:
        worker = Worker(session, plan, crew, lambda: stopped() or session.http.is_closed)
        with before_exit(worker.leave):
            try:
                worker.start()
                while worker.is_active:
                    await session.io.sleep(TICK / 2)
            except GeneratorExit:
                raise
            except BaseException:
                await _abandon(session, worker, crew)
                raise
            finally:
                worker.close()
    if worker.failure:
        raise worker.failure


async def _abandon(session: Session, worker: "Worker", crew: Crew) -> None:
    try:
        worker.interrupt()
        await crew.wind_up()
        worker.give_back()
        give_up = session.io.now() + FAREWELL
        while worker.is_active and session.io.now() < give_up:
            await session.io.sleep(TICK / 10)
    except BaseException:
        # Cancelled again, as by `asyncio.run` after a `gather`: there may be no later turn.
        worker.leave()
        raise


class Worker:
    def __init__(self, owner: Session, plan: Plan, crew: Crew, stopped: Callable[[], bool]) -> None:
        self._session = Session(owner.settings, BlockingIO(owner.settings))
        self._plan, self._crew = plan, crew
        self._is_asked_to_stop = stopped
        self._leases = Leases(self._session, plan.lease, plan.retry_delay)
        self._ledger = Ledger(plan, self._settle_by_http, self._emit_by_http, crew.interrupt)
        self._feed = Feed(
            self._session, plan, self._ledger, self._leases, self._start, self._stopped
        )
        self._is_interrupted = self._is_leaving = self._is_inherited = self._is_closed = False
        self.is_active = False
        self.failure: Exception | None = None
        _fork.watch(self)

    def forked(self) -> None:
        """The jobs are the parent's, so a child neither settles them nor gives them back."""
        self._is_inherited, self.is_active = True, False
        outlets.clear()

    def start(self) -> None:
        self.is_active = True
        outlets.append(self._ledger.emit)
        for routine in self._run, self._keep:
            threading.Thread(target=routine, name="esubd-worker", daemon=True).start()

    def interrupt(self) -> None:
        self._is_interrupted = True
        if not self._is_inherited:
            self._ledger.interrupt_all()

    def give_back(self) -> None:
        if not self._is_inherited:
            self._ledger.give_all_back()

    def leave(self) -> None:
        """For the program's end. A signal may have stopped this thread inside the ledger's lock."""
        self._is_interrupted = self._is_leaving = True
        give_up = time.monotonic() + FAREWELL
        while self.is_active and time.monotonic() < give_up:
            time.sleep(TICK / 10)

    def close(self) -> None:
        self.interrupt()
        self._is_closed = True
        with suppress(ValueError):
            outlets.remove(self._ledger.emit)
        self._crew.dismiss()
        self._leases.close()
        self._session.http.close()

    def _stopped(self) -> bool:
        return self._is_interrupted or self._is_asked_to_stop()

    def _run(self) -> None:
        try:
            with suppress(Stopped, ClientClosed):
                finish(self._feed.run(TAKE_WAIT))
        except Exception as failure:
            self.failure = failure
        while not (self._ledger.is_empty() or self._is_closed):
            self._feed.await_room()
        self.is_active = False

    def _start(self, jobs: list[Job]) -> None:
        self._crew.start(jobs, self._report)

    def _report(self, job: Job, result: object, failure: BaseException | None) -> None:
        if self._is_inherited:
            return
        settlement = GIVEN_BACK
        # What a handler makes of being cancelled is neither its job's result nor its fault.
        if not job.cancelled:
            try:
                if failure is None:
                    settlement = succeeded(job, result)
            except Exception as unfit:
                failure = unfit
            if failure is not None:
                settlement = failed(job, failure, self._plan.retry_delay)
        self._ledger.finish(job, settlement)

    def _settle_by_http(self, job: Job, settlement: Settlement) -> None:
        def forget() -> None:
            self._ledger.forget(job)
            self._feed.has_room.set()

        self._leases.settle(job, settlement, forget)

    def _emit_by_http(self, job: Job) -> None:
        self._leases.emit(job, self._ledger.next_to_post)

    def _keep(self) -> None:
        while self.is_active:
            time.sleep(min(TICK, self._plan.lease / 10))
            if self._is_leaving:
                self.interrupt()
                self.give_back()
            now = time.monotonic()
            for job in self._ledger.tick(now, is_socket_sound=self._feed.is_socket_sound()):
                self._leases.extend(job, functools.partial(self._extended, job, now))

    def _extended(self, job: Job, asked_at: float, failure: Error | None) -> None:
        is_running = self._ledger.extended(job, asked_at, is_lost=isinstance(failure, LeaseLost))
        if failure and is_running:
            log.warning(
                "the lease of job %s of %r was not extended: %s", job.id, job.queue, failure
            )
