"""The jobs that a worker holds, from their arrival until the server has their settlement.

It has no socket and no clock, and any thread may call it. A job is either on the worker's socket,
where the server renews its lease, or else extended and settled by HTTP.
"""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass

from .._models import Job, job_from_json, mark
from .._wire import Message
from .plan import Plan
from .settlement import GIVEN_BACK, Settlement, failed, refused, unsettled

#: The codes of a 503, after which the same settlement may work.
_PASSING = {"store_unavailable", "store_damaged", "busy", "shutting_down", "unavailable"}
_REPEAT_AFTER = 0.5


@dataclass(slots=True)
class Held:
    job: Job
    #: When HTTP is next to extend its lease, should that fall to it.
    extend_at: float
    overdue_at: float
    is_on_socket: bool = False
    #: Its lease ends with the socket.
    is_live: bool = False
    settlement: Settlement | None = None
    receipts_due: int = 0
    repeat_at: float = math.inf


class Ledger:
    def __init__(
        self,
        plan: Plan,
        settle_by_http: Callable[[Job, Settlement], None],
        interrupt: Callable[[Job], None],
    ) -> None:
        self._plan, self._settle_by_http, self._interrupt = plan, settle_by_http, interrupt
        self._period, self._timeout = plan.lease / 3, plan.timeout or math.inf
        self._lock = threading.Lock()
        self._held: dict[str, Held] = {}
        #: Handlers, among them those that run on after their job was taken from them.
        self._running = 0
        self._post: Callable[[Message], None] = _drop
        self._is_holding = self._is_stopping = self._is_abandoned = False
        self._holds_unanswered = 0

    def room(self) -> int:
        return self._plan.concurrency - max(self._running, len(self._held))

    def is_empty(self) -> bool:
        """Whether it has no job, and none is on its way after `stop`."""
        return not (self._held or self._holds_unanswered)

    def accept(self, jobs: list[Job], now: float) -> list[Job]:
        """Of jobs that were taken by HTTP, those to run."""
        with self._lock:
            for job in jobs:
                held = self._held[job.lease] = Held(job, now + self._period, now + self._timeout)
                if self._is_abandoned:
                    self._settle(held, GIVEN_BACK)
            if self._is_abandoned:
                return []
            self._running += len(jobs)
            return jobs

    def attach(self, post: Callable[[Message], None]) -> None:
        """A new socket, which holds jobs back until it has adopted the running ones."""
        with self._lock:
            self._post, self._is_holding = post, True
            for lease, held in self._held.items():
                if not (held.settlement or held.job.cancelled):
                    held.is_on_socket, held.receipts_due = True, 1
                    post({"type": "extend", "lease": lease})
            self._resume()

    def hear(self, messages: list[Message], now: float) -> list[Job]:
        """Returns the jobs to run."""
        jobs = []
        with self._lock:
            for message in messages:
                kind = message.get("type")
                if kind == "job":
                    job, is_live = job_from_json(message), "live" in message
                    held = Held(job, now, now + self._timeout, True, is_live)
                    self._held[job.lease] = held
                    if self._running < self._plan.concurrency and not self._is_stopping:
                        self._running += 1
                        jobs.append(job)
                    else:
                        self._hold()
                        self._settle(held, GIVEN_BACK)
                elif kind == "held":
                    self._holds_unanswered = max(self._holds_unanswered - 1, 0)
                elif (about := self._held.get(message.get("lease", ""))) and about.is_on_socket:
                    if kind == "settled":
                        self._receipt(about, message, now)
                    elif kind == "cancel":
                        self._revoke(about)
        return jobs

    def detach(self) -> None:
        with self._lock:
            self._post, self._holds_unanswered = _drop, 0
            for held in [held for held in self._held.values() if held.is_on_socket]:
                self._leave_socket(held)

    def finish(self, job: Job, settlement: Settlement) -> None:
        """Its handler has ended."""
        with self._lock:
            self._running -= 1
            if (held := self._held.get(job.lease)) and not held.settlement:
                self._settle(held, settlement)
            if self._is_holding:
                self._resume()

    def forget(self, job: Job) -> None:
        with self._lock:
            self._held.pop(job.lease, None)

    def tick(self, now: float, *, is_socket_sound: bool) -> list[Job]:
        """Returns the leases to extend by HTTP. Each is due again only after `extended`."""
        due = []
        with self._lock:
            for held in self._held.values():
                if held.overdue_at <= now and not held.settlement:
                    self._cancel(held.job)
                    late = TimeoutError(f"the handler ran for over {self._timeout} s")
                    self._settle(held, failed(held.job, late, self._plan.retry_delay))
                elif held.repeat_at <= now and held.settlement:
                    self._settle(held, held.settlement)
                is_renewed = held.is_live or (held.is_on_socket and is_socket_sound)
                if held.extend_at <= now and not is_renewed:
                    held.extend_at = math.inf
                    due.append(held.job)
        return due

    def extended(self, job: Job, asked_at: float, *, is_lost: bool) -> bool:
        """Whether the job is still being worked on."""
        with self._lock:
            if not (held := self._held.get(job.lease)):
                return False
            if is_lost:
                self._revoke(held)
            else:
                held.extend_at = asked_at + self._period
            return not (held.settlement or job._is_settled_by_hand)

    def stop(self) -> None:
        with self._lock:
            self._is_stopping = True
            self._hold()

    def interrupt_all(self) -> None:
        with self._lock:
            self._is_stopping = self._is_abandoned = True
            self._hold()
            for held in self._held.values():
                if not held.settlement:
                    self._cancel(held.job)

    def give_all_back(self) -> None:
        with self._lock:
            for held in self._held.values():
                if not held.settlement:
                    self._settle(held, GIVEN_BACK)

    def _hold(self) -> None:
        if not self._is_holding and self._post is not _drop:
            self._is_holding = True
            self._holds_unanswered += 1
            self._post({"type": "hold"})

    def _resume(self) -> None:
        if self._running < self._plan.concurrency and not self._is_stopping:
            self._is_holding = False
            self._post({"type": "resume"})

    def _revoke(self, held: Held) -> None:
        if not (held.settlement or held.job._is_settled_by_hand):
            self._cancel(held.job)

    def _cancel(self, job: Job) -> None:
        if not job.cancelled:
            mark(job, "cancelled")
            self._interrupt(job)

    def _settle(self, held: Held, settlement: Settlement) -> None:
        held.settlement, held.repeat_at = settlement, math.inf
        if held.is_on_socket:
            held.receipts_due += 1
            self._post(settlement.message(held.job))
        else:
            self._settle_by_http(held.job, settlement)

    def _receipt(self, held: Held, receipt: Message, now: float) -> None:
        held.receipts_due -= 1
        if held.receipts_due or not held.settlement:
            # That of its adoption. If that failed, HTTP will find out why.
            if not (receipt["ok"] or held.settlement):
                self._leave_socket(held)
        elif receipt["ok"]:
            del self._held[held.job.lease]
        elif receipt["code"] in _PASSING:
            if self._is_stopping:
                self._leave_socket(held)
            else:
                held.repeat_at = now + _REPEAT_AFTER
        elif receipt["code"] != "lease_lost" and held.settlement.action == "ack":
            self._settle(held, refused(held.job, receipt["detail"], self._plan.retry_delay))
        else:
            del self._held[held.job.lease]
            if not receipt.get("cancelled"):
                unsettled(held.job, receipt["code"], receipt["detail"])

    def _leave_socket(self, held: Held) -> None:
        held.is_on_socket = False
        if held.is_live:
            self._revoke(held)
            del self._held[held.job.lease]
        elif held.settlement:
            self._settle(held, held.settlement)


def _drop(_: Message) -> None:
    """Posting, while there is no socket."""
