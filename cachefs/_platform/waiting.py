"""Waiting for sockets, pipes and other threads, and a clock that counts a machine's sleep."""

import select
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

PIPE_CHUNK = select.PIPE_BUF
"""The most bytes that a pipe takes in one piece, unmixed with those of other writers."""

_CLOCK_BOOTTIME = 7  # Linux's number, which not every build has a name for.


class _HasDescriptor(Protocol):
    """A socket, a file or a `Wakeup`."""

    def fileno(self) -> int: ...


_Waitables = Sequence[int | _HasDescriptor]


def uptime() -> float:
    """Seconds that, unlike `time.monotonic`, go on while the machine is suspended."""
    return time.clock_gettime(_CLOCK_BOOTTIME)


def wait_ready(seconds: float | None, *, read: _Waitables = (), write: _Waitables = ()) -> bool:
    """Wait until one of `read` can be read or one of `write` written, or has ended.

    Return False if the time was up first. With None there is no limit.
    """
    return bool(which_ready(seconds, read=read, write=write))


def which_ready(seconds: float | None, *, read: _Waitables, write: _Waitables) -> set[int]:
    """Like `wait_ready`, but return the descriptors of those that are ready."""
    seconds = None if seconds is None else max(0.0, seconds)
    if not hasattr(select, "poll"):  # Second best, since it takes no descriptor above 1023.
        readable, writable, _ = select.select(read, write, [], seconds)
        return {it if isinstance(it, int) else it.fileno() for it in readable + writable}
    poller = select.poll()
    for each in (*read, *write):
        poller.register(each, select.POLLIN * (each in read) | select.POLLOUT * (each in write))
    return {found for found, _ in poller.poll(None if seconds is None else seconds * 1000)}


class Wakeup:
    """Lets any thread end another's `wait_ready`, which has this among what it reads.

    It stays readable from `set` until `clear`, so the waiter clears it before it looks for work.
    """

    def __init__(self) -> None:
        self._reader, self._writer = socket.socketpair()
        self._reader.setblocking(False)
        self._writer.setblocking(False)

    def fileno(self) -> int:
        return self._reader.fileno()

    def set(self) -> None:
        """Wake whoever waits. It never blocks, and does nothing after `close`."""
        with suppress(OSError):
            self._writer.send(b"\0")

    def clear(self) -> None:
        with suppress(BlockingIOError):
            self._reader.recv(4096)

    def close(self) -> None:
        self._writer.close()
        self._reader.close()
