"""All that the core needs from the outside world.

The core is written once, as coroutines over these interfaces. `AsyncClient` supplies them from
asyncio. `Client` supplies methods that block and never suspend, so its coroutines need no loop.
"""

import asyncio
import os
import selectors
import socket
import ssl
from collections.abc import Awaitable, Coroutine, Mapping
from contextlib import AbstractAsyncContextManager
from typing import Any, Protocol

from websockets.exceptions import InvalidStatus
from websockets.protocol import Protocol as WebsocketProtocol

from ._requests import Response
from ._settings import Settings

CONNECT_TIMEOUT = 5.0
#: The close code of a connection that ended with no close frame.
LOST = 1006
# Unlike select, poll takes any descriptor; unlike epoll, it needs none of its own.
_Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)


class Broken(Exception):
    """A connection failed. `sent` is whether the server may have had the request."""

    def __init__(self, cause: BaseException, *, sent: bool) -> None:
        super().__init__(_describe(cause))
        self.sent = sent


class Closed(Exception):
    """A websocket has ended."""


class Stream(Protocol):
    """A TCP or TLS connection. One reader and one writer may use it at once.

    Its failures are `OSError`, and `TimeoutError` after `timeout` seconds with no progress.
    """

    async def read(self, timeout: float | None) -> bytes:
        """Empty at the end."""

    async def write(self, data: bytes | memoryview, timeout: float | None) -> None: ...

    def is_quiet(self) -> bool:
        """Whether it is open, with nothing to read, and can be used from here."""

    def close(self) -> None:
        """Also ends a read or a write in progress."""


class Socket(Protocol):
    """A websocket that is read ahead, and answers pings, while its user is busy."""

    address: str

    def is_open(self) -> bool: ...

    def ending(self) -> tuple[int, str]:
        """The code and reason of the server's close frame."""

    async def send(self, text: str) -> None: ...

    async def receive(self, timeout: float) -> bytes | None:
        """None after `timeout`. Raises `Closed` only once all that arrived has been read."""

    async def probe(self) -> bool:
        """Pings, and tells whether a pong or a message has come since the probe before."""

    async def close(self, *, abort: bool = False) -> list[bytes]:
        """Reads on to the server's close frame, and returns every message not yet received."""


class Slot(Awaitable[Any], Protocol):
    """A value that one routine waits for and another sets, once."""

    def done(self) -> bool: ...

    def set_result(self, value: Any, /) -> None: ...


class IO(Protocol):
    def now(self) -> float: ...

    def lock(self) -> AbstractAsyncContextManager[Any]: ...

    def home(self) -> object:
        """Slots, streams and routines work only where this is the same."""

    def slot(self) -> Slot: ...

    def spawn(self, routine: Coroutine[Any, Any, None]) -> bool:
        """False if no thread could be started, as at the program's end."""

    async def sleep(self, seconds: float) -> None: ...

    async def connect(
        self, host: str, port: int, tls: ssl.SSLContext | None, timeout: float
    ) -> Stream: ...

    async def dial(
        self, address: str, target: str, headers: Mapping[str, str]
    ) -> Socket | Response:
        """The response is that of a refused upgrade."""


def is_ready(descriptor: int, event: int, timeout: float | None) -> bool:
    with _Selector() as selector:
        selector.register(descriptor, event)
        # poll counts its milliseconds in 31 bits.
        return bool(selector.select(timeout if timeout is None or timeout < 2e6 else None))


def tune(connection: socket.socket) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # A sub can wait for ever, and only TCP keepalive notices that its server's host has gone.
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in ("TCP_KEEPIDLE", 30), ("TCP_KEEPINTVL", 10), ("TCP_KEEPCNT", 3):
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def websocket_options(
    settings: Settings, address: str, target: str, headers: Mapping[str, str]
) -> dict[str, Any]:
    return {
        "uri": f"ws{address.removeprefix('http')}{target}",
        "additional_headers": headers,
        "ssl": settings.ssl if address.startswith("https:") else None,
        "proxy": None,
        "compression": None,
        "open_timeout": min(CONNECT_TIMEOUT, settings.timeout),
        "close_timeout": settings.timeout,
        # The server bounds a message's size.
        "max_size": None,
        "max_queue": 64,
        # With the queue full no pong is read or sent. These pings keep the server from calling
        # that silence, and `Socket.probe` replaces the timeout, which would misfire.
        "ping_interval": 10,
        "ping_timeout": None,
    }


def refused_upgrade(address: str, refusal: InvalidStatus) -> Response:
    response = refusal.response
    headers = {name.lower(): value for name, value in response.headers.raw_items()}
    return Response(address, response.status_code, headers, bytes(response.body or b""))


def ending(protocol: WebsocketProtocol) -> tuple[int, str]:
    frame = protocol.close_rcvd
    return (frame.code, frame.reason) if frame else (LOST, "Connection lost")


def _describe(cause: BaseException) -> str:
    """The operating system's words where there are any; libraries wrap them in vaguer ones."""
    if isinstance(cause, asyncio.TimeoutError | TimeoutError):
        return "timed out"
    inner: BaseException | None = cause
    while inner is not None:
        if isinstance(inner, ssl.SSLError | socket.gaierror):
            return str(inner)
        if isinstance(inner, OSError) and inner.errno:
            return os.strerror(inner.errno)
        group = getattr(inner, "exceptions", None)
        inner = group[0] if group else inner.__cause__ or inner.__context__
    return str(cause) or type(cause).__name__
