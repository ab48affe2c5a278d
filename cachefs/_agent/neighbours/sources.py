"""What this machine can give, by address. Whoever takes it checks it, so nothing here does."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING

from cachefs._base.buffers import uncleared
from cachefs._base.errors import CachefsError, NotHeldError
from cachefs._base.ranges import Ranges
from cachefs._coding.rowset import ALL_ROWS, Portion, RowSet
from cachefs._coding.tier import Tier
from cachefs._store.cache import Cache
from cachefs._store.carried import CarriedCopy
from cachefs._store.recent import Hashed, RecentBlocks
from cachefs._store.shares import contradicted

if TYPE_CHECKING:
    from cachefs._coding.array import Rows


class Source(ABC):
    """Bytes under the addresses of the cache's catalog. For one thread, and for a few seconds."""

    @abstractmethod
    def portions(self, among: Ranges) -> Iterable[Portion]:
        """What it has of some addresses."""

    @abstractmethod
    def read_rows(self, rows: RowSet, start: int, end: int) -> memoryview:
        """Some rows of a run, packed. Raises `NotHeldError`."""

    def version(self) -> int:
        """Changes when it has gained so much that neighbours should look again."""
        return 0

    def check(self, suspect: Ranges, right: memoryview | None) -> None:  # noqa: B027 - optional
        """A run has proved wrong: drop what is damaged there, or differs from the `right` bytes."""

    def close(self) -> None:  # noqa: B027 - optional
        """Release open files."""


class WholeSource(Source):
    """A source that has all rows of whatever it has."""

    @abstractmethod
    def held(self, among: Ranges) -> Ranges:
        """Those of some addresses that it has."""

    @abstractmethod
    def read(self, address: int, out: memoryview) -> None:
        """Fill `out` with the bytes from `address` on. Raises `NotHeldError`."""

    def portions(self, among: Ranges) -> Iterable[Portion]:
        return [Portion(ALL_ROWS, held)] if (held := self.held(among)) else []

    def read_rows(self, rows: RowSet, start: int, end: int) -> memoryview:
        if self.held(run := Ranges.span(start, end)) != run:
            raise NotHeldError
        self.read(start, data := memoryview(bytearray(end - start)))
        return rows.pick(start, end, data)


class SegmentSource(Source):
    """The user's shares. Those of coded placement are XORs, and of no use to others."""

    def __init__(self, cache: Cache, user: str) -> None:
        self._cache, self._segments = cache, cache.segments(user)
        self._tiers = [tier for tier in self._segments.cohort.tiers if not tier.shifts]

    def portions(self, among: Ranges) -> Iterator[Portion]:
        ids = self._cache.held()
        for tier in self._tiers:
            if held := self._segments.addresses(tier, among, ids):
                yield Portion(self._rows(tier), held)

    def read_rows(self, rows: RowSet, start: int, end: int) -> memoryview:
        for tier in self._tiers:
            if (own := self._rows(tier)).covers(rows):
                with suppress(NotHeldError):
                    share = uncleared(own.size(start, end))
                    self._segments.read_share(tier, start, end, share)
                    return rows.pick(start, end, share, own)
        raise NotHeldError

    def check(self, suspect: Ranges, right: memoryview | None) -> None:
        segments, held = self._segments, self._cache.held()
        ids = [segment.id for tier in self._tiers for segment in segments.holding(tier, suspect)]
        damaged = {id_ for id_ in ids if id_ in held and not segments.is_sound(id_)}
        if right is not None:
            damaged |= contradicted(segments, suspect.start, right)
        segments.remove(damaged)

    def close(self) -> None:
        self._segments.close()

    def _rows(self, tier: Tier) -> RowSet:
        return _as_set(self._segments.rows(tier))


@lru_cache(maxsize=64)
def _as_set(rows: "Rows") -> RowSet:
    return RowSet.of(rows.tier.cell, rows.mask)


class CarriedSource(WholeSource):
    """The copy of the library that `agent sync --from` named, while its disk is here."""

    def __init__(self, copy: CarriedCopy) -> None:
        self._copy = copy

    def held(self, among: Ranges) -> Ranges:
        return self._copy.held(among)

    def version(self) -> int:
        return self._copy.matched_at()

    def read(self, address: int, out: memoryview) -> None:
        if self._copy.read(address, out).size < len(out):
            raise NotHeldError

    def close(self) -> None:
        self._copy.close()


class RecentSource(WholeSource):
    """The blocks that were delivered lately. A damaged store has none; a `get` replaces it."""

    def __init__(self, recent: RecentBlocks) -> None:
        self._recent = recent

    def held(self, among: Ranges) -> Ranges:
        return among & Ranges((b.address, b.address + b.size) for b, _ in self._find(among))

    def read(self, address: int, out: memoryview) -> None:
        end, reached = address + len(out), address
        for hashed in self._find(Ranges.span(address, end)):
            low, data = hashed.block.address, None
            with suppress(CachefsError, OSError):
                if low <= reached and (data := self._recent.read(hashed)) is None:
                    self._recent.drop_if_damaged([hashed])
            if data is None:
                break
            piece = memoryview(data)[reached - low : end - low]
            out[reached - address : reached - address + len(piece)] = piece
            reached += len(piece)
        if reached < end:
            raise NotHeldError

    def _find(self, among: Ranges) -> list[Hashed]:
        with suppress(CachefsError):
            return self._recent.find(among)
        return []


def sources_of(cache: Cache, user: str) -> list[Source]:
    """Everything that a cache folder offers now, the quickest first."""
    sources: list[Source] = [RecentSource(cache.recent), SegmentSource(cache, user)]
    if copy := CarriedCopy.of(cache):
        sources.append(CarriedSource(copy))
    return sources
