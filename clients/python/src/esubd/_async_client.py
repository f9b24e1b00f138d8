"""The asyncio shell around the core. `_client` is its blocking twin."""

from collections.abc import AsyncIterator, Callable, Sequence
from ssl import SSLContext

from ._async_io import AsyncIO
from ._commands import Commands
from ._events import Reader
from ._models import Body, Event, Job
from ._prep import Sender
from ._psub import Subscription
from ._session import Session
from ._settings import RETRY_FOR, TIMEOUT, resolve
from ._work.crew import Tasks
from ._work.plan import Plan
from ._worker import Flag, work


class AsyncClient(Commands):
    """`Client` for asyncio, with the same arguments and methods. Use it in one event loop."""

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
        self._io = AsyncIO(settings)
        super().__init__(Session(settings, self._io))

    async def events(
        self, queue: str, id: str, *, wait: float | None = None, token: str | None = None
    ) -> AsyncIterator[Event]:
        """As `Client.events`, for `async for`."""
        reader = Reader(self._session, queue, id, wait, token)
        while (events := await reader.more()) is not None:
            for event in events:
                yield event

    def psub(
        self,
        key: str,
        *,
        token: str | None = None,
        shared: bool = False,
        confirm: bool | None = None,
        replay: bool = False,
    ) -> "AsyncPsub":
        """As `Client.psub`, for `async with` and `async for`."""
        return AsyncPsub(Subscription(self._session, key, token, shared, confirm, replay))

    def prep(self, *, confirm: bool | None = None) -> "AsyncPrep":
        """As `Client.prep`, for `async with`."""
        return AsyncPrep(Sender(self._session, confirm))

    async def work(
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
        """As `Client.work`. A coroutine function runs as a task, and a plain one in a thread.

        Cancelling this cancels the handlers, and gives their jobs back.
        """
        plan = Plan(queues, handler, concurrency, lease, retry_delay, timeout, label, name)
        await work(self._session, plan, Tasks, stop)

    async def aclose(self) -> None:
        """Closes the connections. Psubs and preps close with their own `async with`."""
        self._session.http.close()
        await self._io.end_routines()

    async def __aenter__(self) -> "AsyncClient":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()


class AsyncPsub:
    """As `Psub`."""

    def __init__(self, subscription: Subscription) -> None:
        self._subscription = subscription

    def stop(self) -> None:
        """As `Psub.stop`."""
        self._subscription.stop()

    @property
    def unread(self) -> list[bytes]:
        """As `Psub.unread`."""
        return list(self._subscription.unread)

    async def __aenter__(self) -> "AsyncPsub":
        await self._subscription.open()
        return self

    async def __aexit__(self, failure: type[BaseException] | None, *_: object) -> None:
        await self._subscription.close(handled=failure is None)

    def __aiter__(self) -> AsyncIterator[bytes]:
        return self if self._subscription.is_started else self._entered()

    async def __anext__(self) -> bytes:
        if (message := await self._subscription.next()) is None:
            raise StopAsyncIteration
        return message

    async def _entered(self) -> AsyncIterator[bytes]:
        async with self:
            async for message in self:
                yield message


class AsyncPrep:
    """As `Prep`."""

    def __init__(self, sender: Sender) -> None:
        self._sender = sender

    async def send(
        self, key: str, body: Body, *, token: str | None = None, psub: bool = False
    ) -> None:
        """As `Prep.send`."""
        await self._sender.send(key, body, token=token, psub=psub)

    async def __aenter__(self) -> "AsyncPrep":
        await self._sender.open()
        return self

    async def __aexit__(self, failure: type[BaseException] | None, *_: object) -> None:
        await self._sender.close(check=failure is None)
