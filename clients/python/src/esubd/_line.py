"""A socket to `/call`, and the calls in flight on it."""

import threading
from collections.abc import Callable

from ._http import ClientClosed
from ._io import Broken, Slot
from ._requests import Request
from ._session import Session
from ._wire import Declined, Message, Wire

#: The server refuses more than 10,000 on one socket.
MOST_IN_FLIGHT = 8192
#: Seconds with no call before the socket is closed.
LONGEST_IDLE = 30.0
PING_AFTER = 10.0
_TICK = 0.5
#: Callers are woken in slices, so that the worker has their next calls while the rest are woken.
_SLICE = 64
#: A socket that has not been read for this long, as when its event loop stood still, may be dead.
_STALE = 10.0


class Line:
    def __init__(self, session: Session, address: str, is_wanted: Callable[[], object]) -> None:
        self._session, self._is_wanted = session, is_wanted
        self._wire = Wire(session, address, PING_AFTER)
        self._home = session.io.home()
        self._lock = threading.Lock()
        #: By ref: where the answer goes, and when it is overdue. No ref is used twice.
        self._waiting: dict[int, tuple[Slot, float]] = {}
        self._last_ref = 0
        self._read_at = session.io.now()
        self._has_ended = False

    def ask(self, message: Message, now: float, patience: float) -> Slot | None:
        """The slot gets the reply, or an exception to raise. None if this line takes no more."""
        io = self._session.io
        if now - self._read_at > _STALE or self._home is not io.home():
            return None
        slot = io.slot()
        with self._lock:
            if self._has_ended or len(self._waiting) >= MOST_IN_FLIGHT:
                return None
            message["ref"] = self._last_ref = ref = self._last_ref + 1
            self._waiting[ref] = slot, now + patience
        self._wire.post(message)
        if ref == 1 and not io.spawn(self._serve()):
            self._end(Declined())
        return slot

    def leave(self, ref: int) -> Slot | None:
        if waiter := self._waiting.pop(ref, None):
            self._wire.post({"type": "leave", "ref": ref})
        return waiter and waiter[0]

    async def _serve(self) -> None:
        ending: Exception | None = None
        try:
            await self._wire.open(Request("GET", "/call", {"batch": True}))
            await self._read_until_idle()
        except (Broken, Declined, ClientClosed) as cause:
            ending = cause
            self._wire.abort()
        except BaseException:
            ending = Broken(ConnectionError("the connection was closed"), sent=True)
            self._wire.abort()
            raise
        finally:
            self._end(ending)

    def _end(self, ending: Exception | None) -> None:
        self._wire.close()
        with self._lock:
            self._has_ended = True
        for ref in list(self._waiting):
            if waiter := self._waiting.pop(ref, None):
                _answer(waiter[0], ending)

    async def _read_until_idle(self) -> None:
        io, waiting = self._session.io, self._waiting
        checked_at = used_at = io.now()
        while True:
            replies = await self._wire.receive(_TICK)
            for count, reply in enumerate(replies, 1):
                if count % _SLICE == 0:
                    await io.sleep(0)
                if reply.get("type") == "reply" and (waiter := waiting.pop(reply["ref"], None)):
                    _answer(waiter[0], reply)
            now = self._read_at = io.now()
            if replies or waiting:
                used_at = now
            elif now - used_at > LONGEST_IDLE or not self._is_wanted():
                with self._lock:
                    self._has_ended = not waiting
                if self._has_ended:
                    return
            if now - checked_at >= _TICK:
                # By the time before, so that what came while the program stood still is read first.
                self._give_up(checked_at)
                checked_at = now

    def _give_up(self, now: float) -> None:
        for ref, (_, overdue_at) in self._waiting.copy().items():
            if overdue_at < now and (slot := self.leave(ref)):
                _answer(slot, Broken(TimeoutError(), sent=True))


def _answer(slot: Slot, outcome: object) -> None:
    # Its caller may have been cancelled, and not have left yet.
    if not slot.done():
        slot.set_result(outcome)
