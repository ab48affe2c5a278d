"""Recipes: where the bytes of a version that borrows from older ones are stored.

Every version has a run of addresses of its own, which names it. A recipe maps those to *stored*
addresses, which are what layouts, segments and blobs hold. No stored address has a recipe itself,
so one step is always enough. An address that no recipe covers is its own stored address.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from cachefs._base.errors import FormatError
from cachefs._base.memo import cached_property
from cachefs._base.ranges import END, Ranges
from cachefs._base.records import Bytes, dump, load
from cachefs._base.units import MIB

MOST_RUNS = 100_000
"""The most runs in one version's recipe."""
ZONE = 4 * MIB
"""Runs are found from their stored addresses by zones of this size, since they may overlap."""
_LONGEST_RUN_RECORD = 18


class Run(NamedTuple):
    """The `size` bytes from `address` on, which are those stored from `stored` on."""

    address: int
    size: int
    stored: int

    @property
    def end(self) -> int:
        return self.address + self.size

    @property
    def source(self) -> tuple[int, int]:
        """The start and end of its stored addresses."""
        return self.stored, self.stored + self.size

    @property
    def zones(self) -> range:
        return zones_of(*self.source)

    def cut(self, start: int, end: int) -> "Run":
        """The part between two of its own addresses."""
        start = max(start, self.address)
        return Run(start, min(end, self.end) - start, self.stored + start - self.address)


def zones_of(start: int, end: int) -> range:
    return range(start // ZONE, (end - 1) // ZONE + 1)


class Recipe:
    """The runs of one version, or of any number of versions together. It is immutable."""

    def __init__(self, runs: Iterable[Run] = ()) -> None:
        """The runs' own addresses must not overlap. Runs that continue each other are joined."""
        self.runs: list[Run] = []
        for run in sorted(runs):
            last = self.runs[-1] if self.runs else None
            if last and (last.end, last.stored + last.size) == (run.address, run.stored):
                self.runs[-1] = Run(last.address, last.size + run.size, last.stored)
            else:
                self.runs.append(run)

    def __bool__(self) -> bool:
        return bool(self.runs)

    @cached_property
    def covered(self) -> Ranges:
        """The addresses whose bytes are stored elsewhere."""
        return Ranges.ascending((run.address, run.end) for run in self.runs)

    def within(self, start: int, end: int) -> Iterator[Run]:
        """Yield runs for all the addresses from `start` to `end`, covered or not, in order."""
        index = bisect_right(self.runs, start, key=lambda run: run.end)
        while start < end:
            run = self.runs[index] if index < len(self.runs) else Run(end, 0, end)
            if start < run.address:
                run = Run(start, run.address - start, start)
            else:
                index += 1
            yield (run := run.cut(start, end))
            start = run.end

    def only(self, ranges: Ranges) -> "Recipe":
        """The same recipe for just some addresses."""
        return Recipe(run for span in ranges & self.covered for run in self.within(*span))

    def stored(self, ranges: Ranges) -> Ranges:
        """Where the bytes at some addresses are stored."""
        if not (self.runs and (borrowed := ranges & self.covered)):
            return ranges
        runs = (run for span in borrowed for run in self.within(*span))
        return (ranges - borrowed) | Ranges(run.source for run in runs)

    def borrowing(self, stored: Ranges) -> Iterator[Run]:
        """Yield the parts of runs that borrow any of some stored addresses."""
        for zone in self._zones_in(stored):
            here = stored.clip(zone * ZONE, (zone + 1) * ZONE)
            for run in self._by_zone[zone]:
                for start, end in here.clip(*run.source):
                    yield Run(run.address + start - run.stored, end - start, start)

    def inverse(self, stored: Ranges) -> "Recipe":
        """Runs the other way: from each of some stored addresses to one that borrows it, if any."""
        runs, reached = [], 0
        for run in sorted(self.borrowing(stored), key=lambda run: (run.stored, -run.size)):
            if (end := run.stored + run.size) > reached:
                runs.append(Run(run.stored, run.size, run.address).cut(reached, end))
                reached = end
        return Recipe(runs)

    def having(self, stored: Ranges) -> Ranges:
        """All the addresses that have the bytes at `stored`: those, and whichever borrow them."""
        if not self.runs:
            return stored
        return stored | Ranges((run.address, run.end) for run in self.borrowing(stored))

    def spread(self, runs: list[tuple[int, memoryview]]) -> list[tuple[int, memoryview]]:
        """Return the bytes of disjoint runs under each address that borrows them."""
        given = sorted(runs, key=lambda run: run[0])
        starts, spread = [address for address, _ in given], []
        for run in self.borrowing(Ranges((at, at + len(data)) for at, data in given)):
            address, stored, index = run.address, run.stored, bisect_right(starts, run.stored) - 1
            while address < run.end:
                data = given[index][1][stored - starts[index] :][: run.end - address]
                spread.append((address, data))
                address, stored, index = address + len(data), stored + len(data), index + 1
        return spread

    def encode(self) -> bytes:
        """The stored form of runs without gaps: a size and a step for each.

        Borrowed and new runs mostly take turns, so a step counts from the run before the last.
        """
        ends, numbers = [self.runs[0].address] * 2, list[int]()
        for run in self.runs:
            numbers += (run.size, run.stored - ends[-2])
            ends.append(run.stored + run.size)
        return dump(numbers)

    @classmethod
    def decode(cls, data: Bytes, address: int, size: int) -> "Recipe":
        """Invert `encode` for `size` bytes from `address` on. Raises `FormatError`."""
        if len(data) > MOST_RUNS * _LONGEST_RUN_RECORD + 5:
            raise FormatError(f"A recipe is over the limit of {MOST_RUNS:,} runs.")
        numbers, end = load(data, list[int], "A recipe"), address + size
        ends, runs = [address] * 2, list[Run]()
        for length, step in zip(numbers[::2], numbers[1::2], strict=False):
            runs.append(Run(runs[-1].end if runs else address, length, ends[-2] + step))
            ends.append(runs[-1].stored + length)
        is_whole = 0 < len(numbers) == 2 * len(runs) <= 2 * MOST_RUNS and runs[-1].end == end
        if not is_whole or any(
            run.size < 1
            or not 0 <= run.stored <= END - run.size
            or address - run.size < run.stored < end
            for run in runs
        ):
            raise FormatError("A recipe does not describe its file; tell the origin's admin.")
        return cls(runs)

    @cached_property
    def _by_zone(self) -> dict[int, list[Run]]:
        by_zone: dict[int, list[Run]] = {}
        for run in self.runs:
            for zone in run.zones:
                by_zone.setdefault(zone, []).append(run)
        return by_zone

    def _zones_in(self, stored: Ranges) -> list[int]:
        """The zones with runs that some addresses reach into. Those may be all there are."""
        if stored.size // ZONE + stored.runs > len(self._by_zone):
            return [z for z in sorted(self._by_zone) if stored.clip(z * ZONE, (z + 1) * ZONE)]
        return sorted({z for span in stored for z in zones_of(*span)}.intersection(self._by_zone))


NO_RECIPE = Recipe()
