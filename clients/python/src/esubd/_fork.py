"""Parting a forked child from what its parent had set up."""

import os
import socket
import weakref
from typing import Protocol


class Heir(Protocol):
    def forked(self) -> None:
        """Runs in the child, where no other thread is left and any lock may be held for ever."""


_heirs: weakref.WeakValueDictionary[int, Heir] = weakref.WeakValueDictionary()


def watch(heir: Heir) -> None:
    _heirs[id(heir)] = heir


def disown(descriptor: int) -> None:
    """Lets go of the parent's connection without a word on it.

    The number stays taken, by a dead socket, since its holders may yet use or close it.
    """
    if descriptor >= 0:
        with socket.socket(socket.AF_UNIX) as dead:
            os.dup2(dead.fileno(), descriptor, inheritable=False)


def _in_child() -> None:
    for heir in list(_heirs.values()):
        heir.forked()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_child)
