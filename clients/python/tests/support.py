"""A real server, a link to it that can fail, and `AsyncClient` behind blocking calls."""

import asyncio
import contextlib
import inspect
import json
import os
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from concurrent.futures import Future
from pathlib import Path

import esubd

PATIENCE = 30
SOURCE = str(Path(esubd.__file__).parent.parent)


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)
    return result


def background(function, *args, **kwargs):
    """Returns a function that waits for the result."""
    future = Future()

    def run():
        try:
            future.set_result(function(*args, **kwargs))
        except BaseException as failure:
            future.set_exception(failure)

    threading.Thread(target=run, daemon=True).start()
    return lambda: future.result(PATIENCE)


@contextlib.contextmanager
def working(client, handler, **options):
    stop = threading.Event()
    finished = background(client.work, "q", handler, stop=stop, **options)
    try:
        yield stop
    finally:
        stop.set()
        finished()


def run_program(server, source, *arguments):
    """Returns the lines that it printed."""
    done = subprocess.run(
        [sys.executable, "-c", source, *arguments],
        env={"ESUB_SERVER": server.address, "PYTHONPATH": SOURCE},
        capture_output=True,
        text=True,
        timeout=2 * PATIENCE,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


class Server:
    def __init__(self, folder, **settings):
        self.folder = folder
        self.env = {
            "ESUB_BIND": "127.0.0.1",
            "ESUB_NODE_IP": "127.0.0.1",
            "ESUB_PORT": "0",
            "ESUB_STATSD": "off",
            "ESUB_LOG_FORMAT": "json",
            "ESUB_RECEIPT_TIMEOUT": "30",
            **{f"ESUB_{name.upper()}": str(value) for name, value in settings.items()},
        }
        self.start()

    def start(self):
        self.process = subprocess.Popen(
            [os.environ["ESUBD"]], env=self.env, cwd=self.folder, stderr=subprocess.PIPE
        )
        lines = map(json.loads, self.process.stderr)
        self.address = next(line for line in lines if line["message"] == "listening")["address"]

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.process.stderr.close()

    def http(self, path, body=None, method=None):
        headers = {"Authorization": f"Bearer {self.env.get('ESUB_API_TOKEN')}"}
        data = None if body is None else json.dumps(body).encode()
        url = f"http://{self.address}{path}"
        request = urllib.request.Request(url, data, headers, method=method)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(request, timeout=PATIENCE) as response:
            return response.read().decode()

    def queue(self, name):
        return json.loads(self.http(f"/queues/{name}"))

    def until_waiting(self, queue="q"):
        until(lambda: f'esub_queue_waiting{{queue="{queue}"}} 1' in self.http("/metrics"))

    def until_connected(self, kind, count=1):
        until(lambda: f"esub_{kind}_connected {count}" in self.http("/metrics").splitlines())


class Link:
    """Relays TCP to a server, at an address that outlasts the server's restarts."""

    def __init__(self, server):
        self.server = server
        self.answers_to_lose = 0
        self.connections = 0
        #: What to replace in requests.
        self.rewrites = {}
        self._sockets, self._frozen = [], set()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._accepting = background(self._accept)

    def cut(self):
        for end in list(self._sockets):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def refuse_upgrades(self):
        self.rewrites[b"Upgrade: websocket"] = b"X-Dropped: websocket"

    def freeze(self):
        """The present connections stay open, and carry nothing more."""
        self._frozen.update(self._sockets)

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._accepting()
        self.cut()
        for end in [self._listener, *self._sockets]:
            end.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                far = socket.socket()
                self._sockets += [near, far]
                self.connections += 1
                for end in near, far:
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                port = self.server.address.rpartition(":")[2]
                if self.server.process.poll() is not None or far.connect_ex(
                    ("127.0.0.1", int(port))
                ):
                    near.close()
                    continue
                background(self._relay, near, far, False)
                background(self._relay, far, near, True)

    def _relay(self, source, sink, is_answer):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                if is_answer and self.answers_to_lose:
                    self.answers_to_lose -= 1
                    break
                for old, new in {} if is_answer else list(self.rewrites.items()):
                    data = data.replace(old, new)
                if source not in self._frozen:
                    sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


class Blocking:
    """Runs an asyncio object's methods on a loop in another thread."""

    def __init__(self, inner, loop):
        self._inner, self._loop = inner, loop

    def _wait(self, awaitable):
        async def run():
            return await awaitable

        return asyncio.run_coroutine_threadsafe(run(), self._loop).result(2 * PATIENCE)

    def __getattr__(self, name):
        member = getattr(self._inner, "aclose" if name == "close" else name)
        if not callable(member):
            return member

        def method(*args, **kwargs):
            result = member(*args, **kwargs)
            if isinstance(result, esubd.AsyncPsub | esubd.AsyncPrep):
                return Blocking(result, self._loop)
            if inspect.isasyncgen(result):
                return iter(Blocking(result, self._loop))
            return self._wait(result) if inspect.isawaitable(result) else result

        return method

    def __enter__(self):
        self._wait(self._inner.__aenter__())
        return self

    def __exit__(self, *failure):
        return self._wait(self._inner.__aexit__(*failure))

    def __iter__(self):
        iterator = aiter(self._inner)
        while (message := self._wait(anext(iterator, None))) is not None:
            yield message

    def __next__(self):
        return self._wait(anext(self._inner))
