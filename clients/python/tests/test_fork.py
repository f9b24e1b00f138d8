"""A forked child shares nothing with its parent. Each program is run in a process of its own."""

import os
import signal

import esubd
import pytest
from support import run_program, working

PRELUDE = """
import asyncio, multiprocessing, os, sys, threading, time, warnings, esubd

warnings.simplefilter("ignore", DeprecationWarning)
forking = multiprocessing.get_context("fork")
"""

CALLS = """
if sys.argv[1] == "blocking":
    call = esubd.Client().call
else:
    client, loops = esubd.AsyncClient(), {}

    def call(*arguments):
        if os.getpid() not in loops:
            loops[os.getpid()] = asyncio.new_event_loop()
        return loops[os.getpid()].run_until_complete(client.call(*arguments))

def is_echoed(number):
    return int(call("q", str(number))) == number

print(is_echoed(-1))
with forking.Pool(4) as pool:
    print(sum(pool.map(is_echoed, range(40), 1)))
print(is_echoed(-2), flush=True)
os._exit(0)
"""


@pytest.mark.parametrize("shell", ["blocking", "asyncio"])
def test_each_process_gets_its_own_replies(server, shell):
    with esubd.Client(server.address) as client, working(client, lambda job: job.body):
        assert run_program(server, PRELUDE + CALLS, shell) == ["True", "40", "True"]


STREAMS = """
with esubd.Client() as client, client.psub("k") as messages, client.prep(confirm=True) as prep:
    prep.send("k", "before")
    if (child := os.fork()) == 0:
        prep.send("k", "child")
        sys.exit()
    assert os.waitpid(child, 0)[1] == 0
    prep.send("k", "after")
    print(*[next(messages).decode() for _ in range(3)])
"""


def test_a_child_that_leaves_closes_none_of_its_parents_sockets(server):
    assert run_program(server, PRELUDE + STREAMS) == ["before child after"]


ORPHAN = """
messages = esubd.Client().psub("k").__enter__()
if (child := os.fork()) == 0:
    os.closerange(1, 3)
    time.sleep(60)
print(child, flush=True)
os._exit(0)
"""


def test_a_child_does_not_keep_its_dead_parents_key(server):
    [child] = run_program(server, PRELUDE + ORPHAN)
    try:
        server.until_connected("psub", 0)
    finally:
        os.kill(int(child), signal.SIGKILL)


HANDLER = """
def linger(is_running):
    is_running.set()
    time.sleep(20)

def handler(job):
    process = forking.Process(target=linger, args=[is_running := forking.Event()])
    process.start()
    is_running.wait()
    process.terminate()
    process.join()
    if (child := os.fork()) == 0:
        return "from the child"
    os.waitpid(child, 0)
    os.kill(os.getpid(), 15)
    return str(process.exitcode)

client = esubd.Client()
caller = threading.Thread(target=lambda: print(client.call("q").decode()))
caller.start()
client.work("q", handler)
caller.join()
"""


def test_a_handlers_child_takes_signals_and_settles_nothing(server):
    assert run_program(server, PRELUDE + HANDLER) == ["-15"]
