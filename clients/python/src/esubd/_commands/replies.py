"""Waiting for replies, and sending them."""

import math

from .._errors import error
from .._models import Body, StoredReply
from .._requests import Request, Response, segment
from .._session import Session


class ReplyCommands:
    _session: Session

    async def sub(self, key: str, *, token: str | None = None, wait: float | None = None) -> bytes:
        """Waits for the next reply on `key`, for ever or until `wait` raises `Timeout`."""
        session = self._session
        request = Request("GET", f"/sub/{segment(key, 'key')}", token=session.token(token))
        # In one piece: a reply sent between two polls would find nobody.
        response = await session.poll(request, session.deadline(wait), longest=math.inf)
        if response.check().status == 204:
            raise error("timeout", response.address, f"No reply in {wait} s", response.status)
        return response.body

    async def rep(
        self,
        key: str,
        body: Body,
        *,
        token: str | None = None,
        psub: bool = False,
        store: bool = False,
        content_type: str | None = None,
    ) -> bool:
        """Sends a reply. True if it was delivered, False if it was only stored.

        Raises `UnknownKey` if it was neither.
        """
        request = Request(
            "POST",
            f"/rep/{segment(key, 'key')}",
            {"psub": psub or None, "store": store or None},
            body,
            content_type,
            token=self._session.token(token),
            repeatable=False,
        )
        response = await self._session.send(request)
        if response.status == 404 and "esub-stored" in response.headers:
            return False
        return response.check().status == 200

    async def rsub(
        self,
        key: str,
        *,
        token: str | None = None,
        after: int | None = None,
        wait: float | None = 0,
    ) -> StoredReply | None:
        """The oldest stored reply after `after`, or None if there is none within `wait`.

        While it waits it holds the key as a sub does, and so also gets a reply that is not stored.
        """
        session = self._session
        path = f"/rsub/{segment(key, 'key')}"
        request = Request("GET", path, {"after": after}, token=session.token(token))
        deadline = session.deadline(wait)
        while _is_nothing(response := await session.poll(request, deadline)):
            if session.io.now() >= deadline:
                return None
        headers = response.check().headers
        # A reply that came during the wait, and was not stored, has no number of its own.
        seq = headers.get("esub-seq", str(after or 0))
        if not seq.isdecimal():
            raise response.unexpected()
        content_type = headers.get("content-type")
        return StoredReply(body=response.body, seq=int(seq), content_type=content_type)

    async def forget(self, key: str, *, token: str | None = None) -> None:
        """Drops the replies stored under `key` and the token."""
        request = Request(
            "DELETE", f"/rsub/{segment(key, 'key')}", token=self._session.token(token)
        )
        (await self._session.send(request)).check()


def _is_nothing(response: Response) -> bool:
    is_ours = response.headers.get("content-type", "").startswith("text/plain")
    return response.status == 204 or (response.status == 404 and is_ours)
