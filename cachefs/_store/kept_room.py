"""Making room for kept bytes within a cache's budget.

The layout stays as it is, so no other cache is touched. This one leaves out some of its segments,
which the daemon allows for as for any that a cache lacks. They come back with the next fill after
the room is free again.
"""

import os
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from functools import lru_cache
from heapq import heappop, heappush
from typing import NamedTuple

import xxhash

from cachefs._base.ranges import NOTHING, Ranges
from cachefs._base.units import parse_budget
from cachefs._planning.layout.model import Outline, Segment
from cachefs._store.cache import Cache
from cachefs._store.catalog import Catalog
from cachefs._store.entries import FILE
from cachefs._store.holdings import Holdings
from cachefs._store.patterns import Patterns
from cachefs._store.segments import Segments, segment_id

_PARTS = 16
"""The parts of the library for `Room.note_copies`. Few, so that few segments straddle two."""

Free = Callable[[int], int]
"""Frees at least so many bytes of outgoing segments if it can, and returns how many."""


def whole_budget(outline: Outline, user: str) -> int:
    """A user's own budget in bytes, or 0 until a placement has known the user."""
    cohort = outline.seat(user)[0]
    if not (member := cohort.members.get(user)):
        return 0
    return max(parse_budget(member.budget).of(outline.library_bytes), cohort.budget + cohort.recent)


def room_for_segments(cache: Cache, catalog: Catalog, user: str) -> int:
    """What all of a cache's segments may take, outgoing ones too. Call it after `without_room`."""
    outline, recent = catalog.index.outline(), cache.kept.record().recent_room
    if recent is None:
        return outline.seat(user)[0].budget
    return whole_budget(outline, user) - cache.kept.bytes.held().size - recent


class ConfigPin(NamedTuple):
    """The files that the config's `pin` covers: their number, size and stored addresses."""

    files: int = 0
    size: int = 0
    stored: Ranges = NOTHING


def config_pin(catalog: Catalog, pin: tuple[str, ...], never_cache: tuple[str, ...]) -> ConfigPin:
    with catalog.reading():
        version = catalog.epoch, catalog.serial
        return _config_pin(catalog, version, pin, never_cache) if pin else ConfigPin()


