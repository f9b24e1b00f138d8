"""Both ends of the workload `python`. src/program.rs says what it prints, and when it ends.

Usage: calls.py call|work live|durable|nats|celery PORT CALLERS
"""

import asyncio
import itertools
import sys
import time
import warnings
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor

Call = Callable[[bytes], Awaitable[bytes]]

ROLE, SYSTEM = sys.argv[1:3]
ADDRESS = f"127.0.0.1:{sys.argv[3]}"
CALLERS = int(sys.argv[4])
WAIT = 60


def say(line: str = "") -> None:
    print(line, flush=True)


async def keep_calling(call: Call) -> None:
    numbers = itertools.count()
    latencies: list[int] = []
    loop, stopped = asyncio.get_running_loop(), asyncio.Event()

    def stop() -> None:
        loop.remove_reader(sys.stdin)
        stopped.set()

    async def one_call() -> None:
        payload = b"%0128d" % next(numbers)
        began = time.perf_counter_ns()
        reply = await call(payload)
        latencies.append((time.perf_counter_ns() - began) // 1000)
        if reply != payload:
            raise ValueError(f"expected {payload!r}, got {reply!r}")

    async def caller() -> None:
        while not stopped.is_set():
            await one_call()

    async def report() -> None:
        while not stopped.is_set():
            latencies.clear()
            await asyncio.sleep(0.02)
            say(" ".join(map(str, latencies)))

    # Connections are made before it says that it is ready.
    await asyncio.gather(*(one_call() for _ in range(CALLERS)))
    say()
    loop.add_reader(sys.stdin, stop)
    await asyncio.gather(report(), *(caller() for _ in range(CALLERS)))


async def with_esubd() -> None:
    import esubd

    async def echo(job: esubd.Job) -> bytes:
        return job.body

    async with esubd.AsyncClient(ADDRESS) as client:
        if ROLE == "work":
            say()
            await client.work("work", echo, concurrency=CALLERS)
        elif SYSTEM == "live":
            await keep_calling(lambda body: client.call("work", body, wait=WAIT, live=True))
        else:
            await keep_calling(lambda body: client.call("work", body, wait=WAIT))


async def with_nats() -> None:
    import nats
    from nats.aio.msg import Msg

    async def echo(message: Msg) -> None:
        await message.respond(message.data)

    async def call(body: bytes) -> bytes:
        return (await client.request("work", body, timeout=WAIT)).data

    async with await nats.connect(f"nats://{ADDRESS}") as client:
        if ROLE == "work":
            await client.subscribe("work", queue="workers", cb=echo)
            await client.flush()
            say()
            await asyncio.Event().wait()
        else:
            await keep_calling(call)


def with_celery() -> None:
    from celery import Celery, signals  # type: ignore[import-untyped]

    app = Celery(broker=f"redis://{ADDRESS}", backend=f"redis://{ADDRESS}")
    app.conf.update(worker_redirect_stdouts=False, worker_prefetch_multiplier=CALLERS)

    def echo(text: str) -> str:
        return text

    task = app.task(echo, name="echo")

    def call(body: bytes) -> bytes:
        reply: str = task.delay(body.decode()).get(timeout=WAIT)
        return reply.encode()

    if ROLE == "work":
        warnings.filterwarnings("ignore", "You're running the worker with superuser privileges")
        signals.worker_ready.connect(lambda **_: say(), weak=False)
        app.worker_main(
            ["--quiet", "worker", "--pool=solo", "--without-mingle", "--without-gossip"]
        )
    else:
        with ThreadPoolExecutor(CALLERS) as threads:
            asyncio.run(keep_calling(lambda body: asyncio.wrap_future(threads.submit(call, body))))


if SYSTEM == "celery":
    with_celery()
else:
    asyncio.run(with_nats() if SYSTEM == "nats" else with_esubd())
