"""A handler's output, and a caller that reads it as it comes."""

import asyncio
import pickle
import threading

import esubd
import pytest
from esubd._work import output as _output
from support import PATIENCE, until, working


def seen(events):
    return [(event.type, event.body) for event in events]


def test_a_generator_streams_and_its_pieces_joined_are_the_reply(connect, address):
    client, go = connect(address), threading.Event()

    def words(job):
        yield " one"
        assert go.wait(PATIENCE)
        yield b"\xff"

    with working(client, words):
        id = client.start_call("q")
        events = client.events("q", id)
        assert next(events).text == " one"
        go.set()
        assert seen(events) == [("output", b"\xff"), ("reply", b" one\xff")]
        assert len(list(client.events("q", id))) == 3
        assert client.call("q", live=True) == b" one\xff"


def test_an_async_generator_streams_json(server):
    async def count(job):
        for number in range(2000):
            yield {"number": number}

    async def main():
        async with esubd.AsyncClient(server.address) as client:
            stop = asyncio.Event()
            worker = asyncio.create_task(client.work("q", count, stop=stop))
            events = [event async for event in client.events("q", await client.start_call("q"))]
            stop.set()
            await worker
            return events

    *output, reply = asyncio.run(main())
    assert [event.json()["number"] for event in output] == list(range(2000))
    assert (reply.type, reply.body) == ("reply", b"")


def test_small_and_large_pieces_keep_their_order_past_the_bound(client):
    pieces = [bytes([number]) * (number % 3 * 100_000) for number in range(60)]

    def handler(job):
        pickle.dumps(job)
        for piece in pieces:
            job.emit(piece)
        return "done"

    with working(client, handler):
        events = client.events("q", client.start_call("q"))
        assert [event.body for event in events] == [*pieces, b"done"]


def test_a_retry_is_marked_and_a_failure_comes_last(client):
    def handler(job):
        yield str(job.attempts)
        raise KeyError("no luck")

    with working(client, handler, retry_delay=0):
        id = client.start_call("q", max_attempts=2)
        events = client.events("q", id)
        assert seen([next(events) for _ in range(3)]) == [
            ("output", b"1"),
            ("retry", b""),
            ("output", b"2"),
        ]
        with pytest.raises(esubd.CallFailed, match="no luck") as failure:
            next(events)
    assert failure.value.call_id == id


def test_nothing_is_lost_or_repeated_when_the_server_is_killed(connect, server, link):
    client, restarted = connect(link.address), threading.Event()

    def count(job):
        for number in range(300):
            assert number != 200 or restarted.wait(PATIENCE)
            yield f"{number},"

    with working(client, count):
        events = client.events("q", client.start_call("q"))
        first = next(events)
        server.kill()
        restarted.set()
        server.start()
        *output, reply = [first, *events]
    assert [event.text for event in output] == [f"{number}," for number in range(300)]
    assert reply.text == "".join(event.text for event in output)


def test_a_cancel_closes_the_generator(client):
    closed = threading.Event()

    def endless(job):
        try:
            while not closed.wait(0.01):
                yield "."
        finally:
            closed.set()

    with working(client, endless):
        id = client.start_call("q")
        events = client.events("q", id)
        next(events)
        assert client.cancel_call("q", id)
        with pytest.raises(esubd.CallFailed) as failure:
            list(events)
        until(closed.is_set)
    assert failure.value.code == "call_cancelled"


def test_output_that_is_refused_fails_the_job(serve, connect):
    client = connect(serve(max_output="1KiB").address)
    refused = pytest.raises(esubd.CallFailed, match="ESUB_MAX_OUTPUT")
    with working(client, lambda job: job.emit("x" * 2000)), refused:
        client.call("q", max_attempts=1)


def test_an_endless_generator_does_not_fill_the_memory(client, monkeypatch):
    monkeypatch.setattr(_output, "MOST_JOINED", 1000)

    def endless(job):
        while True:
            yield "."

    with working(client, endless), pytest.raises(esubd.CallFailed, match="too large to be a reply"):
        client.call("q", live=True, max_attempts=1)


def test_a_taken_job_emits_through_the_client(client):
    id = client.start_call("q")
    job = client.take("q")
    with pytest.raises(RuntimeError, match="client's emit"):
        job.emit("a")
    client.emit(job, "a")
    events = client.events("q", id, wait=0)
    assert next(events).text == "a"
    with pytest.raises(esubd.Timeout):
        next(events)
