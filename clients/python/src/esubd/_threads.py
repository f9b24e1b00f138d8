"""Threads for a worker's jobs."""

import concurrent.futures
import threading
from collections.abc import Callable
from queue import SimpleQueue

Future = concurrent.futures.Future[object]


class ThreadPool:
    """Grows by a thread whenever none is idle.

    Unlike an executor's, these threads do not keep an interrupted program from exiting.
    """

    def __init__(self) -> None:
        self._inbox: SimpleQueue[tuple[Callable[[], object], Future] | None] = SimpleQueue()
        self._idle = threading.Semaphore(0)

    def submit(self, function: Callable[[], object]) -> Future:
        future = Future()
        future.set_running_or_notify_cancel()
        if not self._idle.acquire(blocking=False):
            threading.Thread(target=self._serve, name="esubd-worker", daemon=True).start()
        self._inbox.put((function, future))
        return future

    def dismiss(self) -> None:
        self._inbox.put(None)

    def _serve(self) -> None:
        while item := self._inbox.get():
            self._run(*item)
        # Passed on, for the next thread.
        self.dismiss()

    def _run(self, function: Callable[[], object], future: Future) -> None:
        try:
            result = function()
        except BaseException as failure:
            self._idle.release()
            future.set_exception(failure)
        else:
            self._idle.release()
            future.set_result(result)
