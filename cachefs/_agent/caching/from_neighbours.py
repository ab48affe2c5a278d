"""Neighbours as a supplier of a fill: whole segments, and what they have of the others.

A proof vouches for a whole block, so all rows are fetched, although only the user's are kept.
"""

import random
import time
from collections.abc import Iterator, Sequence

from cachefs._agent.caching.open_segment import OpenSegment
from cachefs._agent.neighbours.client import neighbourhood
from cachefs._agent.neighbours.gathering import Gathering
from cachefs._agent.neighbours.state import Patience
from cachefs._agent.requesting.agent import Agent
from cachefs._base.ranges import NOTHING, Ranges
from cachefs._base.records import Bytes
from cachefs._base.units import MIB
from cachefs._planning.layout.model import Segment
from cachefs._store.segments import Segments
from cachefs._store.shares import WholeSegment

_SURVEYED, _IN_MEMORY = 512 * MIB, 32 * MIB
"""Of segments' addresses at one time."""
_MOST_RUNS = 50_000
"""Of `have`, so that a request stays well within its limit."""
_FIRST_PAUSE, _LONGEST_PAUSE = 4.0, 300.0
"""Seconds between two looks at what neighbours have gained."""
_SAMPLED = 8
"""Segments in each look."""


class NeighbourSupplier:
    """For one fill. What neighbours have of a segment in part is fetched when the rest arrives."""

    def __init__(self, agent: Agent) -> None:
        self._agent = agent
        self._neighbourhood = neighbourhood(agent.cache.folder, agent.user)
        self._parts: dict[int, Ranges] = {}
        """By number, what they have of the segments that they do not have whole."""
        self._failed: set[int] = set()
        """The segments whose part did not come after all."""
        self._spotted = NOTHING
        """The segments that they had whole at the last look."""
        self._looked_at, self._pause = time.monotonic(), _FIRST_PAUSE

    def supply(
        self, segments: Segments, ids: Ranges, patience: Patience = Patience.NONE
    ) -> Iterator[tuple[Segment, Sequence[Bytes]]]:
        """See `Supplier`."""
        if patience is Patience.FOR_THE_SLOW and not self._neighbourhood.adds_anybody(patience):
            return
        tiers, gathering = segments.cohort.tier, self._gathering(patience)
        unfolded = (segment for segment in segments.find(ids) if not tiers[segment.tier].shifts)
        for surveyed in _batches(unfolded, _SURVEYED):
            if not self._neighbourhood.usable(patience):
                return
            covered = gathering.covered(Ranges.union(segment.ranges for segment in surveyed))
            whole = []
            for segment in surveyed:
                self._parts.pop(segment.id, None)
                if part := covered and covered & segment.ranges:
                    if not self._live(segment.ranges - part):
                        whole.append(segment)
                    elif segment.id not in self._failed:
                        self._parts[segment.id] = part
            for batch in _batches(iter(whole), _IN_MEMORY):
                begun = list(map(OpenSegment, batch))
                self._take(gathering, begun, covered)
                for it in (it for it in begun if not self._live(it.missing)):
                    tier = tiers[it.segment.tier]
                    yield it.segment, WholeSegment(it.segment, tier, it.read).share(segments)
            self._agent.progressed()

    def has_more(self, segments: Segments, needed: Ranges) -> bool:
        """Whether they have gained segments since `supply`, as when a disk has reached one of them.

        It looks at a sample now and then. A segment counts if it is still needed at the next look,
        since neighbours who take the same blobs may merely be a little ahead.
        """
        if time.monotonic() < self._looked_at + self._pause:
            return False
        spotted, self._spotted = self._spotted & needed, NOTHING
        if spotted:  # A neighbour that offers what it does not give must not keep interrupting.
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        elif self._neighbourhood.usable(Patience.FOR_THE_SLOW):
            tiers = segments.cohort.tier
            found = segments.find(_sample(needed))
            sample = [segment for segment in found if not tiers[segment.tier].shifts]
            sampled = Ranges.union(segment.ranges for segment in sample)
            covered = self._gathering(Patience.FOR_THE_SLOW).covered(sampled)
            whole = (it for it in sample if covered and not self._live(it.ranges - covered))
            self._spotted = Ranges.of(it.id for it in whole)
        self._looked_at = time.monotonic()
        return bool(spotted)

    def have(self, ids: Ranges) -> Ranges:
        """The addresses in some segments that need not be sent."""
        parts = Ranges.union(part for id_, part in self._parts.items() if id_ in ids)
        return Ranges.ascending(run for run, _ in zip(parts, range(_MOST_RUNS), strict=False))

    def add_to(self, begun: OpenSegment) -> None:
        """Fetch the part of a segment that the daemon was told not to send."""
        if part := self._parts.get(begun.segment.id):
            self._take(self._gathering(Patience.NONE), [begun], part)
            if self._neighbourhood.adds_anybody(Patience.FOR_THE_SLOW):
                self._take(self._gathering(Patience.FOR_THE_SLOW), [begun], part)
            if part.overlaps(begun.missing):
                self._failed.add(begun.segment.id)
                del self._parts[begun.segment.id]

    def _gathering(self, patience: Patience) -> Gathering:
        return Gathering(self._neighbourhood, self._agent.cache, self._agent.user, patience)

    def _live(self, ranges: Ranges) -> Ranges:
        """All but the addresses of deleted files, where a segment holds zeros."""
        catalog = self._agent.cache.catalog
        with catalog.reading():
            if not catalog.has_proofs:
                return ranges
            return ranges & Ranges.ascending(
                (b.start, b.end) for b in catalog.proofs.blocks(ranges)
            )

    def _take(self, gathering: Gathering, begun: list[OpenSegment], among: Ranges) -> None:
        for runs in gathering.take(Ranges.union(it.missing for it in begun) & among):
            runs.sort(key=lambda run: run[0])
            arrived = Ranges.ascending((address, address + len(data)) for address, data in runs)
            for it in begun:
                it.take(runs, arrived)
            self._agent.progressed()
        if given := gathering.take_count():
            self._agent.neighbours.count(placed=given)


def _sample(ids: Ranges) -> Ranges:
    runs = [range(*run) for run in ids]
    chosen = random.choices(runs, list(map(len, runs)), k=_SAMPLED) if runs else []
    return Ranges.of(set(map(random.choice, chosen)))


def _batches(segments: Iterator[Segment], size: int) -> Iterator[list[Segment]]:
    batch, room = [], size
    for segment in segments:
        batch.append(segment)
        if (room := room - segment.ranges.size) <= 0:
            yield batch
            batch, room = [], size
    if batch:
        yield batch
