"""Making room for kept bytes within a cache's budget.

The layout stays as it is, so no other cache is touched. This one leaves out some of its segments,
which the daemon allows for as for any that a cache lacks. They come back with the next fill after
the room is free again.
"""

from contextlib import closing
from functools import lru_cache
from typing import NamedTuple

from cachefs._base.ranges import NOTHING, Ranges
from cachefs._base.units import parse_budget
from cachefs._planning.layout.model import Outline, Segment
from cachefs._store.cache import Cache
from cachefs._store.catalog import Catalog
from cachefs._store.holdings import Holdings
from cachefs._store.patterns import Patterns
from cachefs._store.segments import Segments


def whole_budget(outline: Outline, user: str) -> int:
    """A user's own budget in bytes, or 0 until a placement has known the user."""
    cohort = outline.seat(user)[0]
    if not (member := cohort.members.get(user)):
        return 0
    return max(parse_budget(member.budget).of(outline.library_bytes), cohort.budget + cohort.recent)


def matching(catalog: Catalog, patterns: tuple[str, ...]) -> Ranges:
    """The stored addresses of the files that some patterns cover."""
    with catalog.reading():
        return (
            _matching(catalog, (catalog.epoch, catalog.serial), patterns) if patterns else NOTHING
        )


@lru_cache(maxsize=4)
def _matching(catalog: Catalog, version: object, patterns: tuple[str, ...]) -> Ranges:
    covers = Patterns(patterns).covers
    with catalog.reading() as connection:
        files = connection.execute("SELECT path, address, address + size FROM files WHERE size > 0")
        return catalog.recipes.stored(Ranges((at, end) for path, at, end in files if covers(path)))


class _Share(NamedTuple):
    """One segment of the user's layout, and the room that it takes."""

    segment: Segment
    size: int
    is_whole: bool
    """Whether the cache has all of its rows."""
    is_ruled: bool
    """Whether it has files of the config's `pin`."""


class Room:
    """One cache's budget, under the layout that `catalog` has now. It needs the fill lock."""

    def __init__(self, cache: Cache, catalog: Catalog, user: str) -> None:
        self._kept, record = cache.kept, cache.kept.record()
        with catalog.reading(), closing(Segments(cache.segment_folder, catalog, user)) as segments:
            outline, ruled = catalog.index.outline(), matching(catalog, record.pin_list.in_layout)
            self.budget, self._recent = whole_budget(outline, user), outline.recent_room(user)
            self._shares = []
            for segment in segments.find(segments.planned()):
                is_whole = segments.cohort.tier[segment.tier].pinned
                is_ruled = is_whole and segment.ranges.overlaps(ruled)
                self._shares.append(
                    _Share(segment, segments.share_size(segment), is_whole, is_ruled)
                )
        self._held = Holdings(cache.folder).ids(catalog, keep=False)
        self._ruled = ruled
        self.free = 0
        """The most bytes that can be kept with what was last set aside."""

    def capacity(self, wanted: Ranges) -> int:
        """The most bytes that can be kept, if they are those at `wanted`."""
        return self.budget - sum(it.size for it in self._shares if self._must_stay(it, wanted))

    def set_aside(self, kept: Ranges, to_come: Ranges = NOTHING) -> Ranges:
        """Record what must go for the bytes at `kept` to fit, and return the segments among that.

        The caller removes it. Segments that can still give bytes which are `to_come` go last.
        """
        before = self._kept.record().given_up

        def worth(share: _Share) -> tuple[object, ...]:
            id_, ranges = share.segment.id, share.segment.ranges
            # To give up a segment that is not here costs the link nothing.
            is_here = id_ in self._held and id_ not in before
            own_part = (ranges - kept).size / ranges.size
            helps = is_here and ranges.overlaps(to_come)
            return self._must_stay(share, kept), helps, is_here, own_part, share.is_whole, -id_

        shares = sorted(self._shares if kept else (), key=worth)
        excess = sum(it.size for it in self._shares) + self._recent + kept.size - self.budget
        recent, given_up = self._recent, []
        for share in shares:
            is_spare = not share.segment.ranges - kept
            if not is_spare and excess > 0:  # Recent blocks come back without a fill.
                taken = min(recent, excess)
                recent, excess = recent - taken, excess - taken
            if excess > 0 or (is_spare and share.is_whole and share.segment.id not in self._held):
                given_up.append(share.segment.id)
                excess -= share.size
        if kept and excess > 0:
            recent, excess = max(0, recent - excess), max(0, excess - recent)
        self.free = kept.size - excess
        ids = Ranges.of(given_up)
        self._kept.change(given_up=ids, recent_room=recent if kept else None)
        self._held -= ids
        return ids

    def note_written(self, segment: Segment) -> None:
        """A segment that had been given up is back in the cache."""
        self._held |= Ranges.of([segment.id])
        self._kept.change(given_up=self._kept.record().given_up - Ranges.of([segment.id]))

    def _must_stay(self, share: _Share, kept: Ranges) -> bool:
        return share.is_ruled and bool((share.segment.ranges & self._ruled) - kept)


def without_room(cache: Cache, catalog: Catalog, user: str) -> Ranges:
    """The segments that a fill is to leave out. Call it before each sweep, with the fill lock."""
    record = cache.kept.record()
    if not (kept := cache.kept.bytes.held()) and record.recent_room is None:
        return NOTHING
    return Room(cache, catalog, user).set_aside(kept)
