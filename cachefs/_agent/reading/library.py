"""The library as a mount, a web server or a program reads it."""

import atexit
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Self

from cachefs._agent.reading.fetcher import Fetcher, Version
from cachefs._agent.reading.guessing import Order
from cachefs._agent.reading.session import Session
from cachefs._agent.reading.small_files import SmallFiles
from cachefs._agent.reading.view import View
from cachefs._base.errors import UsageError
from cachefs._store.entries import name_of


class Library:
    """One cache's `view` of names and `fetcher` of bytes, for any number of threads.

    To read a file, make a `Reader` of `fetcher` and of the version that `latest` gives.
    """

    def __init__(self, folder: Path, timeout: float, orders: Sequence[Order] = ()) -> None:
        """`orders` are those in which programs may walk a folder, besides that of the names."""
        if timeout <= 0:
            raise UsageError("With a timeout of 0 every read would fail; give one like 30s.")
        self.session = Session(folder, timeout)
        self.view = view = View(self.session)
        self.fetcher = Fetcher(self.session, round_trip=lambda: view.freshness.round_trip)
        self._small_files = SmallFiles(self.view, self.fetcher, [name_of, *orders])
        self._process = os.getpid()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def is_of_this_process(self) -> bool:
        """Whether it was made here. One that a fork inherited has no threads, and is left alone."""
        return self._process == os.getpid()

    def latest(self, path: bytes) -> Version | None:
        """The version to read of a file that is being opened. None if there is no such file.

        On a long link it fetches small files at once. `view.latest` is for those who will not read.
        """
        self._small_files.prepare(path)
        return self.view.latest(path)

    def latest_of_small(self, paths: list[bytes]) -> Iterator[Version | None]:
        """Yield `latest` for some small files that will all be read. One request brings them."""
        brought = {} if self.view.is_cut_off else self._small_files.bring(paths)
        for path in paths:
            newest = None if self.view.is_cut_off else brought.get(path)
            yield newest or self.latest(path)

    def keep_fresh(self, on_failure: Callable[[Exception], object]) -> None:
        """Run `View.keep_fresh` on a thread of its own, which calls `on_failure` if it ends."""

        def run() -> None:
            try:
                self.view.keep_fresh()
            except Exception as error:
                on_failure(error)

        threading.Thread(target=run, daemon=True).start()

    def close(self) -> None:
        if self.is_of_this_process:
            self.fetcher.close()
            self.session.close()


_shared: dict[tuple[int, Path, float], Library] = {}
"""The libraries by process, folder and timeout. Inherited ones stay, as they are the parent's."""


def shared_library(folder: Path, timeout: float) -> Library:
    """This process's one `Library` of a cache, which is closed when the program ends."""
    key = os.getpid(), folder, timeout
    if key not in _shared:
        library = Library(folder, timeout)
        if _shared.setdefault(key, library) is library:
            atexit.register(library.close)
    return _shared[key]
