"""A worker's extensions, settlements and output by HTTP, in threads that no handler holds up."""

from collections.abc import Callable
from contextlib import suppress

from .._blocking_io import finish
from .._commands.jobs import settle_request
from .._errors import Error, LeaseLost, Unavailable
from .._http import ClientClosed
from .._io import Broken
from .._models import Job, mark
from .._session import Session
from .._wire import Wire
from . import settlement as settlements
from .output import Piece
from .settlement import GIVEN_BACK, Settlement
from .threads import ThreadPool

#: Requests at once, of each kind.
THREADS = 32


class Leases:
    def __init__(self, session: Session, lease: float, retry_delay: float | None) -> None:
        self._session, self._lease, self._retry_delay = session, lease, retry_delay
        # Apart, so that a run of settlements starves no lease.
        self._extending, self._settling = ThreadPool(THREADS), ThreadPool(THREADS)
        self._emitting = ThreadPool()
        # Jobs are given back at the program's end, when Python may start no more threads.
        self._settling.submit(lambda: None)

    def extend(self, job: Job, then: Callable[[Error | None], None]) -> None:
        self._extending.submit(lambda: then(self._extend(job)))

    def settle(self, job: Job, settlement: Settlement, then: Callable[[], None]) -> None:
        # Leases outlive a restart of the server, so it is worth trying for as long as one lasts.
        give_up = self._session.io.now() + self._lease

        def settle() -> None:
            try:
                self._settle(job, settlement, give_up)
            except ClientClosed:
                pass
            except Error as failure:
                settlements.unsettled(job, failure.code, str(failure))
            finally:
                then()

        self._settling.submit(settle)

    def settle_beside(self, wire: Wire, job: Job, ack: Settlement) -> None:
        """For a large reply to a job that is on `wire`, where one settlement of it will follow.

        A frame that is too large would close the socket, and so fail the other live calls on it.
        """
        self._settling.submit(lambda: wire.post(self._offer(wire.address, job, ack).message(job)))

    def emit(
        self, job: Job, next_piece: Callable[[Job, Piece | None, Error | None], Piece | None]
    ) -> None:
        def post() -> None:
            piece = next_piece(job, None, None)
            while piece:
                refusal = None
                try:
                    finish(self._session.send(piece.request(job), patience=self._lease)).check()
                except ClientClosed:
                    return
                except Error as failure:
                    refusal = failure
                piece = next_piece(job, piece, refusal)

        self._emitting.submit(post)

    def close(self) -> None:
        self._emitting.dismiss()
        self._extending.dismiss()
        self._settling.dismiss()

    def _extend(self, job: Job) -> Error | None:
        request = settle_request(job, "extend", {"lease": self._lease})
        # Short, so that a frozen node leaves time to try another.
        timeout = min(max(self._lease / 3, 1), self._session.settings.timeout)
        try:
            finish(self._session.send(request, patience=self._lease, timeout=timeout)).check()
        except ClientClosed:
            pass
        except Error as failure:
            return failure
        return None

    def _offer(self, address: str, job: Job, ack: Settlement) -> Settlement:
        """Returns what is left to say on the socket. Only its node knows a live call's lease."""
        http, timeout = self._session.http, self._session.settings.timeout
        with suppress(Broken, ClientClosed):
            response = finish(http.exchange(address, ack.request(job), None, timeout))
            if response.status == 413:
                return settlements.refused(job, response.error().detail, self._retry_delay)
            if response.status == 204:
                mark(job, "_is_settled_by_hand")
                # Its slot is freed only on the socket.
                return GIVEN_BACK
        return ack

    def _settle(self, job: Job, settlement: Settlement, give_up: float) -> None:
        patience = max(0.0, give_up - self._session.io.now())
        try:
            finish(self._session.send(settlement.request(job), patience=patience)).check()
        except (LeaseLost, Unavailable):
            raise
        except Error as failure:
            if settlement.action == "ack":
                instead = settlements.refused(job, failure.detail, self._retry_delay)
            elif failure.status == 413 and (reason := settlement.body):
                instead = settlement._replace(body=reason[len(reason) // 2 + 1 :])
            elif failure.status != 400 or (instead := settlement.plain(job)) == settlement:
                raise
            self._settle(job, instead, give_up)
