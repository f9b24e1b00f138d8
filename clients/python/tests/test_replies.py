import esubd
import pytest
from support import background, run_program


@pytest.mark.parametrize(
    ("key", "token"), [("a/../b?c#d %2F é", "a+b&c"), ("..", " odd\né"), ("k", None)]
)
def test_a_reply_reaches_its_sub(server, client, key, token):
    reply = background(client.sub, key, token=token)
    server.until_connected("sub")
    with pytest.raises(esubd.InvalidToken):
        client.rep(key, "no", token="wrong")
    assert client.rep(key, b"\x00\xff", token=token) is True
    assert reply() == b"\x00\xff"
    with pytest.raises(esubd.UnknownKey) as raised:
        client.rep(key, "late", token=token)
    assert (raised.value.code, raised.value.status) == ("unknown_key", 404)


def test_a_sub_outwaits_the_timeout_but_not_its_wait(server, connect):
    with pytest.raises(esubd.Timeout, match=r"No reply in 1\.2 s"):
        connect(server.address, timeout=1).sub("k", wait=1.2)


def test_a_replaced_sub_stays_away(server, client):
    old = background(client.sub, "k", token="t")
    server.until_connected("sub")
    with pytest.raises(esubd.InvalidToken):
        client.sub("k", token="other")
    new = background(client.sub, "k", token="t")
    with pytest.raises(esubd.Replaced):
        old()
    client.rep("k", "é", token="t")
    assert new() == "é".encode()


def test_many_waiting_subs_leave_a_connection_for_the_replies(server, client):
    replies = [background(client.sub, f"k{number}") for number in range(101)]
    server.until_connected("sub", 101)
    for number, reply in enumerate(replies):
        client.rep(f"k{number}", str(number))
        assert int(reply()) == number


BURSTS = """
import asyncio, os, resource, sys
import esubd
from esubd import _http

_http.LONGEST_IDLE = 3600
_, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (int(sys.argv[1]), hard))

async def main():
    async with esubd.AsyncClient() as client:
        before = len(os.listdir("/dev/fd"))
        await asyncio.gather(*[client.push("q", "") for _ in range(500)])
        # A closed transport lets go of its socket in the next turn.
        await asyncio.sleep(0)
        print(len(os.listdir("/dev/fd")) - before)

asyncio.run(main())
"""


@pytest.mark.parametrize(("files", "kept"), [(1024, 256), (4096, 500)])
def test_a_burst_keeps_its_connections_where_files_are_plenty(server, files, kept):
    assert run_program(server, BURSTS, str(files)) == [str(kept)]


def test_stored_replies(client):
    assert client.rsub("k") is None
    assert client.rep("k", "one", token="t", store=True, content_type="text/csv") is False
    first = client.rsub("k", token="t")
    assert (first.body, first.content_type) == (b"one", "text/csv")
    assert client.rsub("k", token="other") is None
    assert client.rsub("k", token="t", after=first.seq, wait=0.01) is None
    second = background(client.rsub, "k", token="t", after=first.seq, wait=None)
    client.rep("k", "two", token="t", store=True)
    assert second().body == b"two"
    client.forget("k", token="t")
    assert client.rsub("k", token="t") is None


def test_a_waiting_rsub_gets_a_reply_that_is_not_stored_and_keeps_its_place(server, client):
    client.rep("k", "stored", store=True)
    first = client.rsub("k")
    waiting = background(client.rsub, "k", after=first.seq, wait=None)
    server.until_connected("sub")
    assert client.rep("k", "passing")
    assert (waiting().body, waiting().seq) == (b"passing", first.seq)


def test_a_missed_reply_that_is_kept_is_no_error(serve, connect):
    client = connect(serve(replay="missed").address)
    assert client.rep("k", "missed") is False
    with client.psub("k", replay=True) as messages:
        client.rep("k", "live")
        assert [next(messages), next(messages)] == [b"missed", b"live"]


def test_esubs_variables(server, connect, monkeypatch):
    host, port = server.address.split(":")
    monkeypatch.setenv("ESUB_SERVICE_HOST", host)
    monkeypatch.setenv("ESUB_SERVICE_PORT", port)
    monkeypatch.setenv("ESUB_TOKEN", "t")
    monkeypatch.setenv("ESUB_CONFIRM_RECEIPT", "1")
    client = connect()
    reply = background(client.sub, "k")
    server.until_connected("sub")
    with client.prep() as prep:
        with pytest.raises(esubd.InvalidToken):
            prep.send("k", "no", token="")
        prep.send("k", "yes", token="t")
    assert reply() == b"yes"


def test_a_prep_delivers_in_order(client):
    sent = [f"é{number}".encode() for number in range(200)]
    with client.psub("k", token="t") as messages:
        with client.prep() as prep:
            for body in sent:
                prep.send("k", body, token="t", psub=True)
            with pytest.raises(ValueError, match="UTF-8"):
                prep.send("k", b"\xff")
        assert [next(messages) for _ in sent] == sent


def test_a_confirmed_prep_gives_each_sender_its_own_answer(client):
    with client.psub("k") as messages, client.prep(confirm=True) as prep:
        sends = {key: background(prep.send, key, "x") for key in ("a", "b", "k", "c")}
        sends.pop("k")()
        for send in sends.values():
            with pytest.raises(esubd.UnknownKey):
                send()
        assert next(messages) == b"x"


@pytest.mark.parametrize("confirm", [False, True])
def test_a_prep_reports_a_message_that_is_too_large(serve, connect, confirm):
    client = connect(serve(max_body=1000).address)
    with pytest.raises(esubd.Error) as raised, client.prep(confirm=confirm) as prep:
        prep.send("k", "x" * 2000)
    assert raised.value.code == "body_too_large"
