"""The esub package, as published, in keepalive mode and in receipt mode."""

import asyncio
import importlib
import json
import os
import queue
import subprocess
import time
import types
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests

# The package predates Python 3.11, which removed this decorator.
asyncio.coroutine = types.coroutine

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(params=["0", "1"], ids=["keepalive", "receipt"])
def esub(request, monkeypatch, tmp_path):
    shared = {"ESUB_CONFIRM_RECEIPT": request.param, "ESUB_PING_FREQUENCY": "2"}
    env = {
        **shared,
        "ESUB_BIND": "127.0.0.1",
        "ESUB_PORT": "0",
        "ESUB_STATSD": "off",
        "ESUB_LOG_FORMAT": "json",
        "ESUB_RECEIPT_TIMEOUT": "10",
    }
    with subprocess.Popen(
        [os.environ["ESUBD"]], env=env, cwd=tmp_path, stderr=subprocess.PIPE
    ) as server:
        try:
            lines = map(json.loads, server.stderr)
            address = next(line for line in lines if line["message"] == "listening")["address"]
            host, port = address.split(":")
            client = {**shared, "ESUB_SERVICE_HOST": host, "ESUB_SERVICE_PORT": port}
            for name, value in client.items():
                monkeypatch.setenv(name, value)
            # It reads its settings on import.
            yield importlib.reload(importlib.import_module("esub"))
        finally:
            server.terminate()


@pytest.fixture
def background():
    threads = ThreadPoolExecutor()
    yield threads.submit
    threads.shutdown(wait=False)


def until_metric(esub, line):
    deadline = time.monotonic() + 30
    while line not in requests.get(f"{esub.node_addr()}/metrics", timeout=30).text.splitlines():
        assert time.monotonic() < deadline, f"timed out waiting for {line}"
        time.sleep(0.01)


def in_own_loop(function, *args, **kwargs):
    loop = asyncio.new_event_loop()
    asyncio.set_event_loop(loop)
    return function(*args, loop=loop, timeout=30, **kwargs)


def test_sub_and_rep_on_the_node_it_names(esub, background):
    node = esub.node_ip()
    assert node == "127.0.0.1"
    waiting = background(esub.sub, "a key", token="t", node=node, timeout=30)
    until_metric(esub, "esub_sub_connected 1")
    with pytest.raises(requests.HTTPError, match="403"):
        esub.rep("a key", b"no", token="wrong", node=node)
    esub.rep("a key", b"\x00\xff", token="t", node=node)
    assert waiting.result() == b"\x00\xff"
    with pytest.raises(requests.HTTPError, match="404"):
        esub.rep("a key", b"late", token="t", node=node)


def test_prep_into_a_pool(esub, background):
    inboxes = [queue.Queue(), queue.Queue()]
    for count, inbox in enumerate(inboxes, 1):
        background(in_own_loop, esub.psub, "k", token="t", shared=True, callback=inbox.put)
        until_metric(esub, f"esub_psub_connected {count}")

    answers = []
    messages = [str(number) for number in range(20)]
    in_own_loop(
        esub.prep, "k", "t", psub=True, func=messages, callback=lambda *a: answers.append(a)
    )
    assert answers == [(message, "ok") for message in messages if esub.CONFIRM]
    for turn, inbox in enumerate(inboxes):
        assert [inbox.get(timeout=30) for _ in range(10)] == messages[turn::2]


def test_a_psub_outlives_the_ping_frequency_and_takes_bytes(esub, background):
    inbox = queue.Queue()
    background(in_own_loop, esub.psub, "k", callback=inbox.put)
    until_metric(esub, "esub_psub_connected 1")
    assert requests.get(f"{esub.node_addr()}/sub/clock?wait=3", timeout=30).status_code == 204
    for data, received in [("é".encode(), "é"), (b"\xff", b"\xff")]:
        esub.rep("k", data, psub=True)
        assert inbox.get(timeout=30) == received
