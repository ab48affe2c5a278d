"""A local cache's old pinned segments, which stay readable while `place` writes the new ones."""

from contextlib import suppress

from cachefs._base.ranges import NOTHING, Ranges
from cachefs._planning.layout.model import Segment
from cachefs._store.cache import Cache
from cachefs._store.database import DamagedDatabaseError
from cachefs._store.outgoing import OutgoingSegment
from cachefs._store.segments import Segments


class Leftovers:
    """The pinned segments that have left a cache's layout. Each goes when its room is needed.

    A placement that is killed or runs out of time so leaves the files that they hold whole. The
    caller holds the cache's fill lock. `room` is for all of its segments.
    """

    def __init__(self, segments: Segments, found: list[OutgoingSegment], room: int) -> None:
        self._segments, self._files = segments, [it for it in found if it.tier.pinned]
        self._spare = room - sum(it.size for it in self._files)

    @classmethod
    def of(
        cls, cache: Cache, segments: Segments, planned: Ranges, epoch: bytes, room: int
    ) -> "Leftovers":
        """Find them by the cache's own catalog, which still has the layout that they were in."""
        with suppress(DamagedDatabaseError):  # The placement replaces it later.
            if cache.version()[0] == epoch:
                return cls(segments, cache.catalog.outgoing.take_stock(planned), room)
        return cls(segments, [], room)

    @property
    def ids(self) -> Ranges:
        return Ranges.of(it.id for it in self._files)

    def count(self, held: Ranges) -> None:
        """Allow for the segments that the sweep has left."""
        for segment in self._segments.find(held) if self._files else ():
            self._spare -= self._segments.share_size(segment)
        self._free(NOTHING)

    def make_room(self, segment: Segment) -> None:
        if self._files:
            self._spare -= self._segments.share_size(segment)
            self._free(segment.ranges)

    def remove_all(self) -> None:
        self._segments.remove(it.id for it in self._files)
        self._files = []

    def _free(self, coming: Ranges) -> None:
        """Come under the budget, first with the segments whose bytes are `coming` again."""
        if self._spare < 0:
            self._files.sort(key=lambda it: not it.ranges.overlaps(coming))
        while self._spare < 0 and self._files:
            self._segments.remove([(old := self._files.pop(0)).id])
            self._spare += old.size
