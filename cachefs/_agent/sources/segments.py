"""The cache's segments as a source."""

from collections.abc import Iterator
from contextlib import suppress

from cachefs._agent.engine.wants import Reach
from cachefs._agent.sources.source import STEP, LocalSource, Runs
from cachefs._base.buffers import uncleared
from cachefs._base.errors import NotHeldError
from cachefs._base.ranges import NOTHING, Ranges
from cachefs._coding.rowset import Portion, RowSet
from cachefs._coding.tier import Tier
from cachefs._store.cache import Cache
from cachefs._store.outgoing import rows_of
from cachefs._store.shares import contradicted


class SegmentSource(LocalSource):
    """The user's shares. Only pinned ones are whole; neighbours can use rows of the others too.

    Those of coded placement are XORs, and of no use but for decoding.
    """

    is_placed = True

    def __init__(self, cache: Cache, user: str) -> None:
        self._cache, self.segments = cache, cache.segments(user)
        self._tiers = [tier for tier in self.segments.cohort.tiers if not tier.shifts]
        self._pinned = next((tier for tier in self._tiers if tier.pinned), None)

    def held(self, among: Ranges, reach: Reach = Reach.MACHINE) -> Ranges:
        if not (self._pinned and among):
            return NOTHING
        return self.segments.addresses(self._pinned, among, self._cache.held())

    def take(self, wanted: Ranges, reach: Reach = Reach.MACHINE) -> Iterator[Runs]:
        while wanted and self._pinned:
            step, runs = wanted.front(STEP), []
            for start, end in step:
                with suppress(NotHeldError):
                    data = uncleared(end - start)
                    self.segments.read_share(self._pinned, start, end, data)
                    runs.append((start, data))
            wanted -= step
            yield runs

    def portions(self, among: Ranges) -> Iterator[Portion]:
        ids = self._cache.held()
        for tier in self._tiers:
            if held := self.segments.addresses(tier, among, ids):
                yield Portion(self._rows(tier), held)

    def read_rows(self, rows: RowSet, start: int, end: int) -> memoryview:
        for tier in self._tiers:
            if (own := self._rows(tier)).covers(rows):
                with suppress(NotHeldError):
                    share = uncleared(own.size(start, end))
                    self.segments.read_share(tier, start, end, share)
                    return rows.pick(start, end, share, own)
        raise NotHeldError

    def check(self, suspect: Ranges, right: memoryview | None) -> None:
        segments, held = self.segments, self._cache.held()
        ids = [segment.id for tier in self._tiers for segment in segments.holding(tier, suspect)]
        damaged = {id_ for id_ in ids if id_ in held and not segments.is_sound(id_)}
        if right is not None:
            damaged |= contradicted(segments, suspect.start, right)
        segments.remove(damaged)

    def close(self) -> None:
        self.segments.close()

    def _rows(self, tier: Tier) -> RowSet:
        return rows_of(tier, self.segments.slot)
