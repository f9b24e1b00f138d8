"""The core's I/O, from blocking sockets and threads."""

import socket
import threading
import time
from collections.abc import Coroutine, Generator, Mapping
from contextlib import ExitStack, suppress
from typing import Any, TypeVar

from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException
from websockets.protocol import State
from websockets.sync.client import ClientConnection, connect

from . import _blocking_stream, _fork, _io
from ._requests import Response
from ._settings import Settings

T = TypeVar("T")


def finish(routine: Coroutine[Any, Any, T]) -> T:
    """Runs a coroutine of the core, which over `BlockingIO` never suspends."""
    try:
        routine.send(None)
    except StopIteration as returned:
        value: T = returned.value
        return value
    raise RuntimeError("a blocking call tried to suspend")


class BlockingIO:
    connect = staticmethod(_blocking_stream.connect)

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def now(self) -> float:
        return time.monotonic()

    def lock(self) -> "_Lock":
        return _Lock()

    def home(self) -> None:
        return None

    def slot(self) -> _io.Slot:
        return _Slot()

    def spawn(self, routine: Coroutine[Any, Any, None]) -> bool:
        try:
            threading.Thread(target=finish, args=[routine], name="esubd", daemon=True).start()
        except RuntimeError:
            routine.close()
            return False
        return True

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def dial(
        self, address: str, target: str, headers: Mapping[str, str]
    ) -> _io.Socket | Response:
        options = _io.websocket_options(self._settings, address, target, headers)
        try:
            # websockets insists on being entered; `_Socket.close` does what leaving would.
            return _Socket(address, ExitStack().enter_context(connect(**options)))
        except InvalidStatus as refusal:
            return _io.refused_upgrade(address, refusal)
        except (OSError, WebSocketException) as cause:
            raise _io.Broken(cause, sent=False) from None


class _Slot:
    def __init__(self) -> None:
        self._unset = threading.Lock()
        self._unset.acquire()
        self._is_done = False

    def done(self) -> bool:
        return self._is_done

    def set_result(self, value: Any, /) -> None:
        self._value, self._is_done = value, True
        self._unset.release()

    def __await__(self) -> Generator[Any, None, Any]:
        self._unset.acquire()
        yield from ()
        return self._value


class _Lock:
    def __init__(self) -> None:
        self._lock = threading.Lock()

    async def __aenter__(self) -> None:
        self._lock.acquire()

    async def __aexit__(self, *_: object) -> None:
        self._lock.release()


class _Socket:
    def __init__(self, address: str, connection: ClientConnection) -> None:
        self.address = address
        self._connection = connection
        self._pong: threading.Event | None = None
        _fork.watch(self)

    def forked(self) -> None:
        _fork.disown(self._connection.socket.fileno())

    def is_open(self) -> bool:
        return self._connection.protocol.state is State.OPEN

    def ending(self) -> tuple[int, str]:
        return _io.ending(self._connection.protocol)

    async def send(self, text: str) -> None:
        # Sending on a closing connection would block until it has closed.
        if not self.is_open():
            raise _io.Closed
        try:
            self._connection.send(text)
        except ConnectionClosed:
            raise _io.Closed from None

    async def receive(self, timeout: float) -> bytes | None:
        try:
            message = self._connection.recv(timeout, decode=False)
        except TimeoutError:
            return None
        except ConnectionClosed:
            raise _io.Closed from None
        self._pong = None
        return message

    async def probe(self) -> bool:
        if self._pong and not self._pong.is_set():
            return False
        with suppress(ConnectionClosed):
            self._pong = self._connection.ping()
        return True

    async def close(self, *, abort: bool = False) -> list[bytes]:
        if abort:
            with suppress(OSError):
                self._connection.socket.shutdown(socket.SHUT_RDWR)
        # The server's close frame is behind its messages, so they must be read meanwhile.
        closer = threading.Thread(target=self._connection.close, daemon=True)
        closer.start()
        unread = []
        with suppress(ConnectionClosed):
            while True:
                unread.append(self._connection.recv(decode=False))
        closer.join()
        return unread
