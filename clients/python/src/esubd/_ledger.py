"""The jobs that a worker holds, from their arrival until the server has their settlement.

It does no I/O and has no clock. Any thread may call it.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass

from ._models import Job
from ._settlement import GIVEN_BACK, Settlement


@dataclass(slots=True)
class Held:
    job: Job
    #: When its lease is next to be extended. Infinite while that is being done.
    extend_at: float
    settlement: Settlement | None = None


class Ledger:
    def __init__(
        self,
        concurrency: int,
        lease: float,
        deliver: Callable[[Held, Settlement], None],
        interrupt: Callable[[Job], None],
    ) -> None:
        self._concurrency, self._period = concurrency, lease / 3
        self._deliver, self._interrupt = deliver, interrupt
        self._lock = threading.Lock()
        self._held: dict[str, Held] = {}
        self._is_abandoned = False

    def room(self) -> int:
        return self._concurrency - len(self._held)

    def is_empty(self) -> bool:
        return not self._held

    def accept(self, jobs: list[Job], now: float) -> list[Job]:
        """Returns those to run."""
        with self._lock:
            for job in jobs:
                held = self._held[job.lease] = Held(job, now + self._period)
                if self._is_abandoned:
                    self._settle(held, GIVEN_BACK)
            return [] if self._is_abandoned else jobs

    def finish(self, job: Job, settlement: Settlement) -> None:
        with self._lock:
            if (held := self._held.get(job.lease)) and not held.settlement:
                self._settle(held, settlement)

    def forget(self, held: Held) -> None:
        self._held.pop(held.job.lease, None)

    def due(self, now: float) -> list[Held]:
        """The leases to extend. Each is due again only after `extended`."""
        with self._lock:
            due = [held for held in self._held.values() if held.extend_at <= now]
            for held in due:
                held.extend_at = float("inf")
            return due

    def extended(self, held: Held, asked_at: float) -> None:
        held.extend_at = asked_at + self._period

    def interrupt_all(self) -> None:
        with self._lock:
            self._is_abandoned = True
            for held in self._held.values():
                if not (held.settlement or held.job.cancelled):
                    object.__setattr__(held.job, "cancelled", True)
                    self._interrupt(held.job)

    def give_all_back(self) -> None:
        with self._lock:
            for held in list(self._held.values()):
                if not held.settlement:
                    self._settle(held, GIVEN_BACK)

    def _settle(self, held: Held, settlement: Settlement) -> None:
        held.settlement = settlement
        self._deliver(held, settlement)
