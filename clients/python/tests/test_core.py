"""What needs no server."""

import inspect
import math
import pickle

import esubd
import pytest
from esubd._errors import refusal
from esubd._retry import LONGEST_PAUSE, Retry, backoff
from esubd._settings import resolve
from esubd._work.ledger import Ledger
from esubd._work.plan import Plan
from esubd._work.settlement import GIVEN_BACK


def addresses(given=None):
    return resolve(given, None, None, 1, 1, None).addresses


def test_the_clients_match():
    def surface(kind):
        names = [name for name in dir(kind) if name == "__init__" or not name.startswith("_")]
        return {
            name.replace("aclose", "close"): [
                (it.name, it.kind, it.default)
                for it in inspect.signature(getattr(kind, name)).parameters.values()
            ]
            for name in names
            if callable(getattr(kind, name))
        }

    for name in "Client", "Psub", "Prep":
        assert surface(getattr(esubd, name)) == surface(getattr(esubd, f"Async{name}"))


def test_addresses():
    assert addresses("a, b:1,[::1],http://c,https://d/esubd/") == (
        "http://a:8090",
        "http://b:1",
        "http://[::1]:8090",
        "http://c",
        "https://d/esubd",
    )


@pytest.mark.parametrize("bad", ["", [], "a:b", "ws://a", "a b", "u:secret@a", "a/?token=secret"])
def test_a_bad_address_is_refused(bad):
    with pytest.raises(ValueError) as raised:
        addresses(bad)
    assert "secret" not in str(raised.value)


def test_addresses_from_the_environment(monkeypatch):
    assert addresses() == ("http://localhost:8090",)
    monkeypatch.setenv("ESUB_SERVICE_HOST", "::1")
    monkeypatch.setenv("ESUB_SERVICE_PORT", "9")
    monkeypatch.setenv("ESUB_PROTOCOL", "https")
    assert addresses() == ("https://[::1]:9",)
    monkeypatch.setenv("ESUB_SERVER", "a,b")
    assert addresses() == ("http://a:8090", "http://b:8090")


def test_backoff_grows_to_a_limit_with_jitter():
    assert backoff(0) < backoff(2) < backoff(4)
    late = {backoff(10_000) for _ in range(20)}
    assert len(late) > 1 and all(LONGEST_PAUSE / 2 <= it <= LONGEST_PAUSE for it in late)


def test_every_address_is_tried_before_a_pause_and_before_giving_up():
    retry = Retry(addresses=3, repeatable=False, patience=0)
    assert [retry.pause(now, sent=False) for now in (0, 5, 10)] == [0, 0, None]
    retry = Retry(addresses=2, repeatable=False, patience=9)
    assert [retry.pause(0, sent=False) > 0 for _ in range(4)] == [False, True, False, True]


def test_what_may_have_arrived_is_repeated_only_if_that_is_harmless():
    assert Retry(addresses=2, repeatable=False, patience=9).pause(0, sent=True) is None
    assert Retry(addresses=2, repeatable=True, patience=9).pause(0, sent=True) == 0


def test_a_wait_sits_out_an_outage_only_once_it_has_reached_a_server():
    never_reached = Retry(addresses=1, repeatable=True, patience=5, deadline=math.inf)
    assert never_reached.pause(0, sent=False)
    assert never_reached.pause(5, sent=False) is None
    reached = Retry(addresses=1, repeatable=True, patience=5, deadline=60)
    assert reached.pause(0, sent=True)
    assert reached.pause(59, sent=False)
    assert reached.pause(60, sent=False) is None


def test_a_nack_that_the_socket_refuses_is_repeated():
    posted = []
    ledger = Ledger(Plan("q", print, 1, 30, None, None, None, None), None, None, None)
    ledger.attach(posted.append, None)
    fields = {"id": "1", "queue": "q", "lease": "1-a", "body": "", "attempts": 1, "attributes": {}}
    [job] = ledger.hear([{"type": "job", **fields}], now=0)
    ledger.finish(job, GIVEN_BACK)
    receipt = {"type": "settled", "lease": job.lease}
    ledger.hear([{**receipt, "ok": False, "code": "store_full", "detail": "No room"}], now=0)
    ledger.tick(now=1, is_socket_sound=True)
    assert [message["type"] for message in posted] == ["resume", "nack", "nack"]
    ledger.hear([{**receipt, "ok": True}], now=1)
    assert ledger.is_empty()


def test_a_proxys_page_is_not_quoted():
    failure = refusal("http://a", b"<html>/sub/k?token=secret</html>", 504, "text/html")
    assert isinstance(failure, esubd.Unavailable)
    assert str(failure) == "esubd at http://a: HTTP status 504"


@pytest.mark.parametrize("code", ["call_pending", "call_failed"])
def test_errors_cross_between_processes(code):
    body = b'{"code": "%s", "detail": "why"}' % code.encode()
    failure = refusal("http://a", body, 504, "application/problem+json")
    copy = pickle.loads(pickle.dumps(failure))
    assert (type(copy), str(copy), copy.code) == (type(failure), str(failure), code)
