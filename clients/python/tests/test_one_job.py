"""Following, cancelling and retrying one job or call, and the ways in which a handler can end."""

import asyncio
import threading
import time
from datetime import datetime, timedelta, timezone

import esubd
import pytest
from support import PATIENCE, background, until, working


def until_state(client, id, state):
    return until(lambda: (it := client.job_status("q", id)).state == state and it)


def test_looking_up_cancelling_and_retrying_a_job(client):
    first, second = client.push("q", "a", max_attempts=1), client.push("q", json={"b": [1]})
    status = client.job_status("q", second)
    assert (status.state, status.ahead, status.job.json()) == ("ready", 1, {"b": [1]})
    assert status.job.content_type == "application/json"
    assert client.retry_job("q", first) is False
    client.nack(client.take("q"), "why")
    status = client.job_status("q", first)
    assert (status.state, status.reason) == ("dead", "why")
    assert client.retry_job("q", first) is True
    assert [client.cancel_job("q", second) for _ in range(2)] == [True, False]
    assert client.job_status("q", second) is None
    assert client.take("q").id == first


def test_at(client):
    soon = datetime.now(timezone(timedelta(hours=-5))) + timedelta(hours=1)
    ids = [client.push("q", at=it) for it in (soon, time.time() + 3600, time.time() - 1)]
    assert [client.job_status("q", id).state for id in ids] == ["delayed", "delayed", "ready"]
    assert client.call_status("q", client.start_call("q", at=soon)).state == "delayed"
    with pytest.raises(ValueError, match="time zone"):
        client.push("q", at=datetime.now())


def test_another_client_follows_a_call_by_its_id(server, address, connect):
    client, other = connect(address, token="t"), connect(server.address, token="t")
    ids = [client.start_call("q", json=number) for number in range(3)]
    assert other.call_status("q", ids[2]) == esubd.CallStatus(state="ready", ahead=2, attempts=0)
    with pytest.raises(esubd.InvalidToken):
        other.call_status("q", ids[0], token="wrong")
    with pytest.raises(esubd.Timeout, match="goes on"):
        other.wait_call("q", ids[0], wait=0.01)
    reply = background(other.wait_call, "q", ids[0])
    job = client.take("q")
    assert (job.call_id, job.json(), other.call_status("q", ids[0]).state) == (ids[0], 0, "leased")
    client.ack(job, json=[0])
    assert reply() == b"[0]"
    client.nack(client.take("q"), "why", final=True)
    assert [other.cancel_call("q", id) for id in [*ids, "none"]] == [False, False, True, False]
    statuses = [other.call_status("q", id) for id in ids]
    assert [it.state for it in statuses] == ["done", "failed", "cancelled"]
    assert (statuses[0].reply, statuses[1].reason) == (b"[0]", "why")
    with pytest.raises(esubd.CallFailed) as raised:
        other.wait_call("q", ids[2])
    assert raised.value.code == "call_cancelled"
    assert other.call_status("q", "none") is None


def test_json_both_ways(client):
    with working(client, lambda job: job.json()):
        for value in {"é": [1.5, None]}, 0, None:
            assert client.call_json("q", value, live=True) == value
        with pytest.raises(esubd.Error, match=r"not JSON .*b'text'"):
            client.call_json("q", "text")
    with pytest.raises(ValueError, match="not both"):
        client.push("q", "x", json=1)


def test_a_plain_job_backs_off_but_not_a_call_or_a_given_delay(server, address, connect):
    client = connect(address)
    server.http("/queues/q", {"backoff": 3600, "max_backoff": 3600}, "PUT")

    def flaky(job):
        return 1 / (job.attempts - 1)

    id = client.push("q")
    with working(client, flaky):
        until_state(client, id, "delayed")
        assert client.call("q") == b"1.0"
        assert client.job_status("q", id).job.attempts == 1
    id = client.push("q")
    with working(client, flaky, retry_delay=0):
        until(lambda: client.job_status("q", id) is None)


