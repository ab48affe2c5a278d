"""Locks between processes. Each lasts until its descriptor is closed, or its process dies.

A child of `os.fork` has no part in the locks on what is opened here.
"""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cachefs._platform.files import NO_LINK, opened
from cachefs._platform.owners import give_to_owner
from cachefs._platform.processes import on_fork

_lockable: set[int] = set()
"""The open descriptors of `_opened_to_lock`."""


@contextmanager
def lock_file(path: Path) -> Iterator[int]:
    """Open a file to lock, making it if need be."""
    with _opened_to_lock(path, os.O_RDWR | os.O_CREAT | NO_LINK) as descriptor:
        if os.fstat(descriptor).st_nlink == 1:
            give_to_owner(descriptor, path.parent)
        yield descriptor


@contextmanager
def locked(path: Path, *, wait: bool = True) -> Iterator[None]:
    """Hold the lock of a `lock_file`. Without `wait`, raises BlockingIOError if it is taken."""
    with lock_file(path) as descriptor:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield


@contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Wait for the lock of a folder, and hold it. This writes nothing there."""
    with _opened_to_lock(folder, os.O_RDONLY) as descriptor:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def try_lock(descriptor: int, *, shared: bool = False) -> bool:
    """Take the lock, or return False at once."""
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def lock_soon(descriptor: int, patience: float = 1.0) -> bool:
    """Take the exclusive lock, or return False after `patience` seconds.

    It waits because `is_locked` holds the lock for an instant.
    """
    deadline = time.monotonic() + patience
    while not try_lock(descriptor):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def is_locked(path: Path) -> bool:
    """Whether someone holds the file's exclusive lock. False if it cannot be opened."""
    with suppress(OSError), _opened_to_lock(path, os.O_RDONLY) as descriptor:
        return not try_lock(descriptor, shared=True)
    return False


@contextmanager
def _opened_to_lock(path: Path, flags: int) -> Iterator[int]:
    with opened(path, flags) as descriptor:
        _lockable.add(descriptor)
        try:
            yield descriptor
        finally:
            with suppress(OSError):  # A child has a copy if it was forked just as this was opened.
                fcntl.flock(descriptor, fcntl.LOCK_UN)
            _lockable.discard(descriptor)


def _drop_inherited() -> None:
    """Keep a child from holding its parent's locks after that has died. The numbers stay in use."""
    with opened(os.devnull, os.O_RDONLY) as nothing:
        while _lockable:
            os.dup2(nothing, _lockable.pop(), inheritable=False)


on_fork(in_child=_drop_inherited)
