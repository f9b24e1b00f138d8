import esubd
import pytest
from esubd import _psub
from support import background, until

# More than the websocket library queues, and more than one read of its socket.
MANY = [b"%04d" % number * 100 for number in range(400)]


def send(client, bodies):
    with client.prep() as prep:
        for body in bodies:
            prep.send("k", body)


def delivered(client, body):
    try:
        return client.rep("k", body)
    except esubd.UnknownKey:
        return False


def test_any_bytes_of_any_size(client):
    with client.psub("k") as messages:
        for body in b"", b"\xff", "é".encode(), b"x" * 3_000_000:
            client.rep("k", body)
            assert next(messages) == body


def test_iterating_without_with(server, client):
    messages = client.psub("k")
    received = background(list, messages)
    server.until_connected("psub")
    messages.stop()
    assert received() == []
    server.until_connected("psub", 0)


def test_a_pool_refuses_strangers(client):
    with client.psub("k", token="t", shared=True):
        with pytest.raises(esubd.InvalidToken), client.psub("k", token="u", shared=True):
            pass
        with pytest.raises(esubd.Error, match="shared mismatch"), client.psub("k", token="t"):
            pass


def test_stop_yields_all_that_was_written(server, client):
    with client.psub("k") as messages:
        send(client, MANY)
        # The server writes in order, so it is ahead of the reader by now.
        head = [next(messages) for _ in range(10)]
        messages.stop()
        rest = list(messages)
    assert head + rest == MANY
    assert messages.unread == []
    server.until_connected("psub", 0)


def test_leaving_passes_unread_messages_to_the_pool(client):
    with client.psub("k", shared=True) as stays:
        with client.psub("k", shared=True) as leaves:
            send(client, MANY)
            received = [next(leaves)]
        received += [next(stays) for _ in MANY[1:]]
    assert sorted(received) == MANY
    assert leaves.unread == stays.unread == []


def test_the_last_member_keeps_what_it_did_not_read(client, caplog):
    with client.psub("k") as messages:
        send(client, MANY)
        next(messages)
    assert messages.unread == MANY[1:]
    assert "399 messages that nobody else took" in caplog.text


def test_a_replaying_psub_stores_what_it_did_not_read(client):
    for body in "abc":
        client.rep("k", body, store=True)
    with client.psub("k", replay=True) as messages:
        assert next(messages) == b"a"
    with client.psub("k", replay=True) as messages:
        assert [next(messages), next(messages)] == [b"b", b"c"]


def test_the_receipt_follows_the_handling(client):
    with client.psub("k", confirm=True) as messages:
        first = background(client.rep, "k", "one")
        assert next(messages) == b"one"
        second = background(client.rep, "k", "two")
        assert next(messages) == b"two"
        assert first()
    assert second()


def test_a_message_whose_handling_raises_goes_to_another_member(client):
    with pytest.raises(ZeroDivisionError), client.psub("k", shared=True, confirm=True) as fails:
        sent = background(client.rep, "k", "one")
        assert next(fails) == b"one"
        other = client.psub("k", shared=True, confirm=True).__enter__()
        raise ZeroDivisionError
    assert next(other) == b"one"
    other.__exit__(None, None, None)
    assert sent()


def test_stop_in_receipt_mode_leaves_the_rest_to_the_server(client):
    with client.psub("k", shared=True) as stays:
        with client.psub("k", shared=True, confirm=True) as leaves:
            send(client, MANY)
            received = [next(leaves)]
            leaves.stop()
            assert list(leaves) == []
        received += [next(stays) for _ in MANY[1:]]
    assert sorted(received) == MANY
    assert stays.unread == []


def test_a_replaced_psub_yields_its_messages_and_stays_away(client):
    with client.psub("k") as old:
        client.rep("k", "one")
        with client.psub("k") as new:
            assert next(old) == b"one"
            for _ in range(2):
                with pytest.raises(esubd.Replaced):
                    next(old)
            client.rep("k", "two")
            assert next(new) == b"two"


@pytest.mark.parametrize("confirm", [False, True])
def test_it_outlives_a_restart(server, link, connect, confirm):
    client = connect(link.address, retry_for=0)
    with client.psub("k", confirm=confirm) as messages:
        received = background(next, messages)
        server.kill()
        until(lambda: link.connections > 2)
        server.start()
        server.until_connected("psub")
        sent = background(client.rep, "k", "back")
        assert received() == b"back"
    assert sent()


def test_it_can_be_stopped_while_it_reconnects(server, link, connect):
    with connect(link.address).psub("k") as messages:
        received = background(list, messages)
        server.kill()
        until(lambda: link.connections > 1)
        messages.stop()
        assert received() == []


def test_it_leaves_a_silent_connection(link, client, connect, monkeypatch):
    monkeypatch.setattr(_psub, "PROBE_INTERVAL", 0.1)
    with connect(link.address).psub("k") as messages:
        link.freeze()
        received = background(next, messages)
        until(lambda: link.connections > 1 and delivered(client, "back"))
        assert received() == b"back"
