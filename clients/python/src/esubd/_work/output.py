"""A job's output, from its handler until the server has confirmed it."""

import math
from collections import deque
from collections.abc import AsyncGenerator, Generator
from contextlib import aclosing, closing
from typing import Any, NamedTuple

from .._commands.jobs import settle_request
from .._errors import Error
from .._models import Body, Job
from .._requests import Request
from .._wire import Message, put_content

#: A handler waits while the server is this far behind.
MOST_UNCONFIRMED = 4 << 20
_OVERHEAD = 128
#: The most of a generator's output that is held, to be its reply.
MOST_JOINED = 64 << 20


class Piece(NamedTuple):
    #: The server drops a number that it has, so a piece can always be sent again.
    seq: int
    body: Body
    content_type: str | None

    def message(self, job: Job) -> Message:
        message: Message = {"type": "emit", "lease": job.lease, "seq": self.seq}
        put_content(message, self.body, self.content_type)
        return message

    def request(self, job: Job) -> Request:
        return settle_request(job, "emit", {"seq": self.seq}, self.body, self.content_type)


class Output:
    def __init__(self) -> None:
        self.unconfirmed: deque[Piece] = deque()
        self._size = self._count = 0
        #: When all that is unconfirmed is to be sent again. Until then, new pieces wait too.
        self.resend_at = math.inf
        #: A thread is sending them by HTTP.
        self.is_posting = False
        self.refusal: Error | None = None

    def is_full(self) -> bool:
        return self._size >= MOST_UNCONFIRMED

    def add(self, body: Body, content_type: str | None) -> Piece:
        self.unconfirmed.append(piece := Piece(self._count, body, content_type))
        self._count += 1
        self._size += len(body) + _OVERHEAD
        return piece

    def drop_through(self, seq: float) -> None:
        while self.unconfirmed and self.unconfirmed[0].seq <= seq:
            self._size -= len(self.unconfirmed.popleft().body) + _OVERHEAD


class _Whole:
    """The reply of a generator that returns none: its pieces joined, if they are text or bytes."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._joined = bytearray() if job.is_call else None
        self._is_text = True

    def emit(self, piece: object) -> None:
        self._job.emit(piece)
        if self._joined is None:
            return
        if isinstance(piece, str):
            self._joined += piece.encode()
        elif isinstance(piece, bytes | bytearray | memoryview):
            self._joined += piece
            self._is_text = False
        else:
            self._joined = None
        if self._joined and len(self._joined) > MOST_JOINED:
            raise ValueError("the output is too large to be a reply")

    def reply(self) -> object:
        return self._joined.decode() if self._joined and self._is_text else self._joined


def drive(job: Job, pieces: Generator[object, Any, object]) -> object:
    whole = _Whole(job)
    with closing(pieces):
        while not job.cancelled:
            try:
                piece = next(pieces)
            except StopIteration as end:
                return whole.reply() if end.value is None else end.value
            whole.emit(piece)
    return None


async def drive_async(job: Job, pieces: AsyncGenerator[object, Any]) -> object:
    whole = _Whole(job)
    async with aclosing(pieces):
        async for piece in pieces:
            if job.cancelled:
                break
            whole.emit(piece)
    return whole.reply()
