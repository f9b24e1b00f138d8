"""The jobs that a worker holds, from their arrival until the server has their settlement.

It has no socket and no clock, and any thread may call it. A job is either on the worker's socket,
where the server renews its lease, or else extended and settled by HTTP.
"""

import math
import threading
from collections.abc import Callable, Collection
from dataclasses import dataclass

from .._arguments import output_content
from .._errors import Error, error
from .._models import Job, job_from_json, mark
from .._wire import SURELY_FITS, Message
from .output import Output, Piece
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
    output: Output | None = None
    #: An ack that waits until the output is confirmed.
    reply: Settlement | None = None


class Ledger:
    def __init__(
        self,
        plan: Plan,
        settle_by_http: Callable[[Job, Settlement], None],
        emit_by_http: Callable[[Job], None],
        interrupt: Callable[[Job], None],
    ) -> None:
        self._plan, self._settle_by_http, self._interrupt = plan, settle_by_http, interrupt
        self._emit_by_http = emit_by_http
        self._period, self._timeout = plan.lease / 3, plan.timeout or math.inf
        self._lock = threading.Lock()
        self._output_moved = threading.Condition(self._lock)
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

    def attach(
        self, post: Callable[[Message], None], settle_beside: Callable[[Job, Settlement], None]
    ) -> None:
        """A new socket, which holds jobs back until it has adopted the running ones."""
        with self._lock:
            self._post, self._settle_beside, self._is_holding = post, settle_beside, True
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
                    elif kind == "emitted":
                        self._output_receipt(about, message, now)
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
                if held.output and settlement.action == "ack":
                    held.reply = settlement
                    self._move_output(held, held.output)
                else:
                    self._settle(held, settlement)
            if self._is_holding:
                self._resume()

    def emit(self, job: Job, value: object) -> bool:
        """False if the job is not here. Raises if the server has refused earlier output."""
        content = output_content(value)
        with self._lock:
            if not (held := self._held.get(job.lease)):
                return False
            output = held.output = held.output or Output()
            while output.is_full() and not (job.cancelled or held.settlement):
                self._output_moved.wait(_REPEAT_AFTER)
            if output.refusal:
                raise output.refusal.with_traceback(None)
            if not (job.cancelled or held.settlement):
                piece = output.add(*content)
                if output.resend_at == math.inf:
                    self._send_output(held, output, [piece])
            return True

    def next_to_post(self, job: Job, posted: Piece | None, failure: Error | None) -> Piece | None:
        """For the thread that sends a job's output by HTTP. None ends it."""
        with self._lock:
            if not ((held := self._held.get(job.lease)) and (output := held.output)):
                return None
            if failure:
                self._refuse_output(held, output, failure)
            elif posted:
                output.drop_through(posted.seq)
            self._move_output(held, output)
            output.is_posting = bool(output.unconfirmed)
            if output.is_posting and held.is_on_socket and _fits(output.unconfirmed):
                output.is_posting = False
                self._send_output(held, output, output.unconfirmed)
            return output.unconfirmed[0] if output.is_posting else None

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
                if output := held.output:
                    if output.resend_at <= now:
                        output.resend_at = math.inf
                        self._send_output(held, output, output.unconfirmed)
                    self._move_output(held, output)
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
        if not held.is_on_socket:
            self._settle_by_http(held.job, settlement)
            return
        held.receipts_due += 1
        if settlement.fits_a_frame(held.job):
            self._post(settlement.message(held.job))
        else:
            self._settle_beside(held.job, settlement)

    def _receipt(self, held: Held, receipt: Message, now: float) -> None:
        held.receipts_due -= 1
        if held.receipts_due or not held.settlement:
            # That of its adoption. If that failed, HTTP will find out why.
            if not (receipt["ok"] or held.settlement):
                self._leave_socket(held)
        elif receipt["ok"]:
            del self._held[held.job.lease]
        elif receipt["code"] == "lease_lost":
            del self._held[held.job.lease]
            if not receipt.get("cancelled"):
                unsettled(held.job, receipt["code"], receipt["detail"])
        elif receipt["code"] not in _PASSING and held.settlement.action == "ack":
            self._settle(held, refused(held.job, receipt["detail"], self._plan.retry_delay))
        elif self._is_stopping:
            self._leave_socket(held)
        else:
            # Until it is settled, the socket renews its lease and keeps its slot.
            held.repeat_at = now + _REPEAT_AFTER

    def _send_output(self, held: Held, output: Output, pieces: Collection[Piece]) -> None:
        if output.is_posting or not pieces:
            return
        if held.is_on_socket and _fits(pieces):
            for piece in pieces:
                self._post(piece.message(held.job))
        else:
            output.is_posting = True
            self._emit_by_http(held.job)

    def _output_receipt(self, held: Held, receipt: Message, now: float) -> None:
        if not (output := held.output):
            return
        if receipt["ok"]:
            output.drop_through(receipt["seq"])
        # A gap is what follows a piece that was not stored.
        elif receipt["code"] in _PASSING or receipt["code"] == "output_gap":
            output.resend_at = min(output.resend_at, now + _REPEAT_AFTER)
        else:
            self._refuse_output(
                held, output, error(receipt["code"], "the server", receipt["detail"])
            )
        self._move_output(held, output)

    def _refuse_output(self, held: Held, output: Output, refusal: Error) -> None:
        output.drop_through(math.inf)
        if refusal.code == "lease_lost":
            self._revoke(held)
        else:
            output.refusal = output.refusal or refusal

    def _move_output(self, held: Held, output: Output) -> None:
        """Lets go on whatever waited for the output: its handler, or its ack."""
        if held.job.cancelled or held.settlement:
            output.drop_through(math.inf)
        self._output_moved.notify_all()
        if held.reply and not (output.unconfirmed or held.settlement):
            if held.job.cancelled:
                held.reply = GIVEN_BACK
            elif output.refusal:
                held.reply = failed(held.job, output.refusal, self._plan.retry_delay)
            self._settle(held, held.reply)

    def _leave_socket(self, held: Held) -> None:
        held.is_on_socket = False
        if held.output:
            held.output.resend_at = 0.0
        if held.is_live:
            self._revoke(held)
            del self._held[held.job.lease]
        elif held.settlement:
            self._settle(held, held.settlement)


def _fits(pieces: Collection[Piece]) -> bool:
    """A frame that is too large would close the socket, where HTTP refuses only the piece."""
    return all(len(piece.body) <= SURELY_FITS for piece in pieces)


def _drop(_: Message) -> None:
    """Posting, while there is no socket."""
