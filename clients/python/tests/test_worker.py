import asyncio
import json
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import esubd
import pytest
from esubd import _worker
from support import PATIENCE, SOURCE, background, run_program, until, working


@pytest.fixture(autouse=True)
def quick_stop(monkeypatch):
    monkeypatch.setattr(_worker, "TAKE_WAIT", 0.05)


def test_it_answers_calls(server, address, connect):
    client = connect(address)
    replies = {"text": "é", "bytes": b"\xff", "nothing": None}
    with working(client, lambda job: replies[job.text], name="me"):
        assert [client.call("q", it) for it in replies] == ["é".encode(), b"\xff", b""]
    assert [it["name"] for it in json.loads(server.http("/workers"))["workers"]] == ["me"]


def test_any_result_acks_a_plain_job_and_a_call_gets_json(server, client):
    results = {"dict": {"sent": True}, "list": [1, "é"], "number": 0, "object": object()}
    for name in results:
        client.push("q", name)
    with working(client, lambda job: results[job.text]):
        for name in "dict", "list", "number":
            assert json.loads(client.call("q", name)) == results[name]
    totals = server.queue("q")["totals"]
    assert (totals["taken"], totals["acked"]) == (7, 7)


def test_async_handlers_that_block_the_loop_run_once(server, address):
    runs = []

    async def handler(job):
        runs.append(job.text)
        time.sleep(2.5 if job.text == "first" else 0)

    async def main():
        stop = asyncio.Event()
        async with esubd.AsyncClient(address) as client:
            for body in "first", "second":
                await client.push("q", body)
            work = asyncio.create_task(client.work("q", handler, concurrency=3, lease=2, stop=stop))
            await asyncio.to_thread(until, lambda: server.queue("q")["totals"]["acked"] == 2)
            stop.set()
            await work

    asyncio.run(main())
    assert runs == ["first", "second"]


def test_it_runs_as_many_jobs_as_asked_and_takes_no_more(server, address, connect):
    client = connect(address)
    for _ in range(7):
        client.push("q", "")
    running, go = [], threading.Event()

    def handler(job):
        running.append(job)
        go.wait(PATIENCE)

    with working(client, handler, concurrency=3):
        until(lambda: len(running) == 3)
        assert server.queue("q")["ready"] == 4
        go.set()
        until(lambda: server.queue("q")["totals"]["acked"] == 7)


def test_a_job_keeps_its_lease_also_while_the_worker_stops(server, address, connect):
    client = connect(address)
    client.push("q", "")

    def handler(job):
        started.set()
        rival.append(client.take("q", wait=2.5))

    started, rival = threading.Event(), []
    with working(client, handler, lease=2):
        assert started.wait(PATIENCE)
    totals = server.queue("q")["totals"]
    assert (rival, totals["taken"], totals["acked"]) == ([None], 1, 1)


def test_a_failure_is_retried_and_then_reaches_the_caller(serve, connect):
    server = serve(max_body=1000)
    client = connect(server.address)
    server.http("/queues/q", {"max_attempts": 2}, "PUT")
    ways = {
        "flaky": lambda job: str(1 / (job.attempts - 1)),
        "raises": lambda job: 1 / 0,
        "ends": lambda job: next(iter([])),
        "set": lambda job: {1},
        "large": lambda job: "x" * 2000,
        "exits": lambda job: sys.exit("enough"),
    }
    with working(client, lambda job: ways[job.text](job), retry_delay=0):
        for way, reason in [
            ("raises", "ZeroDivisionError: division by zero"),
            ("ends", "StopIteration"),
            ("set", "set is not JSON serializable"),
            ("large", "The reply was refused"),
            ("exits", "SystemExit: enough"),
        ]:
            with pytest.raises(esubd.CallFailed, match=reason):
                client.call("q", way)
        assert client.call("q", "flaky") == b"1.0"


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("reply", ["x" * 200_000, "\0" * 20_000], ids=["long", "escaped"])
def test_a_reply_too_large_for_a_frame_fails_alone(serve, connect, live, reply):
    server = serve(max_body=1000)
    client, runs, go = connect(server.address), [], threading.Event()

    def handler(job):
        runs.append(job.text)
        return reply if job.text == "large" else go.wait(PATIENCE)

    with working(client, handler, concurrency=2):
        server.until_waiting()
        bystander = background(client.call, "q", "bystander", live=True)
        until(lambda: runs)
        with pytest.raises(esubd.CallFailed, match=r"The reply was refused.*ESUB_MAX_BODY"):
            client.call("q", "large", live=live, max_attempts=1)
        go.set()
        assert bystander() == b"true"
    assert runs == ["bystander", "large"]


def test_large_replies_free_their_slots(server, client, caplog):
    with working(client, lambda job: bytes(1 << 20)):
        server.until_waiting()
        for live in False, True, False:
            assert client.call("q", live=live) == bytes(1 << 20)
    assert caplog.text == ""


def test_it_outlives_a_crash_of_the_server_with_its_job(server, link, connect):
    client = connect(link.address, retry_for=0)
    runs, go = [], threading.Event()

    def handler(job):
        runs.append(job.text)
        go.wait(PATIENCE)
        return job.body

    with working(client, handler, concurrency=2):
        reply = background(client.call, "q", "before")
        until(lambda: runs)
        server.kill()
        before = link.connections
        go.set()
        until(lambda: link.connections > before + 3)
        server.start()
        assert reply() == b"before"
        assert client.call("q", "after") == b"after"
    assert runs == ["before", "after"]


