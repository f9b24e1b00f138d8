"""Threads for a worker's jobs and requests."""

import math
import threading
from collections.abc import Callable
from queue import SimpleQueue

from .. import _fork


class ThreadPool:
    """Grows by a thread whenever none is idle, up to `limit`.

    Unlike an executor's, these threads do not keep an interrupted program from exiting.
    """

    def __init__(self, limit: float = math.inf) -> None:
        self._inbox: SimpleQueue[Callable[[], object] | None] = SimpleQueue()
        self._lock = threading.Lock()
        self._limit, self._threads = limit, 0
        #: Threads less tasks.
        self._idle = 0
        _fork.watch(self)

    def forked(self) -> None:
        """A thread that forked and comes back here ends, and leaves the parent's tasks alone."""
        self._inbox, self._lock = SimpleQueue(), threading.Lock()
        self.dismiss()

    def submit(self, task: Callable[[], object]) -> None:
        with self._lock:
            if self._idle <= 0 and self._threads < self._limit:
                self._grow()
            self._idle -= 1
        self._inbox.put(task)

    def dismiss(self) -> None:
        self._inbox.put(None)

    def _grow(self) -> None:
        try:
            threading.Thread(target=self._serve, name="esubd-worker", daemon=True).start()
        except RuntimeError:
            # The system has no more, or the program is ending. The task waits for its turn.
            if not self._threads:
                raise
        else:
            self._idle, self._threads = self._idle + 1, self._threads + 1

    def _serve(self) -> None:
        while task := self._inbox.get():
            task()
            del task
            with self._lock:
                self._idle += 1
        # Passed on, for the next thread.
        self.dismiss()
