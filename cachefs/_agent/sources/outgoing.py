"""The cache's outgoing segments as a source, so that nothing is unreadable while bytes move."""

from collections.abc import Iterator
from contextlib import suppress

from cachefs._agent.engine.wants import Reach
from cachefs._agent.sources.source import LocalSource, Runs
from cachefs._base.errors import NotHeldError
from cachefs._base.ranges import Ranges
from cachefs._coding.rowset import Portion, RowSet
from cachefs._store.outgoing import Outgoing


class OutgoingSource(LocalSource):
    """Shares of an earlier layout. As with segments, only pinned ones are whole."""

    is_placed = True

    def __init__(self, outgoing: Outgoing) -> None:
        self._outgoing = outgoing

    def held(self, among: Ranges, reach: Reach = Reach.MACHINE) -> Ranges:
        found = self._outgoing.find(among)
        return Ranges.union(it.ranges for it in found if it.tier.pinned) & among

    def take(self, wanted: Ranges, reach: Reach = Reach.MACHINE) -> Iterator[Runs]:
        for segment in (it for it in self._outgoing.find(wanted) if it.tier.pinned):
            with suppress(NotHeldError):
                runs = segment.ranges & wanted
                yield [(start, self._outgoing.read(segment, start, end)) for start, end in runs]
                wanted -= runs

    def portions(self, among: Ranges) -> list[Portion]:
        by_rows: dict[RowSet, list[Ranges]] = {}
        for segment in self._outgoing.find(among):
            by_rows.setdefault(segment.rows, []).append(segment.ranges)
        return [Portion(rows, Ranges.union(held) & among) for rows, held in by_rows.items()]

    def read_rows(self, rows: RowSet, start: int, end: int) -> memoryview:
        left, pieces = Ranges.span(start, end), {}
        for segment in (it for it in self._outgoing.find(left) if it.rows.covers(rows)):
            for run in segment.ranges & left:
                pieces[run] = rows.pick(*run, self._outgoing.read(segment, *run), segment.rows)
            left -= segment.ranges
        if left:
            raise NotHeldError
        return memoryview(b"".join(pieces[run] for run in sorted(pieces)))

    def check(self, suspect: Ranges, right: memoryview | None) -> None:
        for segment in self._outgoing.find(suspect):
            with suppress(NotHeldError):
                self._outgoing.read_checked(segment)
