"""SIGTERM, Ctrl-C and the program's end, as all the workers of a process hear of them."""

import atexit
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .. import _fork


class _Trap:
    def __init__(self) -> None:
        self.users: set[object] = set()
        self.is_sprung = False
        self.farewells: set[Callable[[], None]] = set()
        self._previous: dict[int, Any] = {}

    def forked(self) -> None:
        """Else a handler's `multiprocessing.Pool` could not terminate its processes."""
        self.users, self.farewells = set(), set()
        self.remove()

    def set(self) -> None:
        self.is_sprung = False
        for number in signal.SIGINT, signal.SIGTERM:
            self._previous[number] = signal.signal(number, self._spring)

    def remove(self) -> None:
        while self._previous:
            number, handler = self._previous.popitem()
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def say_farewell(self) -> None:
        for farewell in list(self.farewells):
            farewell()

    def _spring(self, *_: object) -> None:
        self.is_sprung = True
        for number in self._previous:
            signal.signal(number, self._pass_on)

    def _pass_on(self, number: int, _: object) -> None:
        """A second signal does what it always did."""
        self.remove()
        if signal.getsignal(number) == signal.SIG_DFL:
            self.say_farewell()
        signal.raise_signal(number)


_trap = _Trap()
_fork.watch(_trap)
atexit.register(_trap.say_farewell)


@contextmanager
def stop_signals() -> Iterator[Callable[[], bool]]:
    """Yields a function that tells whether one has come. Other threads never get signals."""
    if threading.current_thread() is not threading.main_thread():
        yield lambda: False
        return
    if not _trap.users:
        _trap.set()
    _trap.users.add(user := object())
    try:
        yield lambda: _trap.is_sprung
    finally:
        _trap.users.discard(user)
        if not _trap.users:
            _trap.remove()


@contextmanager
def before_exit(farewell: Callable[[], None]) -> Iterator[None]:
    """Runs `farewell` if the program ends, or a second signal ends it, within the block."""
    _trap.farewells.add(farewell)
    try:
        yield
    finally:
        _trap.farewells.discard(farewell)
