import json
import logging

import esubd
import pytest
from esubd import _caller, _session
from support import background, until


def test_a_job_keeps_all_it_was_given(client):
    queue = "a/b é?"
    id = client.push(
        queue, b"\xff", label="x y", attributes={"Size": "große 1"}, content_type="image/png"
    )
    assert client.take(queue, label="other") is None
    job = client.take(["empty", queue], worker="me")
    assert job == esubd.Job(
        id=id,
        queue=queue,
        body=b"\xff",
        lease=job.lease,
        content_type="image/png",
        label="x y",
        attributes={"size": "große 1"},
    )
    client.extend(job, 60)
    client.ack(job)
    with pytest.raises(esubd.LeaseLost):
        client.ack(job)


def test_order_delay_and_unique(client):
    client.push("q", "later", priority=0, delay=3600)
    assert client.push("q", "usual", unique="u") == client.push("q", "repeat", unique="u")
    client.push("q", "urgent", priority=0, delay=1e-9, ttl=3600.5)
    client.push("q", "")
    assert [client.take("q").text for _ in range(3)] == ["urgent", "usual", ""]
    assert client.take("q", wait=0.01) is None


def test_nack(client):
    for body in "ab":
        client.push("q", body)
    client.nack(client.take("q"), front=True)
    job = client.take("q")
    assert (job.text, job.attempts) == ("a", 2)
    client.nack(job, "why", delay=3600)
    assert client.take("q").text == "b"
    assert client.take("q") is None


def test_a_full_queue(server, client):
    server.http("/queues/q", {"max_jobs": 1}, "PUT")
    client.push("q", "a")
    with pytest.raises(esubd.Full) as raised:
        client.push("q", "b")
    assert raised.value.code == "queue_full"


def test_a_call_that_times_out_can_be_joined(client):
    with pytest.raises(esubd.Timeout, match="the job goes on") as raised:
        client.call("q", "question", wait=0.01, token="t")
    client.ack(client.take("q"), b"\xff")
    id = raised.value.call_id
    with pytest.raises(esubd.InvalidToken):
        client.call("q", id=id)
    assert client.call("q", id=id, token="t") == b"\xff"
    assert client.take("q") is None


def test_a_long_wait_is_made_of_short_polls_for_one_job(server, link, connect, monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    monkeypatch.setitem(_session.Session.poll.__kwdefaults__, "longest", 0.02)
    monkeypatch.setattr(_caller, "LONGEST_POLL", 0.02)
    link.refuse_upgrades()
    client = connect(link.address)
    reply = background(client.call, "q", "question", wait=None)
    job = client.take("q", wait=None)
    assert client.take("q", wait=0.2) is None
    until(lambda: caplog.text.count("/call/q: 504") > 1)
    client.ack(job, "answer")
    assert reply() == b"answer"
    assert server.queue("q")["totals"]["pushed"] == 1


def test_a_failed_call_gives_the_reason_in_one_line(server, client):
    server.http("/queues/q", {"max_attempts": 1}, "PUT")
    reply = background(client.call, "q")
    client.nack(client.take("q", wait=30), "out of\n\x1bpaper")
    with pytest.raises(esubd.CallFailed, match=r"The call failed: out of paper$") as raised:
        reply()
    assert raised.value.detail == "out of\n\x1bpaper"


def test_a_space_after_a_comma_is_refused_unless_that_queue_exists(server, client):
    for queues in "high, low", ["high", " low"]:
        with pytest.raises(ValueError, match="' low' has an outer space; write 'low'"):
            client.take(queues)
        with pytest.raises(ValueError, match="outer space"):
            client.work(queues, print)
    assert json.loads(server.http("/queues"))["queues"] == []
    client.push(" low", "meant")
    assert client.take("high, low").text == "meant"


def test_keys_that_differ_stay_apart(client):
    assert client.push("q", "", unique=1.0001) != client.push("q", "", unique=1.0002)
    with pytest.raises(esubd.Timeout) as raised:
        client.call("q", id=0, wait=0)
    assert raised.value.call_id == "0"


def test_bad_arguments_are_named(client):
    for mistake, words in [
        (lambda: client.push("q", {"a": 1}), "bytes or str, not dict"),
        (lambda: client.push("", "x"), "queue name is empty"),
        (lambda: client.push("q", "x", attributes={"a": "1\r\nb: 2"}), "attribute 'a'"),
        (lambda: client.push("q", "x", attributes={"a": 1}), "attribute 'a'"),
        (lambda: client.push("q", "x", content_type="a\nb"), "content_type"),
        (lambda: client.push("q", "x", priority=-1), "priority"),
        (lambda: client.push("q", "x", unique=True), "unique is a key"),
        (lambda: client.push("q", "x", label=b"gpu"), "label must be one str"),
        (lambda: client.take("q", label=["a", "b"]), "label must be one str"),
        (lambda: client.take([]), "at least one queue"),
        (lambda: client.work("q", print, retry_delay=1e12), "retry_delay"),
        (lambda: esubd.Snooze(1e12), "100 years"),
        (lambda: client.sub("k", wait=-1), "wait"),
        (lambda: client.sub(7), "key must be str"),
        (lambda: client.rsub("k" * 2000), "ESUB_MAX_KEY"),
    ]:
        with pytest.raises((TypeError, ValueError, esubd.Error), match=words):
            mistake()
