"""A websocket of JSON messages, on which all that is waiting to be sent shares a frame.

The library's own connections are not used here: the blocking one stops reading while a write is
held up, which with requests and answers in flight both ways is a deadlock.
"""

import base64
import json
import threading
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.protocol import State
from websockets.uri import parse_uri

from ._http import origin
from ._io import CONNECT_TIMEOUT, Broken, Slot, Stream
from ._models import Body
from ._requests import TEXT, Request
from ._session import Session

Message = dict[str, Any]

#: The bytes of a frame that every server takes, whatever its limit on bodies.
SAFE_FRAME = 64 * 1024
#: So many characters fit one however JSON inflates them.
SURELY_FITS = SAFE_FRAME // 8
_MOST_IN_A_FRAME = 1000
_encode = json.JSONEncoder(ensure_ascii=False, check_circular=False, separators=(",", ":")).encode


class Declined(Exception):
    """The server, or a proxy before it, gave no websocket. Plain HTTP may work, or tell why not."""


class Wire:
    """One routine opens, reads and closes it. Any may post, from the start."""

    def __init__(self, session: Session, address: str, ping_after: float) -> None:
        self._session, self.address, self._ping_after = session, address, ping_after
        #: Seconds that it was read in vain. Time for which the program stood still does not count.
        self.silence = 0.0
        self._lock = threading.Lock()
        self._outbox: list[Message] = []
        #: Pings, pongs and the like, as bytes.
        self._control = b""
        self._sleeping_writer: Slot | None = None
        self._is_closing = False
        self._fragments: list[bytes | bytearray | memoryview] = []
        self._stream: Stream | None = None

    async def open(self, request: Request) -> None:
        """Raises `Broken` if nobody is there, and `Declined`."""
        settings, to = self._session.settings, origin(self.address)
        scheme = "wss" if to.is_secure else "ws"
        uri = parse_uri(f"{scheme}://{to.authority}{to.prefix}{request.target()}")
        self._protocol = protocol = ClientProtocol(uri, max_size=None)
        upgrade = protocol.connect()
        upgrade.headers.update(request.headers(settings))
        protocol.send_request(upgrade)
        self._stream = stream = await self._session.http.connect(self.address)
        timeout = min(CONNECT_TIMEOUT, settings.timeout)
        with suppress(OSError):
            await stream.write(b"".join(protocol.data_to_send()), timeout)
            while protocol.state is State.CONNECTING and not protocol.handshake_exc:
                if not (data := await stream.read(timeout)):
                    break
                protocol.receive_data(data)
        if not (protocol.state is State.OPEN and self._session.io.spawn(self._write(stream))):
            self.abort()
            raise Declined

    def post(self, message: Message) -> None:
        """The message must be fit for JSON, and for UTF-8."""
        with self._lock:
            self._outbox.append(message)
            if self._sleeping_writer:
                self._wake_writer()

    async def receive(self, timeout: float) -> list[Message]:
        """What has arrived, which may be nothing. Raises `Broken` after the last of it."""
        assert self._stream
        protocol = self._protocol
        try:
            if protocol.state is not State.OPEN:
                ending = protocol.close_rcvd
                raise ConnectionError(ending.reason if ending else "the websocket is damaged")
            try:
                data = await self._stream.read(timeout)
            except TimeoutError:
                self._bear_silence(timeout)
                data = b""
            else:
                if not data:
                    raise ConnectionError("the server closed the connection")
                self.silence = 0.0
            with self._lock:
                if data:
                    protocol.receive_data(data)
                events = protocol.events_received()
                self._control += b"".join(protocol.data_to_send())
                if self._control:
                    self._wake_writer()
            return self._messages(events)
        except (OSError, ValueError) as cause:
            raise Broken(cause, sent=True) from None

    def close(self) -> None:
        """Ends it once what was posted has been written."""
        with self._lock:
            self._is_closing = True
            self._wake_writer()

    def abort(self) -> None:
        self.close()
        if self._stream:
            self._session.http.discard(self._stream)

    def _bear_silence(self, seconds: float) -> None:
        before, self.silence = self.silence, self.silence + seconds
        if self.silence > self._ping_after + self._session.settings.timeout:
            raise TimeoutError
        if before < self._ping_after <= self.silence:
            with self._lock:
                self._protocol.send_ping(b"")

    def _messages(self, events: list[Any]) -> list[Message]:
        messages: list[Message] = []
        for frame in events:
            if isinstance(frame, Frame) and frame.opcode in (Opcode.TEXT, Opcode.CONT):
                self._fragments.append(frame.data)
                if frame.fin:
                    decoded = json.loads(b"".join(self._fragments))
                    self._fragments.clear()
                    messages += decoded if isinstance(decoded, list) else [decoded]
        return messages

    def _wake_writer(self) -> None:
        slot, self._sleeping_writer = self._sleeping_writer, None
        if slot and not slot.done():
            slot.set_result(None)

    async def _write(self, stream: Stream) -> None:
        protocol, is_last = self._protocol, False
        try:
            while not is_last:
                with self._lock:
                    messages, self._outbox, is_last = self._outbox, [], self._is_closing
                    is_idle = not (messages or self._control or is_last)
                    nap = self._sleeping_writer = self._session.io.slot() if is_idle else None
                if nap:
                    await nap
                    continue
                frames = list(_frames(messages))
                with self._lock:
                    if protocol.state is State.OPEN:
                        for frame in frames:
                            protocol.send_text(frame)
                        if is_last:
                            protocol.send_close(1000)
                    data, self._control = b"".join([self._control, *protocol.data_to_send()]), b""
                # The reader judges a stall, by the server's silence.
                await stream.write(data, CONNECT_TIMEOUT if is_last else None)
        except OSError:
            pass
        finally:
            self.abort()


def _frames(messages: list[Message]) -> Iterator[bytes]:
    if not messages:
        return
    parts = (len(messages) - 1) // _MOST_IN_A_FRAME + 1
    if parts == 1:
        frame = encode(messages)
        if len(frame) <= SAFE_FRAME or len(messages) == 1:
            yield frame
            return
        parts = min(len(frame) // SAFE_FRAME + 2, len(messages))
    size = (len(messages) - 1) // parts + 1
    for start in range(0, len(messages), size):
        yield from _frames(messages[start : start + size])


def encode(messages: list[Message]) -> bytes:
    return _encode(messages).encode()


def put_content(message: Message, body: Body, content_type: str | None) -> None:
    """With the type that a request would give it."""
    if content_type is not None:
        message["content_type"] = content_type
    elif body and isinstance(body, str):
        message["content_type"] = TEXT
    # JSON can make text six times as long, which a large body has no room for.
    if len(body) <= SAFE_FRAME:
        try:
            message["body"] = body if isinstance(body, str) else str(body, "utf-8")
            return
        except UnicodeDecodeError:
            pass
    raw = body.encode() if isinstance(body, str) else body
    message["body_base64"] = base64.b64encode(raw).decode()
