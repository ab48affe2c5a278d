"""The blobs that this agent has taken over the link for its site. They lie only in memory."""

import threading
from collections import deque
from collections.abc import Callable

from cachefs._base.records import Bytes
from cachefs._protocol.relays import BUFFER_SIZE


class GoneError(Exception):
    """A blob has left the buffer, or will never reach it."""


class RelayBuffer:
    """The latest blobs of one request, by their numbers. For any number of threads."""

    def __init__(self) -> None:
        self.progress: Callable[[], int] = lambda: 0
        """Gives a number that grows while bytes are arriving over the link."""
        self._changed = threading.Condition()
        self._request, self._is_open = "", False
        self._blobs = deque[Bytes | None]()
        """The last of the request's `_count` blobs. None stands for one that was lost."""
        self._count = self._size = 0

    def begin(self, request_id: str) -> None:
        """Drop all blobs, since the daemon knows only those of the open request."""
        with self._changed:
            self._request, self._is_open = request_id, True
            self._blobs.clear()
            self._count = self._size = 0
            self._changed.notify_all()

    def end(self) -> None:
        """No more blobs will come, so nobody should wait for one."""
        with self._changed:
            self._is_open = False
            self._changed.notify_all()

    def add(self, blob: Bytes | None) -> None:
        with self._changed:
            self._blobs.append(blob)
            self._count, self._size = self._count + 1, self._size + len(blob or b"")
            while self._size > BUFFER_SIZE and len(self._blobs) > 1:
                self._size -= len(self._blobs.popleft() or b"")
            self._changed.notify_all()

    def get(self, request_id: str, number: int, wait: float) -> Bytes | None:
        """The blob, or None if it is still on its way after `wait` seconds. Raises `GoneError`."""

        def is_to_come() -> bool:
            return request_id == self._request and self._is_open and number >= self._count

        with self._changed:
            if not self._changed.wait_for(lambda: not is_to_come(), wait):
                return None
            is_kept = request_id == self._request and 0 < self._count - number <= len(self._blobs)
            if not is_kept or (blob := self._blobs[number - self._count]) is None:
                raise GoneError
            return blob
