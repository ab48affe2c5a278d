"""The files that a cache keeps whole, as a source."""

from collections.abc import Iterator
from contextlib import suppress

from cachefs._agent.engine.wants import Reach
from cachefs._agent.sources.source import STEP, LocalSource, Runs, addresses_of
from cachefs._base.errors import CachefsError
from cachefs._base.progress import log
from cachefs._base.ranges import Ranges
from cachefs._base.units import format_size
from cachefs._store.kept import Kept


class KeptSource(LocalSource):
    """The bytes of `cachefs pin` and `agent keep`. The next update replaces what is damaged."""

    is_placed = True

    def __init__(self, kept: Kept) -> None:
        self._kept, self._bytes = kept, kept.bytes

    def held(self, among: Ranges, reach: Reach = Reach.MACHINE) -> Ranges:
        return self._bytes.held(among)

    def take(self, wanted: Ranges, reach: Reach = Reach.MACHINE) -> Iterator[Runs]:
        while wanted:
            step = wanted.front(STEP)
            wanted -= step
            runs = list(self._bytes.read(step))
            self.check(step - addresses_of(runs), None)
            yield runs

    def check(self, suspect: Ranges, right: memoryview | None) -> None:
        with suppress(CachefsError, OSError):
            if damaged := self._bytes.damaged_among(suspect):
                log.warning("Removing %s of damaged kept files.", format_size(damaged.size))
                self._bytes.forget(damaged)

    def version(self) -> int:
        return self._kept.version()

    def close(self) -> None:
        self._bytes.close()
