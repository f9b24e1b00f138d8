import asyncio
import os
import socket
import threading
from contextlib import ExitStack

import esubd
import pytest
from support import Blocking, Link, Server


@pytest.fixture(autouse=True)
def clean_environment(monkeypatch):
    for name in [name for name in os.environ if name.startswith("ESUB_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack.callback


@pytest.fixture
def serve(tmp_path_factory, cleanup):
    def start(**settings):
        server = Server(tmp_path_factory.mktemp("server"), **settings)
        cleanup(server.kill)
        return server

    return start


@pytest.fixture
def server(serve):
    return serve()


@pytest.fixture
def link(server, cleanup):
    link = Link(server)
    cleanup(link.close)
    return link


@pytest.fixture(params=["socket", "http"])
def address(request, server):
    """The server's own, and then that of a proxy which passes no websocket."""
    if request.param == "socket":
        return server.address
    link = request.getfixturevalue("link")
    link.refuse_upgrades()
    return link.address


@pytest.fixture
def dead_address():
    """Bound, so that nobody else gets the port, but not listening."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture(scope="session")
def loop():
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    yield loop
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


@pytest.fixture(params=["blocking", "asyncio"])
def connect(request, loop, cleanup):
    """Every test that uses this runs with both clients."""

    def make(*args, **kwargs):
        if request.param == "blocking":
            client = esubd.Client(*args, **kwargs)
        else:
            client = Blocking(esubd.AsyncClient(*args, **kwargs), loop)
        cleanup(client.close)
        return client

    return make


@pytest.fixture
def client(connect, server):
    return connect(server.address)
