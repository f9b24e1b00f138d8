"""The blocking shell around the core. `_async_client` is its asyncio twin."""

import functools
import inspect
from collections.abc import Callable, Coroutine, Iterator, Sequence
from ssl import SSLContext
from typing import Any, Concatenate, ParamSpec, TypeVar

from ._blocking_io import BlockingIO, finish
from ._commands import Commands
from ._events import Reader
from ._models import Body, Event, Job
from ._prep import Sender
from ._psub import Subscription
from ._session import Session
from ._settings import RETRY_FOR, TIMEOUT, resolve
from ._work.crew import Threads
from ._work.plan import Plan
from ._worker import Flag, work

P = ParamSpec("P")
T = TypeVar("T")


def _blocking(
    command: Callable[Concatenate[Commands, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["Client", P], T]:
    @functools.wraps(command, assigned=("__name__", "__doc__"))
    def method(client: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return finish(command(client._commands, *args, **kwargs))

    return method


class Client:
    """A connection to esubd that threads can share. Times are in seconds.

    `addresses` are `HOST`, `HOST:PORT` or URLs of one cluster's nodes, tried in turn. `api_token`
    opens the server, and `token` is the default for keys and calls. All three default to the
    environment. `timeout` bounds an answer beyond the wait that was asked for, and `retry_for`
    is how long a request is retried before it raises `Unavailable`.
    """

    def __init__(
        self,
        addresses: str | Sequence[str] | None = None,
        *,
        api_token: str | None = None,
        token: str | None = None,
        timeout: float = TIMEOUT,
        retry_for: float = RETRY_FOR,
        ssl: SSLContext | None = None,
    ) -> None:
        settings = resolve(addresses, api_token, token, timeout, retry_for, ssl)
        self._session = Session(settings, BlockingIO(settings))
        self._commands = Commands(self._session)

    sub = _blocking(Commands.sub)
    rep = _blocking(Commands.rep)
    rsub = _blocking(Commands.rsub)
    forget = _blocking(Commands.forget)
    push = _blocking(Commands.push)
    take = _blocking(Commands.take)
    ack = _blocking(Commands.ack)
    nack = _blocking(Commands.nack)
    emit = _blocking(Commands.emit)
    extend = _blocking(Commands.extend)
    job_status = _blocking(Commands.job_status)
    cancel_job = _blocking(Commands.cancel_job)
    retry_job = _blocking(Commands.retry_job)
    call = _blocking(Commands.call)
    call_json = _blocking(Commands.call_json)
    start_call = _blocking(Commands.start_call)
    call_status = _blocking(Commands.call_status)
    wait_call = _blocking(Commands.wait_call)
    cancel_call = _blocking(Commands.cancel_call)
    configure = _blocking(Commands.configure)
    set_schedule = _blocking(Commands.set_schedule)
    schedules = _blocking(Commands.schedules)
    delete_schedule = _blocking(Commands.delete_schedule)

    def events(
        self, queue: str, id: str, *, wait: float | None = None, token: str | None = None
    ) -> Iterator[Event]:
        """A call's output from its start, and last its reply. It resumes after any outage.

        Raises as `call` does. Leaving the loop does not cancel the call.
        """
        reader = Reader(self._session, queue, id, wait, token)
        while (events := finish(reader.more())) is not None:
            yield from events

    def psub(
        self,
        key: str,
        *,
        token: str | None = None,
        shared: bool = False,
        confirm: bool | None = None,
        replay: bool = False,
    ) -> "Psub":
        """Every reply on `key`, or with `shared` a pool member's share. It joins at `with`.

        With `confirm`, a message's receipt is sent once the loop asks for the next one. With
        `replay`, stored replies that were missed come first.
        """
        return Psub(Subscription(self._session, key, token, shared, confirm, replay))

    def prep(self, *, confirm: bool | None = None) -> "Prep":
        """A websocket for sending many replies. With `confirm`, each is answered."""
        return Prep(Sender(self._session, confirm))

    def work(
        self,
        queues: str | Sequence[str],
        handler: Callable[[Job], object],
        *,
        concurrency: int = 1,
        lease: float = 30,
        retry_delay: float | None = None,
        timeout: float | None = None,
        label: str | None = None,
        name: str | None = None,
        stop: Flag | None = None,
    ) -> None:
        """Runs `handler` for each job, in up to `concurrency` threads, and extends their leases.

        What it returns answers a call, and what it yields is emitted. What it raises fails the
        job, as does running for over `timeout`.

        A failed job is offered again after `retry_delay`: by default the queue's backoff, or a
        second for a call. SIGTERM and Ctrl-C, or else the event `stop`, end the taking of jobs,
        and this returns when the running ones are settled.
        """
        if inspect.iscoroutinefunction(handler) or inspect.isasyncgenfunction(handler):
            raise TypeError("an async handler needs AsyncClient")
        plan = Plan(queues, handler, concurrency, lease, retry_delay, timeout, label, name)
        finish(work(self._session, plan, Threads, stop))

    def close(self) -> None:
        """Closes the connections. Psubs and preps close with their own `with`."""
        self._session.http.close()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Psub:
    """An iterator of replies that reconnects by itself, unless it raises `Replaced`.

    Leaving its `with` passes the messages that arrived but were not read to the other members.
    """

    def __init__(self, subscription: Subscription) -> None:
        self._subscription = subscription

    def stop(self) -> None:
        """Ends the loop, after the messages that the server already counts as delivered.

        Any thread or signal handler may call it.
        """
        self._subscription.stop()

    @property
    def unread(self) -> list[bytes]:
        """After the `with`: the messages that were not read, and that no other member took."""
        return list(self._subscription.unread)

    def __enter__(self) -> "Psub":
        finish(self._subscription.open())
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        finish(self._subscription.close(handled=failure is None))

    def __iter__(self) -> Iterator[bytes]:
        return self if self._subscription.is_started else self._entered()

    def __next__(self) -> bytes:
        if (message := finish(self._subscription.next())) is None:
            raise StopIteration
        return message

    def _entered(self) -> Iterator[bytes]:
        with self:
            yield from self


class Prep:
    """Sends replies in order. Leaving its `with` waits until the server has read them all."""

    def __init__(self, sender: Sender) -> None:
        self._sender = sender

    def send(self, key: str, body: Body, *, token: str | None = None, psub: bool = False) -> None:
        """Sends a reply, which must be text. In receipt mode it waits, and raises as `rep` does."""
        finish(self._sender.send(key, body, token=token, psub=psub))

    def __enter__(self) -> "Prep":
        finish(self._sender.open())
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        finish(self._sender.close(check=failure is None))
