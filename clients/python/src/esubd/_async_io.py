"""The core's I/O, from asyncio."""

import asyncio
import contextvars
import time
from collections.abc import Coroutine, Mapping
from contextlib import suppress
from typing import Any

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException
from websockets.protocol import State

from . import _async_stream, _fork, _io
from ._requests import Response
from ._settings import Settings


class AsyncIO:
    connect = staticmethod(_async_stream.connect)
    home = staticmethod(asyncio.get_running_loop)
    now = staticmethod(time.monotonic)

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._tasks: set[asyncio.Task[None]] = set()

    def lock(self) -> asyncio.Lock:
        return asyncio.Lock()

    def slot(self) -> _io.Slot:
        return asyncio.Future()

    def spawn(self, routine: Coroutine[Any, Any, None]) -> bool:
        # It serves every caller, so it takes the context of none.
        task = contextvars.Context().run(asyncio.create_task, routine)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return True

    async def end_routines(self) -> None:
        # First a turn of the loop, in which new tasks start and closed sockets are let go.
        await asyncio.sleep(0)
        tasks = [task for task in self._tasks if task.get_loop() is self.home()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def dial(
        self, address: str, target: str, headers: Mapping[str, str]
    ) -> _io.Socket | Response:
        options = _io.websocket_options(self._settings, address, target, headers)
        try:
            return _Socket(address, await connect(**options))
        except InvalidStatus as refusal:
            return _io.refused_upgrade(address, refusal)
        except (OSError, asyncio.TimeoutError, WebSocketException) as cause:
            raise _io.Broken(cause, sent=False) from None


class _Socket:
    def __init__(self, address: str, connection: ClientConnection) -> None:
        self.address = address
        self._connection = connection
        self._pong: asyncio.Future[float] | None = None
        # It outlives a timeout or a cancellation, so that neither can drop a message.
        self._reading: asyncio.Task[bytes | None] | None = None
        _fork.watch(self)

    def forked(self) -> None:
        _async_stream.disown(self._connection.transport)

    def is_open(self) -> bool:
        return self._connection.protocol.state is State.OPEN

    def ending(self) -> tuple[int, str]:
        return _io.ending(self._connection.protocol)

    async def send(self, text: str) -> None:
        # Sending on a closing connection would wait until it has closed.
        if not self.is_open():
            raise _io.Closed
        try:
            await self._connection.send(text)
        except ConnectionClosed:
            raise _io.Closed from None

    async def receive(self, timeout: float) -> bytes | None:
        reading = self._reading = self._reading or asyncio.create_task(self._read())
        await asyncio.wait([reading], timeout=timeout)
        if not reading.done():
            return None
        self._reading = self._pong = None
        message = reading.result()
        if message is None:
            raise _io.Closed
        return message

    async def probe(self) -> bool:
        if self._pong and not self._pong.done():
            return False
        with suppress(ConnectionClosed):
            self._pong = asyncio.ensure_future(await self._connection.ping())
        return True

    async def close(self, *, abort: bool = False) -> list[bytes]:
        if abort:
            self._connection.transport.abort()
        # The server's close frame is behind its messages, so they must be read meanwhile.
        closer = asyncio.create_task(self._connection.close())
        reading, self._reading = self._reading, None
        # At the program's end, asyncio has cancelled every task before this runs.
        if reading:
            await asyncio.wait([reading])
        first = reading.result() if reading and not reading.cancelled() else None
        unread = [] if first is None else [first]
        while (message := await self._read()) is not None:
            unread.append(message)
        await closer
        return unread

    async def _read(self) -> bytes | None:
        try:
            return await self._connection.recv(decode=False)
        except ConnectionClosed:
            return None