def test_a_server_with_no_backoff_is_told_a_delay(link, connect):
    link.refuse_upgrades()
    link.rewrites[b"delay=backoff"] = b"delay=unknown"
    client = connect(link.address)
    id = client.push("q")
    with working(client, lambda job: 1 / (job.attempts - 1), lease=3600):
        until(lambda: client.job_status("q", id) is None)


@pytest.mark.parametrize("live", [False, True])
def test_fail_is_for_good_and_snooze_is_free(address, connect, live):
    client, attempts = connect(address), []

    def handler(job):
        attempts.append(job.attempts)
        raise esubd.Snooze(0.01) if len(attempts) < 3 else esubd.Fail("no such user")

    failure = pytest.raises(esubd.CallFailed, match=r"failed: esubd\.Fail: no such user$")
    with working(client, handler), failure:
        client.call("q", live=live)
    assert attempts == [1, 1, 1]


def test_the_reason_is_the_traceback_and_ends_with_the_exception(client):
    def ping(depth):
        return pong(depth - 1) if depth else {}["é" * 5]

    def pong(depth):
        return ping(depth)

    with working(client, lambda job: ping(int(job.text))):
        for depth in "0", "200":
            with pytest.raises(esubd.CallFailed, match=r"failed: KeyError: 'ééééé'$") as raised:
                client.call("q", depth, max_attempts=1)
            reason = raised.value.detail
            assert reason.endswith("\nKeyError: 'ééééé'") and ", in ping\n" in reason
            assert reason.startswith("Traceback") == (depth == "0")


def test_a_cancel_reaches_a_thread(server, address, connect, caplog):
    client, seen = connect(address), []

    def handler(job):
        if job.text == "long":
            seen.append(until(lambda: job.cancelled))

    id = client.start_call("q", "long")
    # Only HTTP needs an extension to hear of it.
    with working(client, handler, lease=3600 if address == server.address else 3):
        until(lambda: client.call_status("q", id).state == "leased")
        assert client.cancel_call("q", id)
        assert client.call("q", "next") == b""
    assert seen == [True]
    assert "may run again" not in caplog.text


def test_a_thread_that_overruns_loses_its_job_and_gets_no_other(server, address, connect):
    client, jobs, go = connect(address), [], threading.Event()

    def handler(job):
        jobs.append(job)
        if len(jobs) == 1:
            go.wait(PATIENCE)

    with working(client, handler, timeout=1):
        with pytest.raises(esubd.CallFailed, match="TimeoutError: the handler ran for over 1 s"):
            client.call("q", max_attempts=1)
        id = client.push("q", max_attempts=1)
        assert client.take("other", wait=0.3) is None
        until_state(client, id, "ready")
        assert [job.cancelled for job in jobs] == [True]
        go.set()
        until(lambda: client.job_status("q", id) is None)


@pytest.mark.parametrize("cause", ["cancel", "worker's timeout", "job's timeout"])
def test_an_async_handler_is_cancelled(server, cause):
    async def main():
        started, cancelled, stop = asyncio.Event(), asyncio.Event(), asyncio.Event()

        async def handler(job):
            try:
                started.set()
                await asyncio.sleep(float(job.text))
            except asyncio.CancelledError:
                cancelled.set()
                raise

        def limit(whose):
            return 1 if cause == f"{whose} timeout" else None

        async with esubd.AsyncClient(server.address) as client:
            work = client.work("q", handler, lease=3600, timeout=limit("worker's"), stop=stop)
            work = asyncio.create_task(work)
            id = await client.push("q", "3600", max_attempts=1, timeout=limit("job's"))
            await started.wait()
            if cause == "cancel":
                assert await client.cancel_job("q", id)
            await asyncio.wait_for(cancelled.wait(), PATIENCE)
            assert await client.call("q", "0") == b""
            stop.set()
            await work

    asyncio.run(main())
