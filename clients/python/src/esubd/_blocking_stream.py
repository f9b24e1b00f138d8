"""A `Stream` for threads."""

import selectors
import socket
import threading
from contextlib import suppress
from ssl import SSLContext, SSLWantReadError, SSLWantWriteError

from . import _fork, _io

_READ_SIZE = 64 * 1024


async def connect(host: str, port: int, tls: SSLContext | None, timeout: float) -> _io.Stream:
    connection = socket.create_connection((host, port), timeout)
    try:
        _io.tune(connection)
        return _Stream(tls.wrap_socket(connection, server_hostname=host) if tls else connection)
    except BaseException:
        connection.close()
        raise


class _Stream:
    def __init__(self, connection: socket.socket) -> None:
        # TLS cannot read and write at once, so each holds the lock, and waits without it.
        connection.setblocking(False)
        self._lock = threading.Lock()
        self._socket = connection
        _fork.watch(self)

    def forked(self) -> None:
        self._socket.close()

    async def read(self, timeout: float | None) -> bytes:
        while True:
            try:
                with self._lock:
                    return self._socket.recv(_READ_SIZE)
            except (BlockingIOError, SSLWantReadError):
                event = selectors.EVENT_READ
            except SSLWantWriteError:
                event = selectors.EVENT_WRITE
            self._wait(event, timeout)

    async def write(self, data: bytes | memoryview, timeout: float | None) -> None:
        rest = memoryview(data)
        while rest:
            try:
                with self._lock:
                    rest = rest[self._socket.send(rest) :]
                continue
            except (BlockingIOError, SSLWantWriteError):
                event = selectors.EVENT_WRITE
            except SSLWantReadError:
                event = selectors.EVENT_READ
            self._wait(event, timeout)

    def is_quiet(self) -> bool:
        try:
            self._socket.recv(1)
        except OSError as outcome:
            return isinstance(outcome, BlockingIOError | SSLWantReadError)
        return False

    def close(self) -> None:
        # Closing alone would not wake a thread that waits.
        with suppress(OSError):
            socket.socket.shutdown(self._socket, socket.SHUT_RDWR)
        self._socket.close()

    def _wait(self, event: int, timeout: float | None) -> None:
        if (descriptor := self._socket.fileno()) < 0:
            raise ConnectionAbortedError("closed")
        if not _io.is_ready(descriptor, event, timeout):
            raise TimeoutError
