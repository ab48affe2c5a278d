"""Sending a large file to the disk while it arrives, so that its last flush has little to do."""

import os
import threading

from cachefs._base.units import KIB, MIB

_START_FROM = 256 * KIB
_FLUSH_EVERY = 8 * MIB


class Writeback:
    """Flushes in the background, one file at a time. For one thread."""

    def __init__(self) -> None:
        self._unflushed = 0
        self._thread: threading.Thread | None = None
        self._failures: dict[str, OSError] = {}

    def wrote(self, name: str, descriptor: int, offset: int, size: int) -> None:
        if size < _START_FROM:
            return
        # On pages that are still dirty this only starts the write, into the disk's own cache.
        os.posix_fadvise(descriptor, offset, size, os.POSIX_FADV_DONTNEED)
        self._unflushed += size
        if self._unflushed >= _FLUSH_EVERY and not (self._thread and self._thread.is_alive()):
            self._unflushed = 0
            self._thread = threading.Thread(target=self._flush, args=(name, os.dup(descriptor)))
            self._thread.start()

    def failures(self) -> dict[str, OSError]:
        """By name, those since the last call, once the flush that is under way has ended.

        Linux reports a failed write to one flush only, so a later one would seem to succeed.
        """
        if self._thread:
            self._thread.join()
        failures, self._failures = self._failures, {}
        return failures

    def _flush(self, name: str, descriptor: int) -> None:
        try:
            try:
                os.fdatasync(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            self._failures[name] = error
