"""Calls on the shared socket, and by HTTP where there is none."""

import asyncio
import gc
import threading

import esubd
import pytest
from esubd import _line
from support import PATIENCE, background, until, working


def echo(job):
    return job.body


@pytest.mark.parametrize("live", [False, True])
def test_a_call_keeps_all_it_was_given(address, connect, live):
    client, jobs = connect(address), []
    with working(client, lambda job: jobs.append(job) or job.body):
        for body in b"", b"\xff", "é\0", b"\0" * 20_000, b"x" * 3_000_000, bytearray(b"a"):
            sent = body.encode() if isinstance(body, str) else body
            assert client.call("q", body, live=live) == sent
        options = {"label": "é", "attributes": {"Size": "große 1"}, "priority": 1, "ttl": 99.5}
        client.call("q", "x", live=live, token="é", content_type="a/b", **options)
    assert [job.content_type for job in jobs[1:3]] == [None, "text/plain; charset=utf-8"]
    last = jobs[-1]
    assert (last.label, last.attributes, last.content_type) == ("é", {"size": "große 1"}, "a/b")


@pytest.mark.parametrize("live", [False, True])
def test_threads_share_one_socket_and_get_their_own_replies(server, link, connect, live):
    client = connect(link.address)

    def converse(name):
        # Together, more than the buffers of a socket hold.
        bodies = [f"{name} {number} ".encode() * 4000 for number in range(5)]
        return [client.call("q", body, live=live) for body in bodies] == bodies

    with working(connect(server.address), echo, concurrency=8):
        assert all(result() for result in [background(converse, name) for name in range(50)])
    assert link.connections == 1


def test_more_calls_than_one_frame_or_one_socket_carries(server, link, monkeypatch):
    monkeypatch.setattr(_line, "MOST_IN_FLIGHT", 1500)
    bodies = [b"%d" % number for number in range(2000)]

    async def main():
        async with esubd.AsyncClient(link.address) as client:
            return await asyncio.gather(*[client.call("q", it, wait=None) for it in bodies])

    with esubd.Client(server.address) as client, working(client, echo, concurrency=50):
        assert asyncio.run(main()) == bodies
    assert link.connections == 2


def test_a_bad_call_fails_alone(serve, connect):
    client = connect(serve(max_body=1000).address)
    patient = background(client.call, "patient", live=True)
    job = client.take("patient", wait=PATIENCE)
    for arguments, words in [
        ({"body": "x" * 2000}, "ESUB_MAX_BODY"),
        ({"body": "\0" * 30_000}, "ESUB_MAX_BODY"),
        ({"body": "\ud800"}, "surrogates"),
        ({"body": {}}, "bytes or str"),
        ({"queue": "a,b"}, "Invalid queue"),
        ({"queue": 7}, "must be str"),
        ({"priority": object()}, "priority"),
        ({"delay": float("nan")}, "delay"),
        ({"attributes": {"a": "1", "A": "2"}}, "twice"),
        ({"live": True, "id": "x"}, "live call takes no id"),
    ]:
        with pytest.raises((TypeError, ValueError, esubd.Error), match=words):
            client.call(**{"queue": "q", **arguments})
    client.ack(job, "fine")
    assert patient() == b"fine"


def test_a_lost_socket_repeats_a_durable_call_and_fails_a_live_one(server, link, connect):
    client, direct = connect(link.address), connect(server.address)
    durable, live = background(client.call, "q"), background(client.call, "other", live=True)
    job = direct.take("q", wait=PATIENCE)
    assert direct.take("other", wait=PATIENCE)
    link.cut()
    with pytest.raises(esubd.Unavailable, match="may have arrived") as raised:
        live()
    assert (raised.value.code, raised.value.call_id) == ("connection_lost", None)
    direct.ack(job, "answer")
    assert durable() == b"answer"
    assert server.queue("q")["totals"]["pushed"] == 1


def test_a_call_leaves_a_silent_socket(server, link, connect, monkeypatch):
    monkeypatch.setattr(_line, "PING_AFTER", 0.1)
    direct = connect(server.address)
    reply = background(connect(link.address, timeout=1).call, "q", wait=None)
    job = direct.take("q", wait=PATIENCE)
    link.freeze()
    direct.ack(job, "answer")
    assert reply() == b"answer"


def test_a_live_call_ends_with_its_wait(server, address, connect):
    client = connect(address)
    with pytest.raises(esubd.Timeout, match=r"No reply from 'q' in 0.3 s$") as raised:
        client.call("q", live=True, wait=0.3)
    assert (raised.value.code, raised.value.call_id) == ("call_timeout", None)
    until(lambda: server.queue("q")["ready"] == 0)


def test_cancelling_a_live_caller_cancels_its_handler(server):
    async def main():
        started, cancelled, stop = asyncio.Event(), asyncio.Event(), asyncio.Event()

        async def handler(job):
            started.set()
            try:
                await asyncio.Future()
            finally:
                cancelled.set()

        async with esubd.AsyncClient(server.address) as client:
            work = asyncio.create_task(client.work("q", handler, stop=stop))
            call = asyncio.create_task(client.call("q", live=True, wait=None))
            await started.wait()
            call.cancel()
            await asyncio.wait_for(cancelled.wait(), PATIENCE)
            stop.set()
            await work

    asyncio.run(main())


def test_a_server_with_no_live_calls_serves_them_as_others(link, connect):
    link.refuse_upgrades()
    link.rewrites[b"live="] = b"novel="
    client = connect(link.address)
    with working(client, lambda job: job.call_id):
        assert client.call("q", live=True)


def test_an_async_client_can_move_to_a_new_loop(server):
    client, loops = esubd.AsyncClient(server.address), [asyncio.new_event_loop() for _ in "ab"]
    with esubd.Client(server.address) as other, working(other, echo):
        for loop in loops:
            assert (
                loop.run_until_complete(asyncio.wait_for(client.call("q", "x"), PATIENCE)) == b"x"
            )
    for loop in loops:
        loop.run_until_complete(client.aclose())
        loop.close()


def test_a_client_that_is_dropped_leaves_no_thread(server):
    before = set(threading.enumerate())
    esubd.Client(server.address).start_call("q")
    gc.collect()
    until(lambda: set(threading.enumerate()) <= before)
