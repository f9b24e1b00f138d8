"""A psub's life: joining, receipts, coming back after a failure, and leaving with nothing lost."""

import math
from collections import deque
from contextlib import suppress

from . import _fork
from ._commands import Commands
from ._errors import Error, error
from ._io import Closed, Socket
from ._requests import Request, segment
from ._retry import LONGEST_PAUSE, backoff
from ._session import TICK, Session, Stopped, log

REPLACED = 4409
#: Seconds of silence before a ping, and again before its missing pong ends the connection.
PROBE_INTERVAL = 15.0


class Subscription:
    def __init__(
        self,
        session: Session,
        key: str,
        token: str | None,
        shared: bool,
        confirm: bool | None,
        replay: bool,
    ) -> None:
        self._session = session
        self._key, self._token, self._replay = key, session.token(token), replay
        self._confirm = session.settings.confirm if confirm is None else confirm
        # Always explicit: nothing tells a client which mode the server would have chosen.
        query = {"confirm": self._confirm, "shared": shared or None, "replay": replay or None}
        self._request = Request("GET", f"/psub/{segment(key, 'key')}", query, token=self._token)
        self._socket: Socket | None = None
        self._owes_receipt = False
        self._stopped = False
        self._replaced: Error | None = None
        self._joined_at = 0.0
        self._quick_losses = 0
        self.is_started = False
        #: Messages from a socket that has ended, which the server counts as delivered.
        self.unread: deque[bytes] = deque()
        _fork.watch(self)

    def forked(self) -> None:
        """A child that goes on reading joins the key by itself."""
        self._socket, self._owes_receipt, self.unread = None, False, deque()

    async def open(self) -> None:
        if self.is_started:
            raise RuntimeError("a psub can be entered only once")
        self._socket = await self._session.dial(self._request)
        self._joined_at, self.is_started = self._session.io.now(), True

    def stop(self) -> None:
        self._stopped = True

    async def next(self) -> bytes | None:
        """The next message, or None at the end. Asking for it says that the last one is handled."""
        if not self.is_started:
            raise RuntimeError("enter the psub with `with` before asking for a message")
        await self._send_receipt()
        while True:
            if self._stopped:
                await self._leave()
            if self.unread:
                return self.unread.popleft()
            if self._stopped:
                return None
            if self._replaced:
                raise self._replaced
            if self._socket is None:
                await self._rejoin()
            elif (message := await self._receive(self._socket)) is not None:
                self._owes_receipt = self._confirm
                return message

    async def close(self, *, handled: bool) -> None:
        self.stop()
        if handled:
            await self._send_receipt()
        await self._leave()
        await self._hand_back()

    async def _receive(self, socket: Socket) -> bytes | None:
        """None if the psub was stopped or the socket has ended."""
        now = self._session.io.now
        probe_at = now() + PROBE_INTERVAL
        with suppress(Closed):
            # With no socket to take its receipt, a message has already gone to another member.
            while socket.is_open() or not self._confirm:
                if self._stopped:
                    return None
                if (message := await socket.receive(TICK)) is not None:
                    return message
                if now() >= probe_at:
                    if not await socket.probe():
                        break
                    probe_at = now() + PROBE_INTERVAL
        await self._leave(abort=socket.is_open())
        code, reason = socket.ending()
        if code == REPLACED:
            self._replaced = error("replaced", socket.address, reason)
        else:
            log.warning("esubd at %s: %s; psub %r reconnects", socket.address, reason, self._key)
        return None

    async def _rejoin(self) -> None:
        session = self._session
        has_lasted = session.io.now() - self._joined_at > LONGEST_PAUSE
        self._quick_losses = 0 if has_lasted else self._quick_losses + 1
        with suppress(Stopped):
            await session.pause(backoff(self._quick_losses), lambda: self._stopped)
            self._socket = await session.dial(self._request, math.inf, lambda: self._stopped)
            self._joined_at = session.io.now()

    async def _send_receipt(self) -> None:
        owed, self._owes_receipt = self._owes_receipt, False
        if owed and self._socket:
            with suppress(Closed):
                await self._socket.send("ok")

    async def _leave(self, *, abort: bool = False) -> None:
        socket, self._socket = self._socket, None
        if socket:
            unread = await socket.close(abort=abort)
            # In receipt mode the server itself moves whatever lacks a receipt.
            if not self._confirm:
                self.unread.extend(unread)

    async def _hand_back(self) -> None:
        rep = Commands(self._session).rep
        try:
            while self.unread:
                body = self.unread[0]
                await rep(self._key, body, token=self._token, psub=True, store=self._replay)
                self.unread.popleft()
        except Error as failure:
            log.warning(
                "psub %r closed with %d messages that nobody else took (%s); they are in .unread",
                self._key,
                len(self.unread),
                failure.detail,
            )
