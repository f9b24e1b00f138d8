"""SIGTERM and Ctrl-C as a flag, shared by all the workers on the main thread."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class _Trap:
    def __init__(self) -> None:
        self.users = 0
        self.is_sprung = False
        self._previous: dict[signal.Signals, Any] = {}

    def set(self) -> None:
        self.is_sprung = False
        for number in signal.SIGINT, signal.SIGTERM:
            self._previous[number] = signal.signal(number, self._spring)

    def remove(self) -> None:
        while self._previous:
            number, handler = self._previous.popitem()
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _spring(self, *_: object) -> None:
        self.is_sprung = True
        # So that a second signal does what it always did.
        self.remove()


_trap = _Trap()


@contextmanager
def stop_signals() -> Iterator[Callable[[], bool]]:
    """Yields a function that tells whether one has come. Other threads never get signals."""
    if threading.current_thread() is not threading.main_thread():
        yield lambda: False
        return
    if _trap.users == 0:
        _trap.set()
    _trap.users += 1
    try:
        yield lambda: _trap.is_sprung
    finally:
        _trap.users -= 1
        if _trap.users == 0:
            _trap.remove()
