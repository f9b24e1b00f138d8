"""The operations that are HTTP requests, as both clients offer them."""

import math
import uuid
from collections.abc import Mapping, Sequence

from ._errors import Error, Timeout, error
from ._models import Body, Job, StoredReply, job_from_json
from ._requests import (
    Parameter,
    Request,
    Response,
    check_label,
    identifier,
    queue_list,
    queue_names,
    segment,
)
from ._session import Session


class Commands:
    def __init__(self, session: Session) -> None:
        self._session = session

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
        """The oldest stored reply after `after`, or None if there is none within `wait`."""
        session = self._session
        path = f"/rsub/{segment(key, 'key')}"
        request = Request("GET", path, {"after": after}, token=session.token(token))
        deadline = session.deadline(wait)
        while _is_nothing(response := await session.poll(request, deadline)):
            if session.io.now() >= deadline:
                return None
        headers = response.check().headers
        seq = headers.get("esub-seq", "")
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

    async def push(
        self,
        queue: str,
        body: Body,
        *,
        unique: str | None = None,
        priority: int | None = None,
        delay: float | None = None,
        ttl: float | None = None,
        label: str | None = None,
        attributes: Mapping[str, str] | None = None,
        content_type: str | None = None,
    ) -> str:
        """Adds a job, and returns its id once it is on disk.

        Only with `unique` is it sent again after a failure that may have let it through.
        """
        unique, label = identifier(unique, "unique"), check_label(label)
        request = Request(
            "POST",
            f"/queues/{segment(queue, 'queue name')}/jobs",
            {"unique": unique, "priority": priority, "delay": delay, "ttl": ttl, "label": label},
            body,
            content_type,
            attributes,
            repeatable=bool(unique),
        )
        return (await self._session.send(request)).decode(lambda it: str(it["id"]))

    async def call(
        self,
        queue: str,
        body: Body = b"",
        *,
        wait: float | None = 30,
        id: str | None = None,
        token: str | None = None,
        priority: int | None = None,
        delay: float | None = None,
        ttl: float | None = None,
        label: str | None = None,
        attributes: Mapping[str, str] | None = None,
        content_type: str | None = None,
    ) -> bytes:
        """Adds a job, and returns its worker's reply.

        Raises `CallFailed` if the job dies, and `Timeout` after `wait` seconds. The same `id`
        again joins the job, or returns its reply.
        """
        session, label = self._session, check_label(label)
        id = identifier(id, "id") or uuid.uuid4().hex
        request = Request(
            "POST",
            f"/call/{segment(queue, 'queue name')}",
            {"id": id, "priority": priority, "delay": delay, "ttl": ttl, "label": label},
            body,
            content_type,
            attributes,
            session.token(token),
        )
        deadline = session.deadline(wait)
        try:
            while True:
                response = await session.poll(request, deadline)
                if response.status == 200:
                    return response.body
                if not isinstance(failure := response.error(), Timeout):
                    raise failure
                if session.io.now() >= deadline:
                    detail = f"No reply from {queue!r} in {wait} s; the job goes on as call {id!r}"
                    raise error(failure.code, response.address, detail, response.status)
        except Error as failure:
            failure.call_id = id
            raise

    async def take(
        self,
        queues: str | Sequence[str],
        *,
        wait: float | None = 0,
        lease: float | None = None,
        label: str | None = None,
        worker: str | None = None,
    ) -> Job | None:
        """Leases a job from the first queue that has one, or returns None after `wait`."""
        request = take_request(await meant_queues(self._session, queues), 1, lease, label, worker)
        deadline = self._session.deadline(wait)
        while not (jobs := taken(await self._session.poll(request, deadline))):
            if self._session.io.now() >= deadline:
                return None
        return jobs[0]

    async def ack(self, job: Job, reply: Body = b"", *, content_type: str | None = None) -> None:
        """Finishes a job. If it is a call, `reply` is the answer."""
        (await self._session.send(settle_request(job, "ack", {}, reply, content_type))).check()

    async def nack(
        self, job: Job, reason: str = "", *, delay: float | None = None, front: bool = False
    ) -> None:
        """Gives a job back, as a failed attempt."""
        query = {"delay": delay, "to": "front" if front else None}
        (await self._session.send(settle_request(job, "nack", query, reason))).check()

    async def extend(self, job: Job, lease: float | None = None) -> None:
        """Makes the lease end `lease` seconds from now; by default, the queue's setting."""
        (await self._session.send(settle_request(job, "extend", {"lease": lease}))).check()


async def meant_queues(session: Session, queues: str | Sequence[str]) -> list[str]:
    """Refuses "high, low", which would create " low" and never serve "low"."""
    names = queue_names(queues)
    for name in names if len(names) > 1 else ():
        path = f"/queues/{segment(name, 'queue name')}"
        if name == name.strip():
            continue
        found = await session.send(Request("GET", path))
        # Only an admin may look. For others, a list is how to say that the space is meant.
        if found.status == 404 or (found.status == 403 and isinstance(queues, str)):
            raise ValueError(f"the queue name {name!r} has an outer space; write {name.strip()!r}")
    return names


def take_request(
    queues: Sequence[str],
    count: int,
    lease: float | None,
    label: str | None,
    worker: str | None,
) -> Request:
    """The batch route even for one job, since only JSON carries every attribute exactly."""
    query = {"max": count, "lease": lease, "label": check_label(label), "worker": worker}
    return Request("POST", f"/queues/{queue_list(queues)}/batch/take", query)


def taken(response: Response) -> list[Job]:
    return response.decode(lambda it: [job_from_json(job) for job in it["jobs"]])


def settle_request(
    job: Job,
    action: str,
    query: Mapping[str, Parameter],
    body: Body = b"",
    content_type: str | None = None,
) -> Request:
    path = f"/queues/{segment(job.queue, 'queue name')}/leases/{segment(job.lease, 'lease')}"
    return Request("POST", f"{path}/{action}", query, body, content_type)


def _is_nothing(response: Response) -> bool:
    is_ours = response.headers.get("content-type", "").startswith("text/plain")
    return response.status == 204 or (response.status == 404 and is_ours)
