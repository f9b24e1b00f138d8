"""Getting a request to one of the servers."""

import logging
import math
from collections.abc import Awaitable, Callable
from typing import TypeVar

from ._errors import Error, Unavailable, error
from ._http import Pool
from ._io import IO, Broken, Socket
from ._requests import Request, Response
from ._retry import Retry
from ._settings import Settings

T = TypeVar("T")

log = logging.getLogger("esubd")

#: Seconds between looks at a stop flag. A flag is all that a signal handler can safely set.
TICK = 0.1
#: A wait that can be resumed is made in pieces, which proxies let through and a frozen node ends.
LONGEST_POLL = 25.0


class Stopped(Exception):
    """The caller's stop flag was set between two attempts."""


def _never() -> bool:
    return False


class Session:
    def __init__(self, settings: Settings, io: IO) -> None:
        self.settings = settings
        self.io = io
        self.http = Pool(settings, io)
        #: The address that last worked. Threads may race for it, at the cost of one more attempt.
        self.preferred = 0

    def token(self, given: str | None) -> str:
        return self.settings.token if given is None else given

    def deadline(self, wait: float | None) -> float:
        if wait is not None and not wait >= 0:
            raise ValueError("wait must not be negative")
        return math.inf if wait is None else self.io.now() + float(wait)

    async def send(
        self,
        request: Request,
        *,
        patience: float | None = None,
        timeout: float | None = None,
    ) -> Response:
        """Returns any answer but one that says the server is unavailable."""
        return await self.attempt(
            lambda address: self._exchange(
                address, request, None, timeout or self.settings.timeout
            ),
            self.retry(request.repeatable, patience),
        )

    async def poll(
        self, request: Request, deadline: float, *, longest: float = LONGEST_POLL
    ) -> Response:
        """Sends a request that waits, for `longest` seconds or until `deadline`."""

        def exchange(address: str) -> Awaitable[Response]:
            wait = max(0.0, min(deadline - self.io.now(), longest))
            return self.wait_at(address, request, wait)

        return await self.attempt(exchange, self.retry(request.repeatable, None, deadline))

    async def persist(
        self, request: Request, wait: float, patience: float | None, stopped: Callable[[], bool]
    ) -> Response:
        """Sends a request that waits `wait` seconds at whichever server it reaches."""
        retry = self.retry(request.repeatable, patience)
        return await self.attempt(lambda it: self.wait_at(it, request, wait), retry, stopped)

    async def dial(
        self, request: Request, patience: float | None = None, stopped: Callable[[], bool] = _never
    ) -> Socket:
        async def upgrade(address: str) -> Socket:
            outcome = await self.io.dial(address, request.target(), request.headers(self.settings))
            if isinstance(outcome, Response):
                raise outcome.error()
            return outcome

        return await self.attempt(upgrade, self.retry(request.repeatable, patience), stopped)

    async def pause(self, seconds: float, stopped: Callable[[], bool]) -> None:
        end = self.io.now() + seconds
        while not stopped():
            left = end - self.io.now()
            if left <= 0:
                return
            await self.io.sleep(min(left, TICK))
        raise Stopped

    def wait_at(self, address: str, request: Request, wait: float) -> Awaitable[Response]:
        if wait == math.inf:
            return self._exchange(address, request, None, None)
        return self._exchange(address, request, wait, wait + self.settings.timeout)

    def retry(
        self, repeatable: bool, patience: float | None = None, deadline: float | None = None
    ) -> Retry:
        patience = self.settings.retry_for if patience is None else patience
        # No wait at all is an ordinary request, with the ordinary patience.
        if deadline is not None and deadline <= self.io.now():
            deadline = None
        return Retry(len(self.settings.addresses), repeatable, patience, deadline)

    async def _exchange(
        self, address: str, request: Request, wait: float | None, read_timeout: float | None
    ) -> Response:
        response = await self.http.exchange(address, request, wait, read_timeout)
        if response.status >= 500 and isinstance(failure := response.error(), Unavailable):
            raise failure
        return response

    async def attempt(
        self,
        exchange: Callable[[str], Awaitable[T]],
        retry: Retry,
        stopped: Callable[[], bool] = _never,
    ) -> T:
        index = self.preferred
        while True:
            try:
                outcome = await exchange(self.settings.addresses[index])
            except (Broken, Unavailable) as cause:
                index = await self.recover(cause, index, retry, stopped)
            else:
                self.preferred = index
                return outcome

    async def recover(
        self,
        cause: Broken | Unavailable,
        index: int,
        retry: Retry,
        stopped: Callable[[], bool] = _never,
    ) -> int:
        """After a failure at one address: pauses and returns the next to try, or else raises."""
        addresses = self.settings.addresses
        sent = cause.sent if isinstance(cause, Broken) else True
        failure = _failure(cause, addresses[index], retry) if isinstance(cause, Broken) else cause
        index = self.preferred = (index + 1) % len(addresses)
        pause = retry.pause(self.io.now(), sent=sent)
        if pause is None:
            if failure.code == "unreachable" and len(addresses) > 1:
                failure = error(failure.code, ", ".join(addresses), failure.detail)
            raise failure from None
        # An outage that is sat out is worth a warning; one that ends in an exception is not.
        goes_on = (sent or retry.patience == math.inf) and not self.http.is_closed
        if goes_on and not retry.is_reported:
            retry.is_reported = True
            log.warning("%s; trying again", failure)
        await self.pause(pause, stopped)
        return index


def _failure(cause: Broken, address: str, retry: Retry) -> Error:
    if not cause.sent:
        return error("unreachable", address, f"Cannot connect ({cause})")
    doubt = "" if retry.repeatable else "; the request may have arrived, so it was not repeated"
    return error("connection_lost", address, f"No answer ({cause}){doubt}")
