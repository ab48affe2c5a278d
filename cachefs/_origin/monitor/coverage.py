"""How much of the library some users' caches hold between them, in bytes and in whole files."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from cachefs._base.ranges import EVERYTHING, NOTHING, Ranges
from cachefs._origin.library.catalog import OriginCatalog
from cachefs._planning.layout.coverage import Coverage
from cachefs._planning.layout.model import CohortOutline
from cachefs._planning.layout.sites import fewest_copies, held_between


class Holding(NamedTuple):
    """One cache: the numbers of its segments, and the addresses that it keeps beside those."""

    segments: Ranges
    kept: Ranges = NOTHING


class Covered(NamedTuple):
    """What some caches hold. To compare two is to compare their whole files first."""

    files: int
    bytes: int


def covered(catalog: OriginCatalog, caches: Mapping[str, Holding]) -> Covered:
    with catalog.reading():
        version = catalog.epoch, catalog.serial
        return _covered(catalog, version, tuple(caches.items())) if caches else Covered(0, 0)


def copies(catalog: OriginCatalog, users: tuple[str, ...]) -> int:
    """The fewest of some users' full caches that hold any one byte."""
    with catalog.reading():
        return _copies(catalog, (catalog.epoch, catalog.serial), users)


class _Library:
    """One version of a catalog, read once for any number of questions. It is a `LayoutView`."""

    def __init__(self, catalog: OriginCatalog) -> None:
        import numpy as np  # A home without neighbours need not load it.

        self._index, self._files = catalog.index, catalog.totals()[0]
        self._coverage: dict[int, Coverage] = {}
        recipe = catalog.recipes.covering(EVERYTHING)
        own = np.fromiter(((at, at + n) for _, at, n in catalog.extents()), (np.int64, 2))
        self._starts, self._ends = own[np.argsort(own[:, 0])].T
        self._recipe = recipe
        self._own = Ranges.ascending(zip(self._starts.tolist(), self._ends.tolist(), strict=True))
        self.live = recipe.stored(self._own)

    def seat(self, user: str) -> tuple[CohortOutline, int]:
        return self._index.seat(user)

    def coverage(self, user: str, addresses: Ranges) -> Coverage:
        if (cohort := self.seat(user)[0].tiers[0].id) not in self._coverage:
            self._coverage[cohort] = self._index.coverage(user, self.live)
        return self._coverage[cohort]

    def ranges_of(self, user: str, segment_ids: Ranges) -> dict[int, Ranges]:
        return self._index.ranges_of(user, segment_ids)

    def whole_files(self, stored: Ranges) -> int:
        """How many files lie wholly within some addresses. Empty ones always do."""
        import numpy as np

        runs = np.array([(-1, -1), *self._recipe.having(stored)], np.int64)
        ends = runs[np.searchsorted(runs[:, 0], self._starts, side="right") - 1, 1]
        return self._files - int(np.count_nonzero(ends < self._ends))

    def repeated(self, stored: Ranges) -> int:
        """The further bytes of files that some addresses stand for, since files share them."""
        return (self._recipe.having(stored) & self._own).size - stored.size


# These take time in proportion to the library, and the monitor asks again and again.


@lru_cache(maxsize=1024)
def _covered(
    catalog: OriginCatalog, version: object, caches: tuple[tuple[str, Holding], ...]
) -> Covered:
    library, segments = _library(catalog, version), {u: it.segments for u, it in caches}
    kept = Ranges.union(it.kept for _, it in caches) & library.live
    held = held_between(library, segments, library.live - kept, segments)
    whole = held.whole | kept
    return Covered(library.whole_files(whole), held.size + kept.size + library.repeated(whole))


@lru_cache(maxsize=64)
def _copies(catalog: OriginCatalog, version: object, users: tuple[str, ...]) -> int:
    library = _library(catalog, version)
    return fewest_copies(library, users, library.live)


@lru_cache(maxsize=1)
def _library(catalog: OriginCatalog, version: object) -> _Library:
    return _Library(catalog)