@lru_cache(maxsize=4)
def _config_pin(
    catalog: Catalog, version: object, pin: tuple[str, ...], never_cache: tuple[str, ...]
) -> ConfigPin:
    is_pinned, is_barred = Patterns(pin).covers, Patterns(never_cache).covers
    with catalog.reading() as connection:
        rows = connection.execute("SELECT path, address, size FROM files WHERE kind = ?", (FILE,))
        files = [(at, n) for path, at, n in rows if is_pinned(path) and not is_barred(path)]
        stored = catalog.recipes.stored(Ranges((at, at + n) for at, n in files if n))
    return ConfigPin(len(files), sum(n for _, n in files), stored)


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
            outline, pins = catalog.index.outline(), record.pin_list
            ruled = config_pin(catalog, pins.in_layout, pins.never_cache).stored
            self.budget, self._recent = whole_budget(outline, user), outline.recent_room(user)
            self._shares: dict[int, _Share] = {}
            for segment in segments.find(segments.planned()):
                is_whole = segments.cohort.tier[segment.tier].pinned
                is_ruled = is_whole and segment.ranges.overlaps(ruled)
                size = segments.share_size(segment)
                self._shares[segment.id] = _Share(segment, size, is_whole, is_ruled)
            self._tiers = list(segments.cohort.tier)
        self._held = Holdings(cache.folder).ids(catalog, keep=False)
        self._index, self._ruled = catalog.index, ruled
        self._given_up = record.given_up
        self._worth: dict[int, tuple[float, ...]] = {}
        """The rank of each segment that has not been given up, by number. The lowest goes first."""
        self._queue: list[tuple[tuple[float, ...], int]] = []
        """A heap of those ranks, in which outdated ones remain."""
        self._planned_bytes, self._recent_left = 0, self._recent
        self.held_bytes = 0
        """The size of the layout's segments that are here, and have not been set aside."""
        self._user, self._library_bytes = user, outline.library_bytes
        self._copied = self._left_to_others = NOTHING

    @property
    def free(self) -> int:
        """The most bytes that can be kept with what has been set aside."""
        return self.budget - self._planned_bytes - self._recent_left

    @property
    def whole_here(self) -> Ranges:
        """The addresses of the layout's segments that are here with all their rows."""
        here = (it for id_, it in self._shares.items() if it.is_whole and id_ in self._held)
        return Ranges.union(it.segment.ranges for it in here)

    def note_copies(self, copies: Mapping[str, Ranges]) -> None:
        """Take what each neighbour has too, which then goes first. Call `set_aside` after it.

        A pin for all has every holder make room at once. So in each part of the library they stand
        in an order that all know, and the first of them lets go last.
        """
        size, left = self._library_bytes // _PARTS + 1, []
        for user, ranges in copies.items():
            parts = {
                n for start, end in ranges for n in range(start // size, (end - 1) // size + 1)
            }
            ahead = (n for n in parts if _turn(user, n) < _turn(self._user, n))
            left.append(ranges & Ranges((n * size, (n + 1) * size) for n in ahead))
        self._copied, self._left_to_others = Ranges.union(copies.values()), Ranges.union(left)

    def capacity(self, wanted: Ranges) -> int:
        """The most bytes that can be kept, if they are those at `wanted`."""
        staying = (it.size for it in self._shares.values() if self._must_stay(it, wanted))
        return self.budget - sum(staying)

    def set_aside(self, kept: Ranges, to_come: Ranges = NOTHING) -> Ranges:
        """Record what must go for the bytes at `kept` to fit, and return the segments among that.

        The caller removes it. Segments that can still give bytes which are `to_come` go last.
        """
        self._worth, self._queue, self._recent_left = {}, [], self._recent
        self._planned_bytes = self.held_bytes = 0
        needless = []
        for id_, share in self._shares.items():
            if share.is_whole and id_ not in self._held and not share.segment.ranges - kept:
                needless.append(id_)
            else:
                self._rank(share, kept, to_come)
                self._planned_bytes += share.size
                self.held_bytes += share.size * (id_ in self._held)
        self._given_up = Ranges.of(needless)
        self._give_up_for(kept)
        return self._given_up

    def set_aside_more(self, kept: Ranges, added: Ranges, to_come: Ranges) -> Ranges:
        """Go on from `set_aside`, now that `kept` takes in `added`. Return the further segments.

        It looks only at the segments that have any of `added`, and at those that go.
        """
        for id_ in {run[2] for tier in self._tiers for run in self._index.runs(tier, added)}:
            if id_ in self._worth:
                self._rank(self._shares[id_], kept, to_come)
        return self._give_up_for(kept)

    def _rank(self, share: _Share, kept: Ranges, to_come: Ranges) -> None:
        id_, ranges = share.segment.id, share.segment.ranges
        # To give up a segment that is not here costs the link nothing.
        is_here = id_ in self._held and id_ not in self._given_up
        own_part = (own := ranges - kept).size / ranges.size
        at_stake = ((own - it).size / ranges.size for it in (self._copied, self._left_to_others))
        helps = is_here and ranges.overlaps(to_come)
        stays = self._must_stay(share, kept)
        worth = stays, helps, is_here, *at_stake, own_part, share.is_whole, -id_
        self._worth[id_] = worth
        heappush(self._queue, (worth, id_))

    def _give_up_for(self, kept: Ranges) -> Ranges:
        """Give up the least worthy until `kept` fits, record that, and return those segments."""
        found = []
        while kept and kept.size > self.free and (self._queue or self._recent_left):
            worth, id_ = self._queue[0] if self._queue else ((), None)
            if id_ is not None and self._worth.get(id_) != worth:
                heappop(self._queue)
            elif id_ is None or (self._recent_left and self._shares[id_].segment.ranges - kept):
                # Recent blocks come back without a fill.
                self._recent_left = max(0, self._recent_left - (kept.size - self.free))
            else:
                found.append(id_)
                del self._worth[id_]
                self._planned_bytes -= (size := self._shares[id_].size)
                self.held_bytes -= size * (id_ in self._held)
        ids = Ranges.of(found)
        self._given_up, self._held = self._given_up | ids, self._held - ids
        self._kept.change(given_up=self._given_up, recent_room=self._recent_left if kept else None)
        return ids

    def note_written(self, segment: Segment) -> None:
        """A segment that had been given up is back in the cache."""
        self._held |= Ranges.of([segment.id])
        self._given_up -= Ranges.of([segment.id])
        self._kept.change(given_up=self._given_up)

    def _must_stay(self, share: _Share, kept: Ranges) -> bool:
        return share.is_ruled and bool((share.segment.ranges & self._ruled) - kept)


def _turn(user: str, part: int) -> int:
    return xxhash.xxh32_intdigest(f"{part} {user}".encode())


class Unplanned:
    """A cache's segment files that its layout does not have. They go as kept bytes need the room.

    Those that no record describes go first. `free` chooses among the outgoing ones. Without it, as
    when `place` writes the cache, those with whole files go last.
    """

    def __init__(
        self, cache: Cache, segments: Segments, planned: Ranges, free: Free | None
    ) -> None:
        self._segments, self._free = segments, free
        sizes: dict[int, int] = {}
        with suppress(FileNotFoundError), os.scandir(cache.segment_folder) as files:
            for file in files:
                if (id_ := segment_id(file.name)) is not None and id_ not in planned:
                    sizes[id_] = file.stat().st_size
        outgoing = cache.catalog.outgoing.take_stock(planned) if sizes else []
        for it in outgoing:
            sizes.pop(it.id, None)
        self._size = sum(sizes.values()) + sum(it.size for it in outgoing)
        own = [] if free else sorted(outgoing, key=lambda it: not it.tier.pinned)
        self._files = [*((it.id, it.size) for it in own), *sizes.items()]
        """The numbers and sizes of those that it removes itself, from the end."""

    def shrink_to(self, room: int) -> None:
        while self._size > room and self._files:
            id_, size = self._files.pop()
            self._segments.remove([id_])
            self._size -= size
        if self._free and self._size > max(room, 0):
            self._size -= self._free(self._size - room)


def without_room(cache: Cache, catalog: Catalog, user: str) -> Ranges:
    """The segments that a fill is to leave out. Call it before each sweep, with the fill lock."""
    record = cache.kept.record()
    if not (kept := cache.kept.bytes.held()) and record.recent_room is None:
        return NOTHING
    return Room(cache, catalog, user).set_aside(kept)
