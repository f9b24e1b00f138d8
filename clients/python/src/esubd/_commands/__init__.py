"""The operations that are a request and its answer, as both clients offer them."""

from .._caller import Caller
from .._session import Session
from .calls import CallCommands
from .jobs import JobCommands
from .queues import QueueCommands
from .replies import ReplyCommands


class Commands(ReplyCommands, JobCommands, CallCommands, QueueCommands):
    def __init__(self, session: Session) -> None:
        self._session = session
        self._caller = Caller(session)
