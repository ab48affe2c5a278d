"""Which segment each address lies in: all that delivery needs to know of segments."""

from array import array
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

from cachefs._base.memo import cached_property
from cachefs._base.ranges import Ranges

Run = tuple[int, int, int]
"""The first address, the one after the last, and the number of the segment that has them."""


class Coverage:
    """Some runs of one cohort's segments, given by tier and in address order.

    They are kept in arrays, since a request for a whole library names hundreds of thousands.
    """

    def __init__(self, runs: Mapping[int, Iterable[Run]]) -> None:
        self._runs = {tier: array("q", chain.from_iterable(some)) for tier, some in runs.items()}

    def runs(self, tier: int) -> Iterator[Run]:
        numbers = iter(self._runs[tier])
        return zip(numbers, numbers, numbers, strict=True)

    @cached_property
    def segment_ids(self) -> Ranges:
        return Ranges.of(chain.from_iterable(runs[2::3] for runs in self._runs.values()))

    @cached_property
    def tier_ranges(self) -> dict[int, Ranges]:
        """The addresses of all the runs, by tier."""
        return {tier: Ranges.ascending(run[:2] for run in self.runs(tier)) for tier in self._runs}

    def ranges_of(self, segment_ids: Ranges) -> dict[int, Ranges]:
        """The addresses of the runs that belong to some segments, by tier."""
        if not self.segment_ids.overlaps(segment_ids):
            return dict.fromkeys(self._runs, Ranges())
        if not self.segment_ids - segment_ids:
            return dict(self.tier_ranges)
        return {
            tier: Ranges.ascending(run[:2] for run in self.runs(tier) if run[2] in segment_ids)
            for tier in self._runs
        }
