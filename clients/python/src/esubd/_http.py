"""HTTP/1.1 over pooled connections, at a cost that does not depend on how many are busy."""

import functools
import logging
import os
from collections import deque
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import quote, urlsplit

import h11

from . import _fork
from ._io import CONNECT_TIMEOUT, IO, Broken, Stream
from ._requests import Request, Response
from ._settings import Settings

log = logging.getLogger("esubd.http")

#: The least and the most that `most_idle` gives.
_IDLE_BOUNDS = (256, 4096)
#: Seconds. A proxy that closes an idle connection as it is used again would lose the request.
LONGEST_IDLE = 5.0
_LARGEST_HEAD = 256 * 1024
#: A body is written in pieces, so that `timeout` bounds a stall and not the whole upload.
_PIECE = 256 * 1024


class ClientClosed(RuntimeError):
    pass


class Origin(NamedTuple):
    host: str
    port: int
    is_secure: bool
    authority: str
    prefix: str


@functools.lru_cache
def origin(address: str) -> Origin:
    url = urlsplit(address)
    is_secure = url.scheme == "https"
    authority = url.netloc if url.netloc.isascii() else url.netloc.encode("idna").decode()
    port = url.port or (443 if is_secure else 80)
    return Origin(url.hostname or "", port, is_secure, authority, quote(url.path, safe="/%:"))


def most_idle() -> int:
    """The idle connections kept for each address: enough that a burst need not connect again, and
    a small share of the process's files. Busy ones have no bound, since waiting subs would take
    all and starve their replies."""
    least, most = _IDLE_BOUNDS
    files = os.sysconf("SC_OPEN_MAX") if hasattr(os, "sysconf") else 0
    return min(max(least, files // 4), most)


class Pool:
    def __init__(self, settings: Settings, io: IO) -> None:
        self._settings, self._io = settings, io
        self._most_idle = most_idle()
        self.is_closed = False
        self.forked()
        _fork.watch(self)

    def forked(self) -> None:
        # Threads share these with no lock: each step on them is atomic.
        self._idle: dict[str, deque[tuple[Stream, float]]] = {
            address: deque() for address in self._settings.addresses
        }
        self._open: set[Stream] = set()

    async def exchange(
        self, address: str, request: Request, wait: float | None, read_timeout: float | None
    ) -> Response:
        parser = h11.Connection(h11.CLIENT, _LARGEST_HEAD)
        body = request.content()
        head = parser.send(self._head(origin(address), request, wait, len(body)))
        stream = self._reuse(address) or await self.connect(address, read_timeout)
        try:
            is_written = await self._write(stream, head, body)
            response = await _read(stream, parser, address, read_timeout)
        except BaseException as cause:
            self.discard(stream)
            if isinstance(cause, OSError | h11.RemoteProtocolError):
                raise Broken(cause, sent=True) from None
            raise
        idle = self._idle[address]
        is_clean = parser.their_state is h11.DONE and not parser.trailing_data[0]
        if is_written and is_clean and len(idle) < self._most_idle:
            idle.append((stream, self._io.now() + LONGEST_IDLE))
        else:
            self.discard(stream)
        log.info("%s %s%s: %d", request.method, address, request.path, response.status)
        return response

    async def connect(self, address: str, timeout: float | None = None) -> Stream:
        """A new connection, which lasts until it is discarded or the pool is closed."""
        timeout = min(CONNECT_TIMEOUT, self._settings.timeout, timeout or CONNECT_TIMEOUT)
        host, port, is_secure, *_ = origin(address)
        tls = self._settings.ssl if is_secure else None
        self.check_open()
        try:
            stream = await self._io.connect(host, port, tls, timeout)
        except OSError as cause:
            raise Broken(cause, sent=False) from None
        self._open.add(stream)
        if self.is_closed:
            self.discard(stream)
        self.check_open()
        return stream

    def discard(self, stream: Stream) -> None:
        self._open.discard(stream)
        stream.close()

    def check_open(self) -> None:
        if self.is_closed:
            raise ClientClosed("the client is closed")

    def close(self) -> None:
        self.is_closed = True
        for idle in self._idle.values():
            idle.clear()
        for stream in list(self._open):
            self.discard(stream)

    def _reuse(self, address: str) -> Stream | None:
        idle, now = self._idle[address], self._io.now()
        with suppress(IndexError):
            while idle[0][1] < now:
                self.discard(idle.popleft()[0])
            while not (stream := idle.pop()[0]).is_quiet():
                self.discard(stream)
            return stream
        return None

    def _head(self, to: Origin, request: Request, wait: float | None, size: int) -> h11.Request:
        fields = {"Host": to.authority, **request.headers(self._settings)}
        if size or request.method == "POST":
            fields["Content-Length"] = str(size)
        headers = [(name.encode(), value.encode()) for name, value in fields.items()]
        target = to.prefix + request.target(wait)
        return h11.Request(method=request.method, target=target, headers=headers)

    async def _write(self, stream: Stream, head: bytes, body: bytes) -> bool:
        """False if the server stopped reading. It may have said why, as with a 413."""
        timeout = self._settings.timeout
        try:
            await stream.write(head + body[:_PIECE], timeout)
            for start in range(_PIECE, len(body), _PIECE):
                await stream.write(memoryview(body)[start : start + _PIECE], timeout)
        except TimeoutError:
            raise
        except OSError:
            return False
        return True


async def _read(
    stream: Stream, parser: h11.Connection, address: str, timeout: float | None
) -> Response:
    status, headers, pieces = 0, {}, []
    while not isinstance(event := parser.next_event(), h11.EndOfMessage):
        if event is h11.NEED_DATA:
            data = await stream.read(timeout)
            if not (data or status):
                raise ConnectionError("the server closed the connection")
            parser.receive_data(data)
        elif isinstance(event, h11.Response):
            status = event.status_code
            headers = {name.decode(): it.decode(errors="replace") for name, it in event.headers}
        elif isinstance(event, h11.Data):
            pieces.append(event.data)
    return Response(address, status, headers, b"".join(pieces))
