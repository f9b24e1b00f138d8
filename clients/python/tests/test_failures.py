import logging
import ssl
import subprocess
import traceback

import esubd
import pytest
from support import background, until

OPERATIONS = [
    lambda client: client.sub("k"),
    lambda client: client.rep("k", "x"),
    lambda client: client.rsub("k"),
    lambda client: client.push("q", "x"),
    lambda client: client.take("q"),
    lambda client: client.call("q"),
    lambda client: client.work("q", print),
    lambda client: client.psub("k").__enter__(),
    lambda client: client.prep().__enter__(),
]


def test_a_server_that_is_down_is_one_line(connect, dead_address):
    client = connect(dead_address, retry_for=0.01)
    for operation in OPERATIONS:
        with pytest.raises(esubd.Unavailable) as raised:
            operation(client)
        expected = f"esubd at http://{dead_address}: Cannot connect (Connection refused)"
        assert str(raised.value) == expected
        assert "During handling" not in "".join(traceback.format_exception(raised.value))


@pytest.mark.parametrize(("given", "fault"), [("secret-2", "Wrong"), (None, "Missing")])
def test_a_bad_api_token_is_one_line_without_it(serve, connect, caplog, given, fault):
    caplog.set_level(logging.INFO)
    server = serve(api_token="secret-1")
    client = connect(server.address, api_token=given, token="secret-3")
    for operation in OPERATIONS:
        with pytest.raises(esubd.Unauthorized) as raised:
            operation(client)
        assert str(raised.value) == (
            f"esubd at http://{server.address}: "
            f"{fault} API token: pass api_token or set ESUB_API_TOKEN"
        )
    assert "/sub/k" in caplog.text and "secret" not in caplog.text


def test_a_token_that_no_header_can_carry_is_not_quoted(connect):
    with pytest.raises(ValueError, match=r"^the API token must be printable ASCII$"):
        connect(api_token="secret\r\nx: y")


def test_the_api_token_opens_requests_and_websockets(serve, connect, monkeypatch):
    monkeypatch.setenv("ESUB_API_TOKEN", "secret\n")
    client = connect(serve(api_token="secret").address)
    with client.psub("k") as messages:
        client.rep("k", "x")
        assert next(messages) == b"x"


def test_tls(serve, connect, tmp_path, monkeypatch):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    files = ["-keyout", key, "-out", certificate, "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*command.split(), *files], check=True, capture_output=True)
    url = f"https://{serve(tls_cert=certificate, tls_key=key).address}"
    stranger = connect(url, retry_for=0)
    for operation in OPERATIONS[-3:]:
        with pytest.raises(esubd.Unavailable, match="certificate verify failed"):
            operation(stranger)
    connect(url, ssl=ssl.create_default_context(cafile=certificate)).push("q", "x")
    monkeypatch.setenv("ESUB_CA_FILE", str(certificate))
    client = connect(url)
    with client.psub("k") as messages:
        client.rep("k", "x")
        assert next(messages) == b"x"


def test_large_bodies_arrive_or_are_refused_with_the_cause(serve, connect):
    client = connect(serve(max_body="3MiB").address)
    body = bytes(range(256)) * 12_000
    client.push("q", body)
    assert client.take("q").body == body
    with pytest.raises(esubd.Error) as raised:
        client.push("q", body * 10)
    assert raised.value.code == "body_too_large"


def test_a_connection_is_reused_until_the_server_closes_it(link, connect):
    client = connect(link.address, retry_for=0)
    for _ in range(3):
        client.push("q", "x")
    assert link.connections == 1
    link.cut()
    client.take("q")
    assert link.connections == 2


def test_closing_ends_the_waits(server, client, caplog):
    reply = background(client.sub, "k")
    server.until_connected("sub")
    client.close()
    with pytest.raises(RuntimeError, match="closed"):
        reply()
    assert "trying again" not in caplog.text


def test_failing_over_to_the_next_address(server, connect, dead_address):
    def fresh():
        return connect([dead_address, server.address], retry_for=0)

    fresh().push("q", "x")
    assert fresh().take("q").text == "x"
    with fresh().psub("k") as messages:
        fresh().rep("k", "y")
        assert next(messages) == b"y"


def test_waits_move_to_the_next_node_when_theirs_shuts_down(serve, connect):
    first, second = serve(), serve()
    client = connect([first.address, second.address])
    reply = background(client.sub, "a")
    with client.psub("b") as messages:
        message = background(next, messages)
        first.until_connected("sub")
        first.process.terminate()
        second.until_connected("sub")
        second.until_connected("psub")
        client.rep("a", "x")
        client.rep("b", "y")
        assert (reply(), message()) == (b"x", b"y")


def test_a_node_that_does_not_answer_is_left(server, link, connect):
    client = connect([link.address, server.address], timeout=1)
    assert client.take("q") is None
    link.freeze()
    client.push("q", "x", unique="u")
    assert server.queue("q")["ready"] == 1


def test_a_push_whose_answer_is_lost_is_repeated_only_with_unique(server, link, connect):
    client = connect(link.address)
    link.answers_to_lose = 1
    with pytest.raises(esubd.Unavailable, match="may have arrived") as raised:
        client.push("q", "a")
    assert raised.value.code == "connection_lost"
    link.answers_to_lose = 2
    client.push("q", "b", unique="u")
    assert (link.answers_to_lose, server.queue("q")["ready"]) == (0, 2)


def test_a_reply_whose_answer_is_lost_is_not_repeated(link, client, connect):
    with client.psub("k") as messages:
        link.answers_to_lose = 1
        with pytest.raises(esubd.Unavailable, match="may have arrived"):
            connect(link.address).rep("k", "once")
        client.rep("k", "next")
        assert [next(messages), next(messages)] == [b"once", b"next"]


def test_a_call_outlives_a_crash_as_one_job(server, link, connect):
    client = connect(link.address, retry_for=0)
    reply = background(client.call, "q", "question")
    job = client.take("q", wait=30)
    server.kill()
    before = link.connections
    until(lambda: link.connections > before)
    server.start()
    connect(server.address).ack(job, "answer")
    assert reply() == b"answer"
    assert server.queue("q")["totals"]["pushed"] == 1


@pytest.mark.parametrize("confirm", [False, True])
def test_a_prep_reconnects(link, client, connect, confirm):
    with client.psub("k") as messages, connect(link.address).prep(confirm=confirm) as prep:
        link.cut()
        until(lambda: not prep._sender._socket.is_open())
        prep.send("k", "back")
        assert next(messages) == b"back"


def test_a_prep_that_cannot_vouch_for_its_messages_says_so(link, connect):
    expected = pytest.raises(esubd.Unavailable, match="may not have arrived")
    with expected, connect(link.address).prep() as prep:
        link.freeze()
        prep.send("k", "lost")
        link.cut()
