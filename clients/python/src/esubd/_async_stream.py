"""A `Stream` for asyncio."""

import asyncio
import selectors
import socket
from ssl import SSLContext
from typing import cast

from . import _fork, _io


async def connect(host: str, port: int, tls: SSLContext | None, timeout: float) -> _io.Stream:
    loop = asyncio.get_running_loop()
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    except socket.gaierror:
        found = await loop.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    # One by one, since asyncio would join their failures into a text with no errno.
    failure = OSError(f"{host} has no address")
    for *_, (ip, *_) in found:
        name = host if tls else None
        opening = loop.create_connection(_Stream, str(ip), port, ssl=tls, server_hostname=name)
        try:
            return (await asyncio.wait_for(opening, timeout))[1]
        except asyncio.TimeoutError:
            failure = TimeoutError()
        except OSError as cause:
            failure = cause
    raise failure


def disown(transport: asyncio.BaseTransport) -> None:
    if not transport.is_closing() and (connection := transport.get_extra_info("socket")):
        _fork.disown(connection.fileno())


class _Stream(asyncio.Protocol):
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._received: list[bytes] = []
        self._has_ended = self._is_full = False
        self._failure: Exception | None = None
        self._reader: asyncio.Future[bool] | None = None
        self._writer: asyncio.Future[bool] | None = None

    def forked(self) -> None:
        disown(self._transport)

    async def read(self, timeout: float | None) -> bytes:
        if not (self._received or self._has_ended):
            self._reader = self._loop.create_future()
            await self._wait(self._reader, timeout)
        if self._failure and not self._received:
            raise ConnectionError from self._failure
        received, self._received = self._received, []
        if len(received) > 1 and not self._has_ended:
            self._transport.resume_reading()
        return b"".join(received)

    async def write(self, data: bytes | memoryview, timeout: float | None) -> None:
        if self._has_ended or self._transport.is_closing():
            raise ConnectionResetError("closed") from self._failure
        self._transport.write(data)
        if self._is_full:
            self._writer = self._loop.create_future()
            await self._wait(self._writer, timeout)

    def is_quiet(self) -> bool:
        transport = self._transport
        if (
            self._has_ended
            or self._received
            or transport.is_closing()
            or self._loop is not asyncio.get_running_loop()
        ):
            return False
        # The loop may not have looked since the server closed it.
        descriptor = transport.get_extra_info("socket").fileno()
        return not _io.is_ready(descriptor, selectors.EVENT_READ, 0)

    def close(self) -> None:
        if not (self._has_ended or self._loop.is_closed()):
            self._transport.abort()

    async def _wait(self, waiter: asyncio.Future[bool], timeout: float | None) -> None:
        timer = None if timeout is None else self._loop.call_later(timeout, _wake, waiter, False)
        try:
            if not await waiter:
                raise TimeoutError
        finally:
            if timer:
                timer.cancel()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        _io.tune(transport.get_extra_info("socket"))
        _fork.watch(self)

    def data_received(self, data: bytes) -> None:
        self._received.append(data)
        if len(self._received) == 2:
            self._transport.pause_reading()
        _wake(self._reader)

    def eof_received(self) -> None:
        # Else what is still to be written would keep the connection open.
        self._loop.call_soon(self.close)

    def connection_lost(self, failure: Exception | None) -> None:
        self._has_ended, self._failure = True, failure
        _wake(self._reader)
        _wake(self._writer)

    def pause_writing(self) -> None:
        self._is_full = True

    def resume_writing(self) -> None:
        self._is_full = False
        _wake(self._writer)


def _wake(waiter: asyncio.Future[bool] | None, is_in_time: bool = True) -> None:
    if waiter and not waiter.done():
        waiter.set_result(is_in_time)
