"""What is worked out from the whole catalog, and must not hold a visitor up in a large library."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Generic, TypeVar

from cachefs._agent.reading.view import Revision, View

_PATIENCE = 0.3
"""The seconds that a visitor waits for a newer value, which is enough below some 200,000 files."""

T = TypeVar("T")


class Summary(Generic[T]):
    """A value that follows the catalog. It is computed on a thread of its own, one at a time."""

    def __init__(self, view: View, compute: Callable[[], T]) -> None:
        self._view, self._compute, self._lock = view, compute, threading.Lock()
        self._latest: tuple[Revision, Future[T]] | None = None
        self._good: Future[T] | None = None
        """The last computation that has succeeded."""

    def get(self) -> T:
        """The value for the catalog as it is, or the last one if that takes long to compute."""
        latest = self.renew()
        if self._good is None or wait([latest], _PATIENCE).done:
            return latest.result()
        return self._good.result()

    def renew(self) -> Future[T]:
        """Begin to compute it, unless it is up to date or that is under way."""
        revision = self._view.revision()
        with self._lock:
            if self._latest:
                computed_at, latest = self._latest
                if not latest.done() or (computed_at == revision and not latest.exception()):
                    return latest
            self._latest = revision, (future := Future[T]())
        threading.Thread(target=self._run, args=[future], daemon=True).start()
        return future

    def _run(self, future: Future[T]) -> None:
        try:
            value = self._compute()
        except Exception as error:
            future.set_exception(error)
        else:
            self._good = future
            future.set_result(value)
