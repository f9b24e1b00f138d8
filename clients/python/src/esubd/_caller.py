"""Getting a call to a server and its reply back: on a shared socket, or else by HTTP."""

import math
import threading
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, replace

from . import _fork
from ._arguments import JSON
from ._errors import Error, Timeout, Unavailable, error
from ._io import Broken
from ._line import Line
from ._models import Body, body_from_json
from ._requests import Parameter, Request, parameter, segment
from ._session import LONGEST_POLL, Session
from ._settings import Settings
from ._wire import SAFE_FRAME, SURELY_FITS, Declined, Message, encode, put_content

#: Seconds for which an address that gave no socket is not asked again.
REDIAL = 10.0
#: A live call waits in one piece, and the server has no word for "for ever".
_LONGEST_WAIT = 365 * 86_400.0


@dataclass(slots=True)
class Call:
    queue: str
    body: Body
    content_type: str | None
    attributes: Mapping[str, str] | None
    token: str
    #: Has `id` or `live`.
    query: dict[str, Parameter]
    trace: dict[str, str]

    def request(self) -> Request:
        path = f"/call/{segment(self.queue, 'queue name')}"
        content = self.body, self.content_type, self.attributes
        return Request("POST", path, self.query, *content, self.token, trace=self.trace)

    def message(self, settings: Settings) -> Message | None:
        """None if it must go by HTTP. A message that spoiled its frame would fail other calls."""
        message: Message = {"type": "call", "queue": self.queue, **self.trace}
        if self._is_plain():
            message.update(self.query)
            put_content(message, self.body, self.content_type)
            if self.token:
                message["token"] = self.token
            return message
        # A call means the same either way, and a request refuses what it cannot carry.
        request = self.request()
        request.headers(settings)
        given = self.attributes or {}
        attributes = {name.lower(): value for name, value in given.items()}
        if len(self.body) > SAFE_FRAME or len(attributes) < len(given):
            return None
        for name, value in {**self.query, "token": self.token}.items():
            if value is not None and value != "":
                message[name] = value if name == "live" else parameter(value)
        message["attributes"] = attributes
        put_content(message, self.body, self.content_type)
        # With room for `ref` and `wait`.
        return message if len(encode([message])) < SAFE_FRAME - 100 else None

    def _is_plain(self) -> bool:
        """Whether it is of the usual kind, which needs no closer look."""
        queue, body, query = self.queue, self.body, self.query
        if self.attributes or len(query) > 1 or self.content_type not in (None, JSON):
            return False
        if not (type(body) is bytes or (type(body) is str and body.isascii())):
            return False
        words = f"{queue}{self.token}{query.get('id', '')}"
        is_named = type(queue) is str and queue != ""
        return is_named and words.isascii() and len(words) + len(body) < SURELY_FITS


class Caller:
    def __init__(self, session: Session) -> None:
        self._session = session
        self.forked()
        _fork.watch(self)

    def forked(self) -> None:
        self._lock = threading.Lock()
        self._lines: dict[str, Line] = {}
        self._declined_until: dict[str, float] = {}

    async def call(self, call: Call, wait: float | None) -> bytes:
        """As `Session.attempt` would, but a call that goes well pays nothing for retries."""
        session, id = self._session, call.query.get("id")
        settings, deadline = session.settings, session.deadline(wait)
        message, index, retry = call.message(settings), session.preferred, None
        left = math.inf if wait is None else float(wait)
        try:
            while True:
                address = settings.addresses[index]
                try:
                    reply = await self._exchange(call, message, left, deadline, address)
                except Timeout as late:
                    if not id or session.io.now() >= deadline:
                        raise still_pending(address, call.queue, id, wait, late.status) from None
                    retry = None
                except (Broken, Unavailable) as cause:
                    # Only an id makes it harmless to send a call again.
                    retry = retry or session.retry(bool(id))
                    retry.deadline = deadline if wait != 0 else None
                    index = await session.recover(cause, index, retry)
                else:
                    session.preferred = index
                    return reply
                left = max(deadline - session.io.now(), 0.0)
        except Error as failure:
            failure.call_id = str(id) if id else None
            raise

    async def _exchange(
        self, call: Call, message: Message | None, left: float, deadline: float, address: str
    ) -> bytes:
        session = self._session
        now = session.io.now()
        if message is None or now < self._declined_until.get(address, now):
            return await self._post(call, deadline, address)
        message = {**message, "wait": left if left < _LONGEST_WAIT else _LONGEST_WAIT}
        patience = left + session.settings.timeout
        line = self._lines.get(address)
        while not (line and (slot := line.ask(message, now, patience))):
            line = self._replace(line, address)
        try:
            reply: Message | Exception = await slot
        except BaseException:
            line.leave(message["ref"])
            raise
        if isinstance(reply, dict):
            if reply["status"] == 200:
                return body_from_json(reply)
            raise error(reply["code"], address, reply["detail"], reply["status"])
        if not isinstance(reply, Declined):
            raise reply.with_traceback(None)
        self._declined_until[address] = session.io.now() + REDIAL
        return await self._post(call, deadline, address)

    def _replace(self, spent: Line | None, address: str) -> Line:
        self._session.http.check_open()
        with self._lock:
            if self._lines.get(address) is spent:
                # Weakly, so that a client which is dropped unclosed leaves no threads behind.
                self._lines[address] = Line(self._session, address, weakref.ref(self))
            return self._lines[address]

    async def _post(self, call: Call, deadline: float, address: str) -> bytes:
        session, request = self._session, call.request()
        is_live = "live" in call.query
        left = max(deadline - session.io.now(), 0.0)
        wait = min(left, _LONGEST_WAIT if is_live else LONGEST_POLL)
        try:
            response = await session.wait_at(address, request, wait)
            if is_live and response.has_code("unknown_parameter"):
                # A server with no live calls can at least drop the job when its caller gives up.
                query = {**call.query, "live": None, "ttl": call.query.get("ttl") or wait + 0.1}
                response = await session.wait_at(address, replace(request, query=query), wait)
        except (Broken, Unavailable):
            # So the socket was refused for an outage, and may be there after it.
            self._declined_until.pop(address, None)
            raise
        if response.status != 200:
            raise response.error()
        return response.body


def still_pending(
    address: str, queue: str, id: Parameter, wait: float | None, status: int | None
) -> Error:
    detail = f"No reply from {queue!r} in {wait} s"
    if id:
        return error("call_pending", address, f"{detail}; the job goes on as call {id!r}", status)
    return error("call_timeout", address, detail, status)
