"""Sending many replies over one websocket."""

import json

from . import _fork
from ._errors import Error, error, refusal
from ._io import Closed, Socket
from ._models import Body
from ._requests import Request, check_body, segment
from ._session import Session, log

_CLEAN = 1000
#: Close codes that blame a message, not the connection.
_REFUSALS = {1007: "refused", 1009: "body_too_large", 1013: "unavailable"}


class Sender:
    def __init__(self, session: Session, confirm: bool | None) -> None:
        self._session = session
        self._confirm = session.settings.confirm if confirm is None else confirm
        self._lock = session.io.lock()
        self._socket: Socket | None = None
        # More than one only after a send that was cancelled.
        self._answers_due = 0
        _fork.watch(self)

    def forked(self) -> None:
        self._socket, self._lock = None, self._session.io.lock()

    async def open(self) -> Socket:
        if self._socket and not self._socket.is_open():
            socket = self._socket
            failure = await self._hang_up(socket)
            if not self._confirm:
                if socket.ending()[0] in _REFUSALS:
                    raise failure
                log.warning("%s; the prep reconnects", failure)
        if self._socket is None:
            request = Request("GET", "/prep", {"confirm": self._confirm})
            self._socket, self._answers_due = await self._session.dial(request), 0
        return self._socket

    async def send(self, key: str, body: Body, *, token: str | None, psub: bool) -> None:
        segment(key, "key")
        fields = {
            "key": key,
            "data": _text(body),
            "token": self._session.token(token),
            "psub": psub,
        }
        message = json.dumps(fields, ensure_ascii=False)
        # A lone surrogate must fail here, not half-way through a frame.
        message.encode()
        async with self._lock:
            socket = await self.open()
            try:
                self._answers_due += self._confirm
                await socket.send(message)
                await self._hear_answers(socket)
            except Closed:
                raise await self._hang_up(socket) from None

    async def close(self, *, check: bool) -> None:
        """The server's own close frame proves that it has read every message."""
        async with self._lock:
            if socket := self._socket:
                failure = await self._hang_up(socket)
                if check and not self._confirm and socket.ending()[0] != _CLEAN:
                    raise failure

    async def _hear_answers(self, socket: Socket) -> None:
        answer: bytes | None = b"ok"
        while self._answers_due:
            answer = await socket.receive(self._session.settings.timeout)
            if answer is None:
                raise await self._hang_up(socket, abort=True)
            self._answers_due -= 1
        if answer is not None and answer != b"ok":
            raise refusal(socket.address, answer)

    async def _hang_up(self, socket: Socket, *, abort: bool = False) -> Error:
        """Returns what to raise if the ending was not the one wanted."""
        self._socket = None
        await socket.close(abort=abort)
        code, reason = socket.ending()
        detail = f"{reason}; the last replies may not have arrived"
        return error(_REFUSALS.get(code, "connection_lost"), socket.address, detail)


def _text(body: Body) -> str:
    check_body(body)
    try:
        return body if isinstance(body, str) else bytes(body).decode()
    except UnicodeDecodeError:
        raise ValueError("a prep carries only UTF-8; send other bytes with rep") from None
