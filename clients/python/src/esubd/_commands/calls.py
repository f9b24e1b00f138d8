"""Making a call, and following one by its id."""

import hashlib
import json
import os
import time
from binascii import hexlify
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from typing import TYPE_CHECKING, Any, TypedDict

from .._arguments import JSON, content, identifier, job_options, to_json
from .._caller import Call, Caller, still_pending
from .._errors import CallFailed, Error, Timeout, error
from .._models import Body, CallStatus
from .._requests import Request, call_path
from .._session import Session
from .._trace import current_trace

if TYPE_CHECKING:
    from typing_extensions import Unpack


class CallOptions(TypedDict, total=False):
    token: str | None
    priority: int | None
    delay: float | None
    at: datetime | float | None
    ttl: float | None
    label: str | None
    group: str | None
    max_attempts: int | None
    timeout: float | None
    attributes: Mapping[str, str] | None


class CallCommands:
    _session: Session
    _caller: Caller

    async def call(
        self,
        queue: str,
        body: Body = b"",
        *,
        live: bool = False,
        wait: float | None = 30,
        id: str | None = None,
        token: str | None = None,
        priority: int | None = None,
        delay: float | None = None,
        at: datetime | float | None = None,
        ttl: float | None = None,
        label: str | None = None,
        group: str | None = None,
        max_attempts: int | None = None,
        timeout: float | None = None,
        attributes: Mapping[str, str] | None = None,
        content_type: str | None = None,
    ) -> bytes:
        """Adds a job, and returns its worker's reply.

        Raises `CallFailed` if the job dies, and `Timeout` after `wait` seconds. The same `id`
        again joins the job, or returns its reply. A `live` call is faster, since it is not stored:
        it ends with its caller, its connection or its `wait`.
        """
        query = job_options(priority, delay, at, ttl, label, group, max_attempts, timeout)
        if not live:
            query["id"] = identifier(id, "id") or new_call_id()
        elif id is None and delay is None and at is None:
            query["live"] = True
        else:
            raise ValueError("a live call takes no id, delay or at")
        token = self._session.token(token)
        call = Call(queue, body, content_type, attributes, token, query, current_trace())
        return await self._caller.call(call, wait)

    async def call_json(
        self,
        queue: str,
        value: object = None,
        *,
        live: bool = False,
        wait: float | None = 30,
        id: str | None = None,
        **options: "Unpack[CallOptions]",
    ) -> Any:
        """As `call`, with JSON both ways. An empty reply is None."""
        reply = await self.call(
            queue, to_json(value), live=live, wait=wait, id=id, content_type=JSON, **options
        )
        try:
            return json.loads(reply or b"null")
        except ValueError as cause:
            addresses = ", ".join(self._session.settings.addresses)
            detail = f"The reply from {queue!r} is not JSON ({cause}): {reply[:100]!r}"
            raise error("bad_response", addresses, detail) from None

    async def start_call(
        self,
        queue: str,
        body: Body = b"",
        *,
        json: object = None,
        id: str | None = None,
        content_type: str | None = None,
        **options: "Unpack[CallOptions]",
    ) -> str:
        """Starts a call as `call` does, and returns its id once it is on disk."""
        id = identifier(id, "id") or new_call_id()
        body, content_type = content(body, json, content_type)
        with suppress(Timeout, CallFailed):
            await self.call(queue, body, wait=0, id=id, content_type=content_type, **options)
        return id

    async def call_status(
        self, queue: str, id: str, *, token: str | None = None
    ) -> CallStatus | None:
        """None if there is no such call, or its outcome has expired."""
        response = await self._session.send(self._about("GET", queue, id, token))
        if response.status == 200:
            return CallStatus(state="done", reply=response.body)
        if response.has_code("call_failed"):
            return CallStatus(state="failed", reason=response.error().detail)
        if response.has_code("call_cancelled"):
            return CallStatus(state="cancelled", reason=response.error().detail)
        return None if response.has_code("unknown_call") else response.decode(_pending)

    async def wait_call(
        self, queue: str, id: str, *, wait: float | None = 30, token: str | None = None
    ) -> bytes:
        """The reply to a call that was started before. It raises as `call` does."""
        session, request = self._session, self._about("GET", queue, id, token)
        deadline = session.deadline(wait)
        try:
            while (response := (await session.poll(request, deadline)).check()).status == 202:
                if session.io.now() >= deadline:
                    raise still_pending(response.address, queue, id, wait, response.status)
        except Error as failure:
            failure.call_id = id
            raise
        return response.body

    async def cancel_call(self, queue: str, id: str, *, token: str | None = None) -> bool:
        """Ends a call, and tells its worker. False if it had ended, or there is none."""
        response = await self._session.send(self._about("DELETE", queue, id, token))
        return response.succeeded(unless=["call_ended", "unknown_call"])

    def _about(self, method: str, queue: str, id: str, token: str | None) -> Request:
        return Request(method, call_path(queue, id), token=self._session.token(token))


def new_call_id() -> str:
    """In the form of the server's own, which rise, and so are much cheaper to store."""
    stem = hexlify((time.time_ns() // 1_000_000 & 0xFFFFFFFF).to_bytes(4, "big") + os.urandom(8))
    return stem.decode() + hashlib.sha256(stem).hexdigest()[:8]


def _pending(fields: Mapping[str, Any]) -> CallStatus:
    return CallStatus(
        state=fields["state"], ahead=fields.get("ahead"), attempts=fields.get("attempts")
    )
