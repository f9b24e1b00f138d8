"""Groups, limits, schedules, traces, signed webhooks and grants."""

import base64
import http.server
import os
import queue
import time
from datetime import datetime, timezone
from zoneinfo import ZoneInfo

import esubd
import jwt
import pytest
from standardwebhooks import Webhook, WebhookVerificationError
from support import background, run_program, working

SECRET = "s" * 32


def test_a_group_runs_in_order_and_holds_up_no_other(client):
    for body, group in ("a1", "a"), ("a2", "a"), ("b1", 7):
        client.push("q", body, group=group)
    first, second = client.take("q"), client.take("q")
    assert [(job.text, job.group) for job in (first, second)] == [("a1", "a"), ("b1", "7")]
    assert client.take("q") is None
    client.ack(first)
    assert client.take("q").text == "a2"


@pytest.mark.parametrize("live", [False, True])
def test_a_call_has_its_group(connect, address, live):
    client = connect(address)
    with working(client, lambda job: job.group):
        assert client.call("q", group="tenant é", live=live).decode() == "tenant é"


def test_limits_are_set_and_removed(client):
    settings = client.configure("q", concurrency=1, rate={"jobs": 10, "per": 60})
    assert (settings["concurrency"], settings["rate"]) == (1, {"jobs": 10, "per": 60})
    client.push("q"), client.push("q")
    assert client.take("q") and client.take("q") is None
    assert client.configure("q", concurrency=0, rate=None)["rate"] is None
    assert client.take("q")
    with pytest.raises(esubd.Error, match="concurency"):
        client.configure("q", concurency=1)


def test_a_schedule_pushes_its_job_until_it_is_deleted(client):
    nightly = client.set_schedule("q", "nightly", "0 3 1 1 *", zone="Europe/Berlin")
    assert nightly.next[0] > datetime.now(timezone.utc)
    assert [run.astimezone(ZoneInfo("Etc/GMT-1")).hour for run in nightly.next] == [3] * 5
    client.set_schedule("q", "every/second", "* * * * * *", json=[1], group="g")
    job = client.take("q", wait=30)
    assert (job.json(), job.group, job.content_type) == ([1], "g", "application/json")
    assert [it.name for it in client.schedules("q")] == ["every/second", "nightly"]
    assert [client.delete_schedule("q", "every/second") for _ in range(2)] == [True, False]
    assert client.schedules("q") == [nightly]
    with pytest.raises(esubd.Error, match="zone"):
        client.set_schedule("q", "lost", "* * * * *", zone="Europe/Atlantis")


TRACED = """
import asyncio, sys, esubd
assert not any(name.startswith("opentelemetry") for name in sys.modules)
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

provider, exporter = TracerProvider(), InMemorySpanExporter()
provider.add_span_processor(SimpleSpanProcessor(exporter))
span = provider.get_tracer("test").start_as_current_span

def plain(job):
    with span("worker " + job.text): pass

async def coroutine(job):
    plain(job)

async def main():
    async with esubd.AsyncClient() as client:
        stop = asyncio.Event()
        worker = asyncio.create_task(client.work("q", globals()[sys.argv[1]], stop=stop))
        with span("push"): await client.push("q", "push")
        with span("call"): await client.call("q", "call")
        with span("live"): await client.call("q", "live", live=True)
        await client.call("q", "untraced")
        stop.set()
        await worker

asyncio.run(main())
spans = {it.name: it for it in exporter.get_finished_spans()}
for name in "push", "call", "live":
    sender, parent = spans[name].context, spans["worker " + name].parent
    print((sender.trace_id, sender.span_id) == (parent.trace_id, parent.span_id))
print(spans["worker untraced"].parent)
"""


@pytest.mark.parametrize("handler", ["plain", "coroutine"])
def test_a_workers_span_is_the_child_of_its_callers(server, handler):
    assert run_program(server, TRACED, handler) == ["True", "True", "True", "None"]


def test_standard_webhooks_verifies_a_request_with_either_secret(serve, cleanup):
    requests = queue.SimpleQueue()

    class Receiver(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            requests.put((self.rfile.read(int(self.headers["content-length"])), dict(self.headers)))
            self.send_response_only(204)
            self.end_headers()

    receiver = http.server.HTTPServer(("127.0.0.1", 0), Receiver)
    cleanup(receiver.server_close)
    received = background(receiver.handle_request)
    new, old, other = ("whsec_" + base64.b64encode(os.urandom(32)).decode() for _ in range(3))
    server = serve(push_allow="127.0.0.1")
    consumer = {"url": f"http://127.0.0.1:{receiver.server_port}/", "secrets": [new, old]}
    shown = server.http("/queues/q/push", consumer, "PUT") + server.http("/queues/q/push")
    assert new[6:] not in shown and old[6:] not in shown
    server.http("/queues/q/jobs", {"order": 17})
    received()
    request = requests.get()
    assert [Webhook(secret).verify(*request) for secret in (new, old)] == [{"order": 17}] * 2
    with pytest.raises(WebhookVerificationError):
        Webhook(other).verify(*request)


@pytest.mark.parametrize(
    "mint",
    [
        lambda allow: esubd.grant(allow, secret=f"{SECRET},{'older' * 8}"),
        lambda allow: jwt.encode({"exp": int(time.time()) + 600, "allow": allow}, SECRET),
    ],
    ids=["ours", "PyJWT"],
)
def test_a_grant_opens_what_it_names(serve, connect, mint):
    server = serve(api_token="api", grant_secret=SECRET)
    client = connect(server.address, api_token=mint(["POST /queues/q/jobs"]))
    assert client.push("q") == "1"
    with pytest.raises(esubd.Error) as refusal:
        client.push("other")
    assert refusal.value.code == "not_granted"


def test_a_grant_is_a_jwt_and_refuses_what_it_would_misread(monkeypatch):
    monkeypatch.setenv("ESUB_GRANT_SECRET", SECRET)
    claims = jwt.decode(esubd.grant(["GET /psub/u17"], ttl=60), SECRET, algorithms=["HS256"])
    assert claims["allow"] == ["GET /psub/u17"] and claims["exp"] <= time.time() + 61
    for allow, options in (["/psub/a"], {}), (["GET /a b"], {}), ([], {"secret": "short"}):
        with pytest.raises(ValueError):
            esubd.grant(allow, **options)
