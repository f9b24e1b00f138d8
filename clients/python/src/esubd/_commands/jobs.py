"""Pushing, taking and settling jobs, and following one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any, Literal

from .._arguments import check_label, content, identifier, job_options, output_content, queue_names
from .._models import Body, Job, JobStatus, job_from_json, mark
from .._requests import Parameter, Request, Response, queue_path, segment
from .._session import Session
from .._trace import current_trace


class JobCommands:
    _session: Session

    async def push(
        self,
        queue: str,
        body: Body = b"",
        *,
        json: object = None,
        unique: str | None = None,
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
    ) -> str:
        """Adds a job, and returns its id once it is on disk.

        Only with `unique` is it sent again after a failure that may have let it through.
        """
        query = job_options(priority, delay, at, ttl, label, group, max_attempts, timeout)
        query["unique"] = unique = identifier(unique, "unique")
        request = Request(
            "POST",
            f"{queue_path(queue)}/jobs",
            query,
            *content(body, json, content_type),
            attributes,
            repeatable=bool(unique),
            trace=current_trace(),
        )
        return (await self._session.send(request)).decode(lambda it: str(it["id"]))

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

    async def ack(
        self, job: Job, reply: Body = b"", *, json: object = None, content_type: str | None = None
    ) -> None:
        """Finishes a job. If it is a call, `reply` is the answer."""
        await self._settle(job, settle_request(job, "ack", {}, *content(reply, json, content_type)))

    async def nack(
        self,
        job: Job,
        reason: str = "",
        *,
        delay: float | Literal["backoff"] | None = None,
        front: bool = False,
        final: bool = False,
        count: bool = True,
    ) -> None:
        """Gives a job back as a failed attempt; as the last if `final`; as none unless `count`."""
        query = {
            "delay": delay,
            "to": "front" if front else None,
            "final": final or None,
            "count": None if count else False,
        }
        await self._settle(job, settle_request(job, "nack", query, reason))

    async def emit(self, job: Job, output: object) -> None:
        """`Job.emit` for a job from `take`. It returns once the output is on disk."""
        request = settle_request(job, "emit", {}, *output_content(output))
        (await self._session.send(replace(request, repeatable=False))).check()

    async def extend(self, job: Job, lease: float | None = None) -> None:
        """Makes the lease end `lease` seconds from now; by default, the queue's setting."""
        (await self._session.send(settle_request(job, "extend", {"lease": lease}))).check()

    async def job_status(self, queue: str, id: str) -> JobStatus | None:
        """None once the job is finished. Like the next two, it needs the admin token."""
        response = await self._session.send(Request("GET", _job_path(queue, id)))
        return None if response.has_code("unknown_job") else response.decode(_status)

    async def cancel_job(self, queue: str, id: str) -> bool:
        """Removes a job in any state, and tells its worker. False if it was finished."""
        response = await self._session.send(Request("DELETE", _job_path(queue, id)))
        return response.succeeded(unless=["unknown_job"])

    async def retry_job(self, queue: str, id: str) -> bool:
        """Makes a dead or delayed job ready. False if it is neither."""
        response = await self._session.send(Request("POST", f"{_job_path(queue, id)}/retry"))
        return response.succeeded(unless=["unknown_job", "not_waiting"])

    async def _settle(self, job: Job, request: Request) -> None:
        # A handler that settles its own job is not to be cancelled for the lease that it ended.
        mark(job, "_is_settled_by_hand")
        (await self._session.send(request)).check()


async def meant_queues(session: Session, queues: str | Sequence[str]) -> list[str]:
    """Refuses "high, low", which would create " low" and never serve "low"."""
    names = queue_names(queues)
    for name in names if len(names) > 1 else ():
        path = queue_path(name)
        if name == name.strip():
            continue
        found = await session.send(Request("GET", path))
        # Only an admin may look. For others, a list is how to say that the space is meant.
        if found.status == 404 or (found.status == 403 and isinstance(queues, str)):
            raise ValueError(f"the queue name {name!r} has an outer space; write {name.strip()!r}")
    return names


def queues_path(names: Sequence[str]) -> str:
    return "/queues/" + ",".join(segment(name, "queue name") for name in names)


def take_request(
    queues: Sequence[str],
    count: int,
    lease: float | None,
    label: str | None,
    worker: str | None,
) -> Request:
    """The batch route even for one job, since only JSON carries every attribute exactly."""
    query = {"max": count, "lease": lease, "label": check_label(label), "worker": worker}
    return Request("POST", f"{queues_path(queues)}/batch/take", query)


def taken(response: Response) -> list[Job]:
    return response.decode(lambda it: [job_from_json(job) for job in it["jobs"]])


def settle_request(
    job: Job,
    action: str,
    query: Mapping[str, Parameter],
    body: Body = b"",
    content_type: str | None = None,
) -> Request:
    path = f"{queue_path(job.queue)}/leases/{segment(job.lease, 'lease')}"
    return Request("POST", f"{path}/{action}", query, body, content_type)


def _job_path(queue: str, id: str) -> str:
    return f"{queue_path(queue)}/jobs/{segment(id, 'job id')}"


def _status(fields: Mapping[str, Any]) -> JobStatus:
    return JobStatus(
        job=job_from_json(fields),
        state=fields["state"],
        ahead=fields.get("ahead"),
        worker=fields.get("worker"),
        reason=fields.get("reason"),
    )
