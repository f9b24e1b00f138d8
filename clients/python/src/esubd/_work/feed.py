"""Where a worker's jobs come from: a socket, or takes by HTTP while no socket is to be had."""

import functools
import math
import threading
from collections.abc import Callable

from .._commands.jobs import meant_queues, queues_path, take_request, taken
from .._io import Broken
from .._models import Job
from .._requests import Request
from .._retry import LONGEST_PAUSE, backoff
from .._session import TICK, Session, log
from .._wire import Declined, Wire
from .leases import Leases
from .ledger import Ledger
from .plan import Plan

LARGEST_BATCH = 1000
#: Seconds that a stopping worker waits for the answer to a ping.
_LAST_PONG = 2.0


class Feed:
    def __init__(
        self,
        session: Session,
        plan: Plan,
        ledger: Ledger,
        leases: Leases,
        start: Callable[[list[Job]], None],
        stopped: Callable[[], bool],
    ) -> None:
        self._session, self._plan, self._ledger = session, plan, ledger
        self._leases, self._start, self._stopped = leases, start, stopped
        self._ping_after = min(plan.lease / 8, 10)
        self._wire: Wire | None = None
        # A server that was never there is an error; one that goes away is waited for.
        self._patience: float | None = None
        self._dialled_at = 0.0
        self.has_room = threading.Event()

    def is_socket_sound(self) -> bool:
        """A frozen node renews nothing, and is doubted early enough to extend through another."""
        wire = self._wire
        return wire is not None and wire.silence <= max(2 * self._ping_after, 2 * TICK)

    async def run(self, take_wait: float) -> None:
        session, setbacks = self._session, 0
        queues = await meant_queues(session, self._plan.queues)
        while not self._stopped():
            retry = session.retry(True, self._patience)
            try:
                wire = await session.attempt(
                    lambda it: self._dial(queues, it), retry, self._stopped
                )
            except Declined:
                # A proxy may decline by saying nothing, and that is not to take most of the time.
                stint = min(10 * (session.io.now() - self._dialled_at), 60)
            else:
                opened_at, stint = session.io.now(), 0
                await self._consume(wire)
                if session.io.now() - opened_at > LONGEST_PAUSE:
                    setbacks = 0
                    continue
            # Also if the socket did not last, since a take is told what is wrong.
            await self._take(queues, take_wait, session.io.now() + max(stint, backoff(setbacks)))
            setbacks += 1

    def await_room(self) -> None:
        self.has_room.wait(TICK)
        self.has_room.clear()

    async def _dial(self, queues: list[str], address: str) -> Wire:
        plan = self._plan
        query = {
            "prefetch": plan.concurrency,
            "lease": plan.lease,
            "label": plan.label,
            "worker": plan.name,
            **dict.fromkeys(["batch", "cancel", "hold"], True),
        }
        self._dialled_at = self._session.io.now()
        wire = Wire(self._session, address, self._ping_after)
        await wire.open(Request("GET", f"{queues_path(queues)}/consume", query))
        return wire

    async def _consume(self, wire: Wire) -> None:
        ledger, now = self._ledger, self._session.io.now
        self._wire, self._patience = wire, math.inf
        ledger.attach(wire.post, functools.partial(self._leases.settle_beside, wire))
        try:
            is_stopping = False
            while not (is_stopping and ledger.is_empty()):
                messages = await wire.receive(TICK)
                if is_stopping := self._stopped():
                    ledger.stop()
                    if wire.silence > self._ping_after + _LAST_PONG:
                        raise Broken(TimeoutError(), sent=True)
                if jobs := ledger.hear(messages, now()):
                    self._start(jobs)
        except Broken as cause:
            wire.abort()
            if not self._stopped():
                log.warning(
                    "esubd at %s: No answer (%s); the worker reconnects", wire.address, cause
                )
        finally:
            self._wire = None
            ledger.detach()
            wire.close()

    async def _take(self, queues: list[str], take_wait: float, until: float) -> None:
        plan, session = self._plan, self._session
        while not self._stopped():
            if (room := min(self._ledger.room(), LARGEST_BATCH)) > 0:
                request = take_request(queues, room, plan.lease, plan.label, plan.name)
                wait = min(max(until - session.io.now(), 0.0), take_wait) if self._patience else 0.0
                jobs = taken(await session.persist(request, wait, self._patience, self._stopped))
                self._start(self._ledger.accept(jobs, session.io.now()))
                self._patience = math.inf
            else:
                self.await_room()
            if session.io.now() >= until:
                return
