"""Reading a call's events, each once and in order, whatever becomes of the connection."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ._caller import still_pending
from ._errors import Error, error
from ._models import Event, body_from_json
from ._requests import Request, call_path
from ._session import LONGEST_POLL, Session, Stopped


class Reader:
    def __init__(
        self, session: Session, queue: str, id: str, wait: float | None, token: str | None
    ) -> None:
        self._session, self._queue, self._id, self._wait = session, queue, id, wait
        self._request = Request("GET", f"{call_path(queue, id)}/events", token=session.token(token))
        self._deadline = session.deadline(wait)
        self._offset, self._address = "-1", session.settings.addresses[0]
        # A server that was never there is an error; one that goes away is waited for.
        self._patience: float | None = None
        self._failure: Error | None = None
        self._is_closed = False

    async def more(self) -> list[Event] | None:
        """None after the reply. A failure is raised after the output that came before it."""
        try:
            if self._failure:
                raise self._failure
            return None if self._is_closed else await self._read()
        except Error as failure:
            failure.call_id = self._id
            raise

    async def _read(self) -> list[Event]:
        request = replace(self._request, query={"offset": self._offset, "live": "long-poll"})
        wait = min(max(self._left(), 0.0), LONGEST_POLL)
        try:
            response = await self._session.persist(request, wait, self._patience, self._is_late)
        except Stopped:
            raise self._timeout() from None
        self._address, self._patience = response.check().address, math.inf
        self._offset = response.headers.get("stream-next-offset", self._offset)
        self._is_closed = response.headers.get("stream-closed") == "true"
        events = response.decode(self._events) if response.status == 200 else []
        if self._is_late() and not (self._is_closed or self._failure):
            is_behind = events and response.headers.get("stream-up-to-date") != "true"
            self._failure = None if is_behind else self._timeout()
        return events

    def _events(self, messages: list[Mapping[str, Any]]) -> list[Event]:
        events = []
        for it in messages:
            if it["type"] == "failed":
                self._failure = error(it["code"], self._address, it["detail"], 502)
            elif it["type"] == "retry":
                events.append(Event(type="retry", attempts=it["attempts"]))
            elif it["type"] in ("output", "reply"):
                body, content_type = body_from_json(it), it.get("content_type")
                events.append(Event(type=it["type"], body=body, content_type=content_type))
        return events

    def _left(self) -> float:
        return self._deadline - self._session.io.now()

    def _is_late(self) -> bool:
        return self._left() <= 0 or self._session.http.is_closed

    def _timeout(self) -> Error:
        self._session.http.check_open()
        return still_pending(self._address, self._queue, self._id, self._wait, None)
