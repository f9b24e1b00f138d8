"""A queue's settings and schedules. All of this needs the admin token."""

from collections.abc import Mapping
from datetime import datetime, timezone
from typing import TYPE_CHECKING, Any, TypedDict

from .._arguments import JSON, content, to_json
from .._models import Body, Schedule
from .._requests import Request, check_body, queue_path, segment
from .._session import Session
from .._wire import put_content

if TYPE_CHECKING:
    from typing_extensions import Unpack


class Rate(TypedDict):
    jobs: int
    per: float


class QueueSettings(TypedDict, total=False):
    lease: float
    delay: float
    retention: float
    timeout: float
    backoff: float
    max_backoff: float
    max_attempts: int
    max_jobs: int
    concurrency: int
    group_concurrency: int
    rate: Rate | None


class ScheduledOptions(TypedDict, total=False):
    unique: str
    group: str
    label: str
    priority: int
    delay: float
    ttl: float
    timeout: float
    max_attempts: int
    attributes: Mapping[str, str]


class QueueCommands:
    _session: Session

    async def configure(self, queue: str, **settings: "Unpack[QueueSettings]") -> QueueSettings:
        """Changes the settings that are named, and returns them all."""
        request = Request("PUT", queue_path(queue), {}, to_json(settings), JSON)
        found: QueueSettings = (await self._session.send(request)).decode(lambda it: it["settings"])
        return found

    async def set_schedule(
        self,
        queue: str,
        name: str,
        cron: str,
        body: Body = b"",
        *,
        zone: str = "UTC",
        json: object = None,
        content_type: str | None = None,
        **options: "Unpack[ScheduledOptions]",
    ) -> Schedule:
        """Has a job pushed at each instant of `cron`. The same name again replaces it."""
        check_body(body)
        job = dict(options)
        put_content(job, *content(body, json, content_type))
        wanted = to_json({"cron": cron, "zone": zone, "job": job})
        request = Request("PUT", _schedule_path(queue, name), {}, wanted, JSON)
        return (await self._session.send(request)).decode(_schedule)

    async def schedules(self, queue: str) -> list[Schedule]:
        """By name."""
        request = Request("GET", f"{queue_path(queue)}/schedules", {"limit": 1000})
        response = await self._session.send(request)
        return response.decode(lambda page: [_schedule(it) for it in page["schedules"]])

    async def delete_schedule(self, queue: str, name: str) -> bool:
        """False if there was none. The jobs that it has pushed stay."""
        response = await self._session.send(Request("DELETE", _schedule_path(queue, name)))
        return response.succeeded(unless=["unknown_schedule"])


def _schedule_path(queue: str, name: str) -> str:
    return f"{queue_path(queue)}/schedules/{segment(name, 'schedule name')}"


def _schedule(fields: Mapping[str, Any]) -> Schedule:
    runs = [datetime.fromtimestamp(run, timezone.utc) for run in fields["next"]]
    return Schedule(
        name=fields["name"], cron=fields["cron"], zone=fields["zone"], job=fields["job"], next=runs
    )