@pytest.mark.parametrize("mishap", ["cut", "freeze"])
def test_a_running_job_outlasts_its_socket(server, link, connect, mishap):
    client, runs, go = connect(server.address), [], threading.Event()
    for body in "ab":
        client.push("q", body)

    def handler(job):
        runs.append(job.text)
        go.wait(PATIENCE)

    with working(connect(link.address, timeout=4), handler, lease=3):
        until(lambda: runs)
        getattr(link, mishap)()
        assert client.take("q", label="none", wait=4) is None
        assert (runs, server.queue("q")["ready"]) == (["a"], 1)
        go.set()
        until(lambda: server.queue("q")["totals"]["acked"] == 2)
    assert runs == ["a", "b"]


def test_two_bursts_run_side_by_side_and_once(server, address):
    async def main():
        runs, everyone = [], [asyncio.Event(), asyncio.Event()]

        async def handler(job):
            runs.append(job.id)
            burst = everyone[int(job.text)]
            if len(runs) % 200 == 0:
                burst.set()
            await burst.wait()
            await asyncio.sleep(1)

        stop = asyncio.Event()
        async with esubd.AsyncClient(address) as client:
            work = asyncio.create_task(
                client.work("q", handler, concurrency=200, lease=3, stop=stop)
            )
            for burst in "01":
                replies = asyncio.gather(*[client.call("q", burst) for _ in range(200)])
                await asyncio.wait_for(replies, PATIENCE)
            stop.set()
            await work
        assert len(runs) == len(set(runs)) == 400

    asyncio.run(main())


def test_a_handler_may_settle_its_own_job_and_go_on(server, client, caplog):
    def handler(job):
        client.ack(job, "early")
        time.sleep(1)
        seen.append(job.cancelled)

    seen = []
    with working(client, handler, lease=1):
        assert client.call("q") == b"early"
    assert (seen, caplog.text) == ([False], "")


def test_it_can_be_stopped_while_the_server_is_down(server, link, connect):
    client = connect(link.address)
    with working(client, print):
        server.until_waiting()
        server.kill()
        before = link.connections
        until(lambda: link.connections > before)


def test_the_blocking_client_refuses_an_async_handler(server):
    with esubd.Client(server.address) as client, pytest.raises(TypeError, match="AsyncClient"):
        client.work("q", asyncio.sleep)


@pytest.mark.parametrize("twice", [False, True])
def test_cancelling_cancels_the_handlers_and_spends_no_attempt(address, twice):
    async def main():
        started, cancelled = asyncio.Event(), asyncio.Event()

        async def handler(job):
            started.set()
            try:
                await asyncio.Future()
            finally:
                cancelled.set()
                if twice:
                    work.cancel()

        async with esubd.AsyncClient(address) as client:
            await client.push("q", "x")
            before = signal.getsignal(signal.SIGTERM)
            work = asyncio.create_task(client.work("q", handler, lease=3600))
            await started.wait()
            work.cancel()
            with pytest.raises(asyncio.CancelledError):
                await work
            assert cancelled.is_set() and signal.getsignal(signal.SIGTERM) == before
            assert (await client.take("q", wait=PATIENCE)).attempts == 1

    asyncio.run(main())


# No buffered I/O: Python aborts if it exits while a thread holds a buffer's lock.
PROGRAM = """
import asyncio, os, signal, sys, time, esubd

# A shell starts a background job with SIGINT ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)

def handler(job):
    trap = signal.getsignal(signal.SIGTERM)
    os.write(1, b"started\\n")
    while signal.getsignal(signal.SIGTERM) == trap:
        time.sleep(0.01)
    os.write(1, b"stopping\\n")
    return os.read(0, 100)

async def main():
    async with esubd.AsyncClient() as client:
        await asyncio.gather(client.work("q", handler), client.work("other", handler))

asyncio.run(main()) if sys.argv[1] == "asyncio" else esubd.Client().work("q", handler)
"""


@contextmanager
def signalled_worker(server, shell, number):
    with subprocess.Popen(
        [sys.executable, "-c", PROGRAM, shell],
        env={"ESUB_SERVER": server.address, "PYTHONPATH": SOURCE},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as worker:
        try:
            assert worker.stdout.readline() == "started\n"
            worker.send_signal(number)
            assert worker.stdout.readline() == "stopping\n"
            yield worker
        finally:
            worker.kill()


@pytest.mark.parametrize("shell", ["blocking", "asyncio"])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_lets_the_running_job_finish(server, shell, number):
    with esubd.Client(server.address) as client:
        reply = background(client.call, "q")
        with signalled_worker(server, shell, number) as worker:
            client.push("q", "not for this worker")
            worker.communicate("done", PATIENCE)
            assert worker.returncode == 0
        assert reply() == b"done"
        assert client.take("q").attempts == 1


@pytest.mark.parametrize("shell", ["blocking", "asyncio"])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_second_signal_ends_it_at_once_and_spends_no_attempt(server, shell, number):
    with esubd.Client(server.address) as client:
        client.push("q", "", max_attempts=1)
        with signalled_worker(server, shell, number) as worker:
            worker.send_signal(number)
            assert worker.wait(PATIENCE) == -number
        assert client.take("q", wait=10).attempts == 1


IN_A_DAEMON_THREAD = """
import threading, time, esubd

started = threading.Event()
handler = lambda job: started.set() or time.sleep(60)
threading.Thread(target=esubd.Client().work, args=["q", handler], daemon=True).start()
started.wait()
"""


def test_the_programs_end_spends_no_attempt(server):
    with esubd.Client(server.address) as client:
        client.push("q", "", max_attempts=1)
        run_program(server, IN_A_DAEMON_THREAD)
        assert client.take("q", wait=10).attempts == 1
