"""What a worker was asked to do."""

import os
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .._arguments import check_label
from .._errors import LONGEST_DELAY
from .._models import Job


@dataclass
class Plan:
    queues: str | Sequence[str]
    handler: Callable[[Job], object]
    concurrency: int
    lease: float
    retry_delay: float | None
    timeout: float | None
    label: str | None
    name: str | None

    def __post_init__(self) -> None:
        if not callable(self.handler):
            raise TypeError("the handler must be a function of one job")
        if not (self.concurrency >= 1 and self.lease > 0):
            raise ValueError("concurrency and lease must be positive")
        if not 0 <= (self.retry_delay or 0) <= LONGEST_DELAY:
            raise ValueError("retry_delay must be seconds, from 0 to 100 years")
        if not (self.timeout is None or self.timeout > 0):
            raise ValueError("timeout must be positive")
        check_label(self.label)
        self.name = self.name or f"{socket.gethostname()}-{os.getpid()}"
